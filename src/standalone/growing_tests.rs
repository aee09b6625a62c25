use super::growing::{CHUNK_ROWS, Growing};
use super::leaves::{LEAF_ROWS, Leaves};
use super::refold::Share;
use crate::histogram::{Counters, FoldBuffers};
use crate::patterns::Pattern;

/// Folds each half of `keys` apart, and merges the two.
fn folded(keys: &[u64], chunk_rows: usize) -> Growing<u64> {
    let mut merged = Growing::new();
    for half in keys.chunks(keys.len().div_ceil(2)) {
        let mut histogram = Growing::new();
        half.chunks(chunk_rows).for_each(|keys| histogram.fold(keys, &mut FoldBuffers::default()));
        merged.merge(histogram);
    }
    merged
}

fn refolded(histogram: Growing<u64>, leaf_rows: usize) -> Growing<u64> {
    let mut merged = Growing::new();
    for Share { mut histogram, chunks } in histogram.into_shares(3, leaf_rows) {
        for chunk in chunks {
            let mut keys = Vec::new();
            chunk.read(&mut keys);
            histogram.fold(&keys, &mut FoldBuffers::default());
        }
        merged.merge(histogram);
    }
    merged
}

#[test]
fn leaves_are_disjoint_and_ordered() {
    for pattern in Pattern::ALL {
        let mut keys = pattern.words::<u64>(30_000, 1);
        let first = folded(&keys, 1700);
        keys.sort_unstable();
        for histogram in [refolded(first.clone(), 256), first] {
            let (leaves, mut found, mut words) =
                (Leaves::new(histogram, 256), Vec::new(), Vec::new());
            for leaf in leaves.leaves() {
                assert_eq!(leaf.rank, found.len() as u64);
                leaves.read(leaf, &mut words);
                words.sort_unstable();
                found.extend_from_slice(&words);
            }
            assert!(found == keys, "{pattern:?}");
        }
    }
}

#[test]
fn one_refold_leaves_no_leaf_crowded() {
    for pattern in Pattern::ALL {
        let leaves = Leaves::new(refolded(folded(&pattern.words(60_000, 2), 1700), 256), 256);
        assert!(!leaves.is_crowded(), "{pattern:?}: {} rows", leaves.largest());
    }
}

#[test]
fn skew_and_drift_need_no_refold() {
    use Pattern::*;
    for pattern in
        [Uniform, Zipf, Normal, Clustered, Sorted, Reversed, Events, Sentinels, HotKey, LogUniform]
    {
        let leaves = Leaves::new(folded(&pattern.words(200_000, 3), 20_000), 256);
        assert!(!leaves.is_crowded(), "{pattern:?}: {} rows", leaves.largest());
    }
}

#[test]
fn entries_keep_only_the_bits_that_their_bin_does_not_imply() {
    let uniform = Pattern::Uniform.words::<u64>(CHUNK_ROWS * 2, 4);
    for (key_bits, entry_bytes) in [(10, 0), (18, 1), (26, 2), (42, 4), (64, 8)] {
        let keys: Vec<u64> = uniform.iter().map(|key| key >> (64 - key_bits)).collect();
        assert_eq!(
            folded(&keys, CHUNK_ROWS).heap_bytes() / keys.len(),
            entry_bytes,
            "{key_bits} bits"
        );
    }
    let hot = Pattern::HotKey.words(CHUNK_ROWS * 2, 4);
    assert_eq!(folded(&hot, CHUNK_ROWS).heap_bytes() / hot.len(), 1);
}

#[test]
fn ranks_go_past_32_bits() {
    let mut table = Counters::new(5_u64, 9);
    table.add_repeated(6, (1 << 32) + 1);
    table.add(&[9]);
    let mut histogram = Growing::new();
    (histogram.rows, histogram.bytes) = (table.rows, table.heap_bytes());
    histogram.counters.push(table);
    let leaves = Leaves::new(histogram, LEAF_ROWS);
    let [repeated, last] = leaves.leaves() else { panic!("two leaves") };
    assert_eq!((last.rank, last.low), ((1 << 32) + 1, 9));
    assert_eq!(repeated.pieces(LEAF_ROWS).map(|piece| piece.rows).sum::<u64>(), (1 << 32) + 1);
    assert_eq!(leaves.largest(), LEAF_ROWS as u64);
}

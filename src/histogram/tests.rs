use std::convert::Infallible;

use super::*;
use crate::patterns::Pattern;

/// The payload is each row's arrival number.
type Numbered = Histogram<u64, Vec<usize>>;

fn fold(histogram: &mut Numbered, keys: &[u64], rows: &[usize]) {
    let arrange = |order: Option<&[u32]>| {
        Ok::<_, Infallible>(
            order
                .map_or(rows.to_vec(), |order| order.iter().map(|&at| rows[at as usize]).collect()),
        )
    };
    let Ok(()) = histogram.fold(keys, &mut FoldBuffers::default(), arrange);
}

/// Folds each half of `keys` as one partition, and merges the two.
fn folded(content: Content, keys: &[u64], chunk_rows: usize) -> Numbered {
    let rows: Vec<usize> = (0..keys.len()).collect();
    let mut merged = Histogram::new(content);
    for half in rows.chunks(keys.len().div_ceil(2)) {
        let mut histogram = Histogram::new(content);
        for rows in half.chunks(chunk_rows) {
            fold(&mut histogram, &keys[rows[0]..][..rows.len()], rows);
        }
        merged.merge(histogram);
    }
    merged
}

fn refolded(histogram: Numbered, leaf_rows: usize) -> Numbered {
    let mut merged = Histogram::new(histogram.content);
    for Share { mut histogram, chunks } in histogram.into_shares(3, leaf_rows) {
        for chunk in chunks {
            let mut keys = Vec::new();
            chunk.read(&mut keys);
            fold(&mut histogram, &keys, chunk.payload());
        }
        merged.merge(histogram);
    }
    merged
}

#[test]
fn leaves_are_disjoint_ordered_and_stable() {
    for pattern in Pattern::ALL {
        let keys = pattern.words::<u64>(30_000, 1);
        let mut expected: Vec<(u64, usize)> = keys.iter().copied().zip(0..).collect();
        expected.sort();
        let first = folded(Content::KeyedRows, &keys, 1700);
        for histogram in [refolded(first.clone(), 256), first] {
            let leaves = Leaves::new(histogram, 256);
            let (mut rows, mut words) = (Vec::new(), Vec::new());
            for leaf in leaves.leaves() {
                assert_eq!(leaf.rank, rows.len() as u64);
                leaves.read(leaf, &mut words);
                let numbers = leaves
                    .slices(leaf)
                    .into_iter()
                    .flat_map(|(payload, rows)| payload[rows].to_vec());
                rows.extend(words.iter().copied().zip(numbers));
                rows[leaf.rank as usize..].sort_by_key(|&(key, _)| key);
            }
            assert!(rows == expected, "{pattern:?}");
        }
    }
}

#[test]
fn one_refold_leaves_no_leaf_crowded() {
    for content in [Content::Keys, Content::KeyedRows] {
        for pattern in Pattern::ALL {
            let histogram = refolded(folded(content, &pattern.words(60_000, 2), 1700), 256);
            let leaves = Leaves::new(histogram, 256);
            assert!(!leaves.is_crowded(), "{content:?} {pattern:?}: {} rows", leaves.largest());
        }
    }
}

#[test]
fn skew_and_drift_need_no_refold() {
    use Pattern::*;
    for pattern in
        [Uniform, Zipf, Normal, Clustered, Sorted, Reversed, Events, Sentinels, HotKey, LogUniform]
    {
        let leaves = Leaves::new(folded(Content::Keys, &pattern.words(200_000, 3), 20_000), 256);
        assert!(!leaves.is_crowded(), "{pattern:?}: {} rows", leaves.largest());
    }
}

#[test]
fn grouping_stops_only_once_a_refold_is_due() {
    let rows = 2 * CROWDED_ROWS as usize + CHUNK_ROWS;
    let numbers: Vec<usize> = (0..rows).collect();
    for (content, pattern, due) in [
        (Content::KeyedRows, Pattern::NearlySorted, true),
        (Content::Rows, Pattern::HotKey, true),
        (Content::KeyedRows, Pattern::HotKey, false),
        (Content::KeyedRows, Pattern::Events, false),
    ] {
        // The start of a longer input, whose outliers lie too far off for even bins.
        let (mut keys, mut histogram) = (pattern.words(8 * rows, 5), Histogram::new(content));
        keys.truncate(rows);
        for (keys, numbers) in keys.chunks(CHUNK_ROWS).zip(numbers.chunks(CHUNK_ROWS)) {
            fold(&mut histogram, keys, numbers);
        }
        let last_is_as_it_came = histogram.payloads().last().unwrap().is_sorted();
        let crowded = Leaves::new(histogram, LEAF_ROWS).is_crowded();
        assert_eq!((last_is_as_it_came, crowded), (due, due), "{content:?} {pattern:?}");
    }
}

#[test]
fn entries_keep_only_the_bits_that_their_bin_does_not_imply() {
    let uniform = Pattern::Uniform.words::<u64>(CHUNK_ROWS * 2, 4);
    for (key_bits, entry_bytes) in [(10, 0), (18, 1), (26, 2), (42, 4), (64, 8)] {
        let keys: Vec<u64> = uniform.iter().map(|key| key >> (64 - key_bits)).collect();
        let histogram = folded(Content::KeyedRows, &keys, CHUNK_ROWS);
        assert_eq!(histogram.heap_bytes() / keys.len(), entry_bytes, "{key_bits} bits");
    }
    let hot = Pattern::HotKey.words(CHUNK_ROWS * 2, 4);
    assert_eq!(folded(Content::KeyedRows, &hot, CHUNK_ROWS).heap_bytes() / hot.len(), 1);
    assert_eq!(folded(Content::Rows, &uniform, CHUNK_ROWS).heap_bytes() / uniform.len(), 0);
}

#[test]
fn ranks_go_past_32_bits() {
    let mut table = Counters::new(5_u64, 9);
    table.add_repeated(6, (1 << 32) + 1);
    table.add(&[9]);
    let histogram = Numbered {
        rows: table.rows,
        bytes: table.heap_bytes(),
        counters: vec![table],
        ..Histogram::new(Content::Keys)
    };
    let leaves = Leaves::new(histogram, LEAF_ROWS);
    let [repeated, last] = leaves.leaves() else { panic!("two leaves") };
    assert_eq!((last.rank, last.low, leaves.bins()), ((1 << 32) + 1, 9, 2));
    assert_eq!(repeated.pieces(LEAF_ROWS).map(|piece| piece.rows).sum::<u64>(), (1 << 32) + 1);
    assert_eq!(leaves.largest(), LEAF_ROWS as u64);
}

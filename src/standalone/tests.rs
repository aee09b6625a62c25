use std::fmt::Debug;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::patterns::{Integer, Pattern};

fn assert_holds<K: FractalKey + Debug>(histogram: &FractalHistogram<K>, keys: &[K], context: &str) {
    let mut sorted = keys.to_vec();
    sorted.sort_unstable();
    assert_eq!(histogram.len(), sorted.len() as u64, "{context}");
    assert_answers(histogram, keys, &sorted, context);
    assert!(histogram.to_sorted_vec() == sorted, "{context}");
    let mut reused = vec![K::default(); 1000];
    histogram.write_sorted(&mut reused);
    assert!(reused == sorted, "{context}");
    assert!(histogram.sorted_chunks().collect::<Vec<_>>().concat() == sorted, "{context}");
    assert_eq!(histogram.select(sorted.len() as u64), None, "{context}");
}

fn assert_answers<K: FractalKey + Debug>(
    histogram: &FractalHistogram<K>,
    keys: &[K],
    sorted: &[K],
    context: &str,
) {
    let ranks = (0..sorted.len()).step_by(sorted.len() / 5 + 1).chain(sorted.len().checked_sub(1));
    for rank in ranks {
        let (key, other) = (sorted[rank], keys[rank]);
        let below = |key| sorted.partition_point(|&k| k < key) as u64;
        let through = |key| sorted.partition_point(|&k| k <= key) as u64;
        assert_eq!(histogram.select(rank as u64), Some(key), "{context}");
        assert_eq!(histogram.rank(key), below(key), "{context}");
        assert_eq!(
            histogram.count(key..=other),
            through(other).saturating_sub(below(key)),
            "{context}"
        );
        assert_eq!(
            histogram.count((Bound::Excluded(key), Bound::Unbounded)),
            histogram.len() - through(key)
        );
    }
}

fn check_type<K: FractalKey + Integer + Debug>(len: usize) {
    let rng = &mut SmallRng::seed_from_u64(len as u64);
    for pattern in Pattern::ALL {
        let keys = pattern.words::<K>(len, rng.random());
        let (early, late) = keys.split_at(rng.random_range(0..=len));
        let context = format!("{pattern:?}, {len} keys of {} bits", K::BITS);
        let mut histogram = FractalHistogram::new();
        early.chunks(rng.random_range(1..20_000)).for_each(|batch| histogram.insert(batch));
        assert_holds(&histogram, early, &context);
        match rng.random_range(0..3) {
            0 => histogram.extend(late),
            1 => histogram.par_insert(late.par_chunks(rng.random_range(1..20_000))),
            _ => histogram.merge(late.iter().copied().collect()),
        }
        assert_holds(&histogram, &keys, &context);
    }
}

#[test]
fn every_type_agrees_with_a_sorted_vec() {
    macro_rules! check {
        ($($key:ty),*) => {$( [0, 1, 3000].into_iter().for_each(check_type::<$key>); )*};
    }
    check!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
}

/// A test for each width, so that they share the cores.
mod many_chunks_and_deep_nodes_agree_with_a_sorted_vec {
    use super::check_type;

    #[test]
    fn of_16_bits() {
        check_type::<i16>(200_000);
    }

    #[test]
    fn of_32_bits() {
        check_type::<u32>(150_000);
    }

    #[test]
    fn of_64_bits() {
        check_type::<i64>(150_000);
    }

    #[test]
    fn of_128_bits() {
        check_type::<i128>(70_000);
    }
}

#[test]
fn quantiles_are_nearest_rank() {
    let histogram: FractalHistogram<u32> = (1..=100).collect();
    for percent in 1..=100 {
        assert_eq!(histogram.quantile(f64::from(percent) / 100.0), Some(percent));
    }
    assert_eq!(histogram.quantile(0.0), Some(1));
    assert_eq!(histogram.quantile(0.505), Some(51));
    for fraction in [-0.1, 1.1, f64::NAN] {
        assert_eq!(histogram.quantile(fraction), None);
    }
    assert_eq!(FractalHistogram::<u32>::new().quantile(0.5), None);
    assert!(histogram.into_iter().eq(1..=100));
}

#[test]
fn a_dense_range_takes_no_space_per_key() {
    let mut histogram = FractalHistogram::new();
    let keys = Pattern::Uniform.words::<u16>(1 << 18, 1);
    histogram.insert(&keys);
    let size = histogram.size_in_bytes();
    (0..8).for_each(|_| histogram.insert(&keys));
    assert_eq!(histogram.size_in_bytes(), size);
}

#[test]
fn can_be_sent_and_shared() {
    let histogram: FractalHistogram<i8> = [3, -1].into_iter().collect();
    let smallest = std::thread::scope(|scope| scope.spawn(|| histogram.select(0)).join().unwrap());
    assert_eq!(smallest, Some(-1));
    assert_eq!(std::thread::spawn(move || histogram.rank(0)).join().unwrap(), 1);
}

fn depth<W: Word>(node: &Node<W>) -> usize {
    1 + node.children.values().map(|child| depth(child)).max().unwrap_or(0)
}

#[test]
fn the_tree_stays_shallow_however_keys_come() {
    for pattern in Pattern::ALL {
        let keys = pattern.words::<u64>(40 * CHUNK_ROWS, 1);
        let mut merged = FractalHistogram::new();
        keys.chunks(CHUNK_ROWS).for_each(|batch| merged.merge(batch.iter().copied().collect()));
        assert_holds(&merged, &keys, &format!("{pattern:?}"));
        for histogram in [merged, keys.into_iter().collect()] {
            assert!(depth(histogram.root.as_ref().unwrap()) <= 12, "{pattern:?}");
            assert!(histogram.sorted_chunks().all(|keys| keys.len() <= 2 * CHUNK_ROWS));
        }
    }
}

#[test]
fn entries_keep_only_the_bits_that_their_bin_does_not_imply() {
    let uniform = Pattern::Uniform.words::<u64>(32 * CHUNK_ROWS, 4);
    for (key_bits, entry_bytes) in [(10, 0), (22, 2), (28, 2), (38, 4), (64, 8)] {
        let histogram: FractalHistogram<u64> =
            uniform.iter().map(|key| key >> (64 - key_bits)).collect();
        let bytes = histogram.root.unwrap().heap_bytes();
        assert_eq!(bytes / uniform.len(), entry_bytes, "{key_bits} bits");
    }
}

#[test]
fn clones_and_iterators_do_not_see_later_inserts() {
    for pattern in [Pattern::Dense, Pattern::Events] {
        let keys = pattern.words::<u64>(20 * CHUNK_ROWS, 1);
        let early = &keys[..keys.len() / 2 + 1];
        let mut histogram: FractalHistogram<u64> = early.iter().copied().collect();
        let (clone, iterator) = (histogram.clone(), (&histogram).into_iter());
        histogram.insert(&keys[early.len()..]);
        assert_holds(&histogram, &keys, "the original");
        assert_holds(&clone, early, "the clone");
        assert!(iterator.eq(clone));
    }
}

#[test]
fn ranks_go_past_32_bits() {
    let mut histogram: FractalHistogram<u64> = (0..CHUNK_ROWS as u64).map(|key| key % 10).collect();
    let before = histogram.clone().rank(7);
    let root = Arc::make_mut(histogram.root.as_mut().unwrap());
    Arc::make_mut(&mut root.counters[0]).add_repeated(6, 1 << 32);
    root.rows += 1 << 32;
    let rank = before + (1 << 32);
    assert_eq!(
        (histogram.rank(7), histogram.select(rank - 1), histogram.select(rank)),
        (rank, Some(6), Some(7))
    );
}

/// Stretches of unlike patterns, anywhere in the type's range, added in every way there is.
fn check_mixture<K: FractalKey + Integer + Debug>(seed: u64) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let (mut histogram, mut all) = (FractalHistogram::new(), Vec::new());
    let anchors = [0, u128::MAX - 999, 1 << (K::BITS - 1), rng.random()];
    for stretch in 0..rng.random_range(1..10) {
        let pattern = Pattern::ALL[rng.random_range(0..Pattern::ALL.len())];
        let (anchor, shift) =
            (anchors[rng.random_range(0..4)], [0, rng.random_range(0..64)][stretch % 2]);
        let words = pattern.words::<u64>(rng.random_range(1..6 * CHUNK_ROWS), seed);
        let key = |word: u64| K::truncate(anchor.wrapping_add((word >> shift).into()));
        let keys: Vec<K> = words.into_iter().map(key).collect();
        let mut other: FractalHistogram<K> = keys.iter().copied().collect();
        match rng.random_range(0..4) {
            0 => histogram.insert(&keys),
            1 => histogram.par_insert(keys.par_chunks(rng.random_range(100..10_000))),
            2 => histogram.merge(other),
            _ => {
                other.merge(histogram);
                histogram = other;
            }
        }
        all.extend(keys);
    }
    assert_holds(&histogram, &all, &format!("seed {seed}, {} bits", K::BITS));
}

#[test]
fn mixtures_agree_with_a_sorted_vec() {
    for seed in 0..10 {
        check_mixture::<i16>(seed);
        check_mixture::<u32>(seed);
        check_mixture::<i64>(seed);
        check_mixture::<u128>(seed);
    }
}

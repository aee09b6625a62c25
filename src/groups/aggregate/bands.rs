//! Ranks of one large column, without moving most of it.
//!
//! A sample says between which two values each rank nearly always lies. One pass counts the values
//! below each such band, and only those within it go into a bin. If a rank turns out to lie outside,
//! a second pass takes all values.

use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;

use super::bin::Bin;
use super::words::Words;
use crate::groups::resources::Resources;
use crate::kernels::{positions, simd};
use crate::{FractalHistogram, tasks};

const SAMPLE_ROWS: usize = 1 << 13;

/// A band reaches this many rows of the sample to either side: four standard deviations of a median.
const MARGIN_ROWS: usize = 180;

/// Fewer values are all taken, on the task that asks.
const MIN_SAMPLED_ROWS: usize = 8 * SAMPLE_ROWS;

/// Each band costs a pass over a batch in cache. More are taken as one.
const MAX_BANDS: usize = 6;

type Band = RangeInclusive<u64>;

/// What one task found.
struct Found {
    /// For each band, how many values are below it and within it.
    counts: Vec<(usize, usize)>,
    within: Bin,
}

/// The words at `ranks` among the values of `arrays` that are not null.
pub(super) async fn select(
    arrays: Vec<ArrayRef>,
    words: &Words,
    ranks: &[Option<usize>],
    resources: &Resources,
) -> Result<Vec<Option<u64>>> {
    if values_in(&arrays) < MIN_SAMPLED_ROWS {
        return select_in(
            vec![0..=u64::MAX],
            arrays,
            words,
            ranks,
            &Resources { threads: 1, ..resources.clone() },
        )
        .await;
    }
    let bands = resources.metrics.folding(|| guess(&arrays, words, ranks))?;
    select_in(bands, arrays, words, ranks, resources).await
}

async fn select_in(
    mut bands: Vec<Band>,
    arrays: Vec<ArrayRef>,
    words: &Words,
    ranks: &[Option<usize>],
    resources: &Resources,
) -> Result<Vec<Option<u64>>> {
    loop {
        let find = |arrays: &[ArrayRef]| {
            find(arrays.to_vec(), words.clone(), bands.clone(), resources.clone())
        };
        let found = tasks::all(
            arrays.chunks(arrays.len().div_ceil(resources.threads).max(1)).map(find).collect(),
        )
        .await?;
        let total = |band: usize| {
            found.iter().fold((0, 0), |sum, found| {
                (sum.0 + found.counts[band].0, sum.1 + found.counts[band].1)
            })
        };
        let among_found = |rank: usize| {
            let mut earlier = 0;
            (0..bands.len()).map(total).find_map(|(below, within)| {
                earlier += within;
                (below..below + within).contains(&rank).then(|| earlier + rank - below - within)
            })
        };
        let ranks: Option<Vec<_>> = ranks
            .iter()
            .map(|rank| rank.map_or(Some(None), |rank| among_found(rank).map(Some)))
            .collect();
        if let Some(ranks) = ranks {
            let (mut all, mut picked) = (Bin::default(), Vec::new());
            resources.metrics.reconstructing(|| {
                found.into_iter().for_each(|found| all.absorb(found.within));
                all.select(&ranks, &mut picked);
            });
            return Ok(picked);
        }
        bands = vec![0..=u64::MAX];
    }
}

pub(super) fn values_in(arrays: &[ArrayRef]) -> usize {
    arrays.iter().map(|array| array.len() - array.null_count()).sum()
}

/// Bands that ascend, and do not overlap.
fn guess(arrays: &[ArrayRef], words: &Words, ranks: &[Option<usize>]) -> Result<Vec<Band>> {
    let (rows, mut picked, mut buffer) = (values_in(arrays), Vec::new(), Vec::new());
    // Uneven steps, so that no period in the data goes unseen.
    let (mean_step, mut state, mut next) = (rows / SAMPLE_ROWS, 0_u64, 0);
    for array in arrays {
        let mut picks = Vec::new();
        while next < array.len() {
            picks.push(next as u32);
            state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
            next += 1 + (state >> 32) as usize % (2 * mean_step - 1);
        }
        next -= array.len();
        if !picks.is_empty() {
            let values = take(array, &UInt32Array::from(picks), None)?;
            words.encode(&values, &mut buffer);
            Words::keep_valid(&values, &mut buffer);
            picked.extend_from_slice(&buffer);
        }
    }
    let sample = FractalHistogram::<u64>::from_iter(picked).to_sorted_vec();
    let mut ascending = Vec::from_iter(ranks.iter().flatten().copied());
    ascending.sort_unstable();
    let mut bands: Vec<Band> = Vec::new();
    for rank in ascending {
        let middle = (rank as f64 / rows as f64 * sample.len() as f64) as usize;
        let at = |place: Option<usize>| sample.get(place?).copied();
        let (low, high) = (
            at(middle.checked_sub(MARGIN_ROWS)).unwrap_or(0),
            at(Some(middle + MARGIN_ROWS)).unwrap_or(u64::MAX),
        );
        let is_full = bands.len() == MAX_BANDS;
        match bands.last_mut().filter(|last| is_full || low <= *last.end()) {
            Some(last) => *last = *last.start()..=high,
            None => bands.push(low..=high),
        }
    }
    Ok(bands)
}

async fn find(
    arrays: Vec<ArrayRef>,
    words: Words,
    bands: Vec<Band>,
    resources: Resources,
) -> Result<Found> {
    let mut found = Found { counts: vec![(0, 0); bands.len()], within: Bin::default() };
    let (mut encoded, mut rows) = (Vec::new(), Vec::new());
    for array in arrays {
        resources.metrics.folding(|| {
            words.encode(&array, &mut encoded);
            Words::keep_valid(&array, &mut encoded);
            for (band, (below, within)) in bands.iter().zip(&mut found.counts) {
                let (low, width) = (*band.start(), band.end() - band.start());
                *below += simd::run(
                    #[inline(always)]
                    || encoded.iter().map(|&word| usize::from(word < low)).sum::<usize>(),
                );
                rows.clear();
                positions(&encoded, |word| word.wrapping_sub(low) <= width, &mut rows);
                rows.iter().for_each(|&row| found.within.push(encoded[row as usize]));
                *within += rows.len();
            }
        });
        tokio::task::consume_budget().await;
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::UInt64Array;
    use arrow::datatypes::DataType;
    use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};

    use super::*;
    use crate::execution::SortMetrics;

    #[tokio::test]
    async fn a_rank_outside_its_band_is_found_all_the_same() {
        let set = ExecutionPlanMetricsSet::new();
        let metrics = SortMetrics::new(&set, &BaselineMetrics::new(&set, 0), 0);
        let (name, context, ledger, files) = Default::default();
        let resources = Resources {
            name,
            context,
            threads: 2,
            partitions: 1,
            beside_aggregate: false,
            ledger,
            files,
            metrics,
        };
        let array =
            |first: u64| Arc::new(UInt64Array::from_iter_values((first..1000).step_by(2))) as _;
        let (words, ranks) = (Words::new(&DataType::UInt64).unwrap(), [Some(500), None, Some(15)]);
        for bands in [vec![10..=20, 490..=500], vec![10..=20, 501..=600], vec![16..=499]] {
            let found =
                select_in(bands, vec![array(0), array(1)], &words, &ranks, &resources).await;
            assert_eq!(found.unwrap(), [Some(500), None, Some(15)]);
        }
    }
}

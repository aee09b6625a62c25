//! Percentiles without a sort, while the groups are few and their values fit in memory.
//!
//! Each input drops its values into a bin for each group, or without groups just holds its batches.
//! If the groups turn out too many or too large, all that is poured back in front of the rest of the
//! input, which is then sorted.

use std::pin::pin;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::SortColumn;
use datafusion::common::Result;
use futures::future::{Either, ready, select};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::bin::{self, Bin};
use super::branch::{Branch, GROUP_ORDER};
use super::words::Words;
use super::{bands, percentiles};
use crate::execution::Claim;
use crate::groups::numbering::Numbering;
use crate::groups::resources::{RecordBatches, Resources, named};
use crate::payload::{Batch, Copying, Rows};
use crate::{lexsort_to_indices, tasks};

/// With more groups, nearly every value misses the cache, and it is faster to sort.
const MAX_GROUPS: usize = 1 << 15;

const ROWS_PER_MEASURED_BIN: usize = 8;

/// One task takes groups until they have this many values.
const TASK_WORDS: usize = 1 << 17;

pub(super) enum Selected {
    /// The keys of all groups in order, and their percentiles.
    Groups(Batch),
    /// All the rows, which must be sorted after all.
    Rows(Vec<RecordBatches>),
}

/// Those of one input.
struct Bins {
    numbering: Numbering,
    bins: Vec<Bin>,
    /// In place of bins, if there are no keys.
    whole: Vec<RecordBatch>,
    rows: usize,
    /// An estimate, which errs on the high side until it is next measured.
    bytes: usize,
    measured_at_rows: usize,
    claim: Claim,
}

pub(super) async fn try_select(
    branch: &Arc<Branch>,
    inputs: Vec<RecordBatches>,
    resources: &Resources,
) -> Result<Selected> {
    let Some(words) = Words::new(branch.schema.field(branch.keys).data_type()) else {
        return Ok(Selected::Rows(inputs));
    };
    let given_up = watch::Sender::new(false);
    let fill = |input| {
        let (branch, words, resources, given_up) =
            (Arc::clone(branch), words.clone(), resources.clone(), given_up.clone());
        async move { Bins::fill(&branch, &words, input, &resources, &given_up).await }
    };
    let filled = tasks::all(inputs.into_iter().map(fill).collect()).await?;
    if *given_up.borrow() {
        let pour = |(bins, rest): (Bins, RecordBatches)| {
            Ok(bins.pour(branch, &words, resources.batch_rows())?.chain(rest).boxed())
        };
        return Ok(Selected::Rows(filled.into_iter().map(pour).collect::<Result<_>>()?));
    }
    let all: Vec<Bins> = filled.into_iter().map(|(bins, _)| bins).collect();
    let is_small = all.iter().map(|bins| bins.rows).sum::<usize>() < TASK_WORDS;
    let finished = match branch.keys {
        0 => finish_whole(Arc::clone(branch), words, all, resources.clone()).boxed(),
        _ => finish(Arc::clone(branch), words, all, resources.clone()).boxed(),
    };
    Ok(Selected::Groups(if is_small { finished.await } else { tasks::spawn(finished).await }?))
}

impl Bins {
    /// Reads `input` until it ends or any input gives up, and returns what is left of it.
    async fn fill(
        branch: &Branch,
        words: &Words,
        input: RecordBatches,
        resources: &Resources,
        given_up: &watch::Sender<bool>,
    ) -> Result<(Self, RecordBatches)> {
        let (numbering, claim) = (Numbering::new(&branch.key_types())?, resources.spare_claim());
        let (bins, whole) = Default::default();
        let mut bins =
            Self { numbering, bins, whole, rows: 0, bytes: 0, measured_at_rows: 0, claim };
        let (mut input, mut watcher, mut buffers) =
            (input.fuse(), given_up.subscribe(), Default::default());
        // Inputs may wait for one another, so one that gives up must wake those that wait.
        let mut stop = pin!(async { watcher.wait_for(|&given_up| given_up).await.is_ok() });
        while let Either::Right((next, _)) = select(&mut stop, input.try_next()).await
            && let Some(batch) = next?
        {
            if !resources
                .metrics
                .folding(|| bins.try_add(branch.keys, words, &batch, &mut buffers))?
            {
                given_up.send_replace(true);
                return Ok((bins, stream::once(ready(Ok(batch))).chain(input).boxed()));
            }
        }
        Ok((bins, input.boxed()))
    }

    fn try_add(
        &mut self,
        keys: usize,
        words: &Words,
        batch: &RecordBatch,
        (groups, encoded): &mut (Vec<usize>, Vec<u64>),
    ) -> Result<bool> {
        let (values, rows) = (batch.column(keys), batch.num_rows());
        // Measuring visits every bin, so it waits for more rows than that.
        if keys > 0 && self.rows - self.measured_at_rows > ROWS_PER_MEASURED_BIN * self.bins.len() {
            self.bytes = self.bins.iter().map(Bin::bytes).sum::<usize>() + self.numbering.bytes();
            self.measured_at_rows = self.rows;
        }
        // A vector that grows by doubling may be half empty, and a whole column may be copied.
        self.bytes += rows
            * (size_of::<u64>()
                + size_of::<u64>().max(values.data_type().primitive_width().unwrap_or(0)));
        if self.bins.len() > MAX_GROUPS || !self.claim.may_hold(self.bytes) || !Words::fit(values) {
            return Ok(false);
        }
        self.rows += rows;
        if keys == 0 {
            self.whole.push(batch.clone());
            return Ok(true);
        }
        words.encode(values, encoded);
        self.numbering
            .number(&Batch { columns: batch.columns()[..keys].to_vec(), rows }, groups)?;
        self.bins.resize_with(self.numbering.groups(), Bin::default);
        let bins = &mut self.bins[..];
        match values.nulls() {
            Some(nulls) => {
                nulls.valid_indices().for_each(|row| bins[groups[row]].push(encoded[row]))
            }
            None => groups.iter().zip(&*encoded).for_each(|(&group, &word)| bins[group].push(word)),
        }
        Ok(true)
    }

    /// Rows that have the same percentiles as those that were added.
    fn pour(self, branch: &Branch, words: &Words, batch_rows: usize) -> Result<RecordBatches> {
        let (schema, words, claim) = (Arc::clone(&branch.schema), words.clone(), self.claim);
        let keys = if self.bins.is_empty() { None } else { Some(self.numbering.into_keys()?) };
        let rows = self.bins.into_iter().zip(0..).flat_map(|(bin, group)| {
            // The null keeps a group that has no values.
            bin.into_words().map(Some).chain([None]).map(move |word| (group, word))
        });
        let batch = move |rows: Vec<(u32, Option<u64>)>| {
            let _held_until_all_is_poured = &claim;
            let (groups, values): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let mut columns = Rows::of(&keys).to_batch(Some(&groups), Copying::NOTHING)?.columns;
            columns.push(words.decode(&values)?);
            named(&schema, columns, groups.len())
        };
        let whole = stream::iter(self.whole).map(Ok);
        Ok(whole.chain(stream::iter(rows).chunks(batch_rows).map(batch)).boxed())
    }
}

async fn finish_whole(
    branch: Arc<Branch>,
    words: Words,
    all: Vec<Bins>,
    resources: Resources,
) -> Result<Batch> {
    let arrays: Vec<_> =
        all.iter().flat_map(|bins| &bins.whole).map(|batch| Arc::clone(batch.column(0))).collect();
    let count = bands::values_in(&arrays);
    let ranks: Vec<_> = percentiles::ranks(branch.percentiles(), count).collect();
    let picked = words.decode(&bands::select(arrays, &words, &ranks, &resources).await?)?;
    Ok(Batch { columns: percentiles::finish(branch.percentiles(), &picked, &[count])?, rows: 1 })
}

/// Unites the groups of all inputs, and selects from each on several tasks.
async fn finish(
    branch: Arc<Branch>,
    words: Words,
    all: Vec<Bins>,
    resources: Resources,
) -> Result<Batch> {
    let (mut united, mut numbers) = (Numbering::new(&branch.key_types())?, Vec::new());
    let (mut groups, mut claims) = (Vec::<Vec<Bin>>::new(), Vec::new());
    for Bins { numbering, bins, claim, .. } in all.into_iter().filter(|bins| !bins.bins.is_empty())
    {
        united.number(&numbering.into_keys()?, &mut numbers)?;
        groups.resize_with(united.groups(), Vec::new);
        bins.into_iter().zip(&numbers).for_each(|(bin, &group)| groups[group].push(bin));
        claims.push(claim);
    }
    if groups.is_empty() {
        return Ok(Batch { columns: Vec::new(), rows: 0 });
    }
    let keys = united.into_keys()?;
    let column =
        |values: &ArrayRef| SortColumn { values: Arc::clone(values), options: Some(GROUP_ORDER) };
    let order = lexsort_to_indices(&keys.columns.iter().map(column).collect::<Vec<_>>(), None)?;
    let order = order.values();

    let (mut jobs, mut counts, mut job_words) = (Vec::<Vec<Vec<Bin>>>::new(), Vec::new(), 0);
    for &group in order {
        let bins = std::mem::take(&mut groups[group as usize]);
        let count: usize = bins.iter().map(Bin::len).sum();
        match jobs.last_mut().filter(|_| job_words < TASK_WORDS) {
            Some(job) => job.push(bins),
            None => {
                jobs.push(vec![bins]);
                job_words = 0;
            }
        }
        job_words += count;
        counts.push(count);
    }
    let (shared, metrics) = (Arc::clone(&branch), resources.metrics.clone());
    let work = move |job: Vec<Vec<Bin>>, _| {
        let picked = job.into_iter().flat_map(|bins| {
            let ranks = percentiles::ranks(shared.percentiles(), bins.iter().map(Bin::len).sum());
            bin::select(bins, &ranks.collect::<Vec<_>>())
        });
        ready(Ok(metrics.reconstructing(|| picked.collect::<Vec<_>>())))
    };
    let picked = words.decode(&tasks::share(jobs, resources.threads, work).await?.concat())?;
    let mut batch = Rows::of([&keys]).to_batch(Some(order), Copying::NOTHING)?;
    batch.columns.extend(percentiles::finish(branch.percentiles(), &picked, &counts)?);
    Ok(batch)
}

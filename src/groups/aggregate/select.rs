//! Percentiles without a sort, while the groups are few and their values fit in memory.
//!
//! Each input drops its values into a bin for each group. A bin that grows large becomes a histogram,
//! which finds a rank from its counts and reads only the leaves around it. If the groups turn out too
//! many or too large, the bins are poured back in front of the rest of the input, which is then sorted.

use std::pin::pin;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::SortColumn;
use datafusion::common::Result;
use futures::future::{Either, ready, select};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::branch::{Branch, GROUP_ORDER};
use super::percentiles::{self, Percentile};
use super::words::Words;
use crate::execution::Claim;
use crate::groups::numbering::Numbering;
use crate::groups::resources::{RecordBatches, Resources, named};
use crate::payload::{Batch, Copying, Rows};
use crate::{FractalHistogram, lexsort_to_indices, tasks};

/// With more groups, nearly every value misses the cache, and it is faster to sort.
const MAX_GROUPS: usize = 1 << 15;

/// A bin of this many values is folded into a histogram.
const FOLDED_WORDS: usize = 1 << 17;

/// One task takes groups until they have this many values.
const TASK_WORDS: usize = 1 << 17;

pub(super) enum Selected {
    /// The keys of all groups in order, and their percentiles.
    Groups(Batch),
    /// All the rows, which must be sorted after all.
    Rows(Vec<RecordBatches>),
}

/// The values of one group.
#[derive(Default)]
struct Bin {
    recent: Vec<u64>,
    folded: Option<Box<FractalHistogram<u64>>>,
}

/// Those of one input.
struct Bins {
    numbering: Numbering,
    bins: Vec<Bin>,
    recent_words: usize,
    folded_bytes: usize,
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
    let is_small = all.iter().all(|bins| bins.recent_words < TASK_WORDS && bins.folded_bytes == 0);
    let finished = finish(Arc::clone(branch), words, all, resources.clone());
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
        let mut bins =
            Self { numbering, bins: Vec::new(), recent_words: 0, folded_bytes: 0, claim };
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
        // A vector that grows by doubling may be half empty.
        let recent_bytes =
            2 * (self.recent_words + rows) * size_of::<u64>() + size_of_val(&self.bins[..]);
        if self.bins.len() > MAX_GROUPS
            || !self.claim.may_hold(recent_bytes + self.folded_bytes + self.numbering.bytes())
            || !words.try_encode(values, encoded)
        {
            return Ok(false);
        }
        self.recent_words += rows - values.null_count();
        if keys == 0 && values.null_count() == 0 {
            self.bins.resize_with(1, Bin::default);
            self.bins[0].recent.extend_from_slice(encoded);
            self.fold_if_large(0);
            return Ok(true);
        }
        self.numbering
            .number(&Batch { columns: batch.columns()[..keys].to_vec(), rows }, groups)?;
        self.bins.resize_with(self.numbering.groups(), Bin::default);
        let mut add = |row: usize| {
            self.bins[groups[row]].recent.push(encoded[row]);
            self.fold_if_large(groups[row]);
        };
        match values.nulls() {
            Some(nulls) => nulls.valid_indices().for_each(add),
            None => (0..rows).for_each(&mut add),
        }
        Ok(true)
    }

    #[inline(always)]
    fn fold_if_large(&mut self, group: usize) {
        if self.bins[group].recent.len() >= FOLDED_WORDS {
            self.fold(group);
        }
    }

    #[cold]
    fn fold(&mut self, group: usize) {
        let Bin { recent, folded } = &mut self.bins[group];
        let earlier_bytes = folded.as_ref().map_or(0, |histogram| histogram.size_in_bytes());
        let histogram = folded.get_or_insert_default();
        histogram.insert(recent);
        // The vector keeps its room.
        self.recent_words -= if earlier_bytes == 0 { recent.len() / 2 } else { recent.len() };
        self.folded_bytes = self.folded_bytes + histogram.size_in_bytes() - earlier_bytes;
        recent.clear();
    }

    /// Rows that have the same percentiles as those that were added.
    fn pour(self, branch: &Branch, words: &Words, batch_rows: usize) -> Result<RecordBatches> {
        let (schema, words, claim) = (Arc::clone(&branch.schema), words.clone(), self.claim);
        let keys = if self.bins.is_empty() { None } else { Some(self.numbering.into_keys()?) };
        let rows = self.bins.into_iter().zip(0..).flat_map(|(bin, group)| {
            let values = bin
                .recent
                .into_iter()
                .chain(bin.folded.into_iter().flat_map(|histogram| *histogram));
            // The null keeps a group that has no values.
            values.map(Some).chain([None]).map(move |word| (group, word))
        });
        let batch = move |rows: Vec<(u32, Option<u64>)>| {
            let _held_until_all_is_poured = &claim;
            let (groups, values): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let mut columns = Rows::of(&keys).to_batch(Some(&groups), Copying::NOTHING)?.columns;
            columns.push(words.decode(&values)?);
            named(&schema, columns, groups.len())
        };
        Ok(stream::iter(rows).chunks(batch_rows).map(batch).boxed())
    }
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
    let order = match &keys.columns.iter().map(column).collect::<Vec<_>>()[..] {
        [] => vec![0],
        columns => lexsort_to_indices(columns, None)?.values().to_vec(),
    };

    let (mut jobs, mut counts, mut job_words) = (Vec::<Vec<Vec<Bin>>>::new(), Vec::new(), 0);
    for &group in &order {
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
        let picked = job.into_iter().flat_map(|bins| pick(bins, shared.percentiles()));
        ready(Ok(metrics.reconstructing(|| picked.collect::<Vec<_>>())))
    };
    let picked = words.decode(&tasks::share(jobs, resources.threads, work).await?.concat())?;
    let mut batch = Rows::of([&keys]).to_batch(Some(&order), Copying::NOTHING)?;
    batch.columns.extend(percentiles::finish(branch.percentiles(), &picked, &counts)?);
    Ok(batch)
}

impl Bin {
    fn len(&self) -> usize {
        self.recent.len() + self.folded.as_ref().map_or(0, |histogram| histogram.len() as usize)
    }
}

/// The words of one group at the ranks of `percentiles`.
fn pick(bins: Vec<Bin>, percentiles: &[Percentile]) -> Vec<Option<u64>> {
    let ranks: Vec<_> = percentiles::ranks(percentiles, bins.iter().map(Bin::len).sum()).collect();
    let (recent, folded): (Vec<_>, Vec<_>) =
        bins.into_iter().map(|bin| (bin.recent, bin.folded)).unzip();
    let mut folded = folded.into_iter().flatten();
    if let Some(mut histogram) = folded.next() {
        folded.for_each(|other| histogram.merge(*other));
        recent.iter().for_each(|recent| histogram.insert(recent));
        return ranks.iter().map(|&rank| histogram.select(rank? as u64)).collect();
    }
    let (mut words, mut ascending) =
        (recent.concat(), ranks.iter().flatten().copied().collect::<Vec<_>>());
    ascending.sort_unstable();
    ascending.dedup();
    // Each leaves all lesser words before it, so the next looks only at those after.
    let mut settled = 0;
    for rank in ascending {
        words[settled..].select_nth_unstable(rank - settled);
        settled = rank + 1;
    }
    ranks.iter().map(|&rank| Some(words[rank?])).collect()
}

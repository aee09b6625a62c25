//! Window functions over a stream of sorted rows, on any number of tasks and in little memory.
//!
//! ```text
//! batches ─► chunks ─► strips, in parallel ─► carry, in order ─► results, in parallel
//! ```
//!
//! Every function is a few reductions over frames (`function`, `reduce`, `frame`). A chunk brings the
//! rows that its frames reach by counting (`chunk`), and is told the rest in two rows a side (`strip`,
//! `carry`).

mod carry;
mod chunk;
mod computed;
mod frame;
mod function;
mod reduce;
mod strip;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use carry::{Job, Read};
use chunk::{Chunk, Margins};
use computed::{Computed, repeated};
use datafusion::common::{Result, internal_datafusion_err};
pub(crate) use frame::{Edge, Frame};
pub(crate) use function::{Call, Function};
use function::{Source, Term};
use futures::{StreamExt, TryStreamExt, stream};
use reduce::Reducer;
use strip::Strip;

use super::resources::{Expr, RecordBatches, Resources, evaluate};
use super::starts::starts;
use crate::payload::Batch;

/// Shorter batches are taken together, as each chunk has a fixed cost.
const MIN_CHUNK_ROWS: usize = 256;

/// Totals of whole groups take less time for a chunk than waking a task does, so a task takes this many.
const LIGHT_CHUNKS: usize = 8;

/// The functions of one node. Its input is in order of the group's keys, and then of the peers'.
#[derive(Debug)]
pub(crate) struct Windows {
    group_keys: Vec<Expr>,
    /// Empty if no function asks which rows are peers.
    peer_keys: Vec<Expr>,
    calls: Vec<(Call, Vec<Term>)>,
    /// Those of all terms.
    reducers: Vec<Reducer>,
    margins: Margins,
    /// Whether some frame counts rows. If none does, all peers have the same results.
    counts_rows: bool,
    /// Whether some frame reaches back to the start of a group or of peers.
    looks_back: bool,
    /// The furthest end that some frame reaches ahead to.
    waits_for: Option<Edge>,
}

impl Windows {
    /// Each chunk holds its margins, which are not charged, so frames count no more rows than this.
    pub const MAX_OFFSET: usize = 1 << 14;

    pub fn new(group_keys: Vec<Expr>, order_keys: Vec<Expr>, calls: Vec<Call>) -> Self {
        let calls: Vec<_> = calls.into_iter().map(|call| (call.clone(), call.terms())).collect();
        let terms = || calls.iter().flat_map(|(_, terms)| terms);
        let edges = || terms().flat_map(|term| [term.frame.start, term.frame.end]);
        let has = |edge: Edge| edges().any(|other| other == edge);
        let mut margins = Margins::default();
        for edge in edges() {
            if let Edge::Row(offset) = edge {
                margins.before = margins.before.max(offset.min(0).unsigned_abs());
                margins.after = margins.after.max((offset - 1).max(0).unsigned_abs());
            }
        }
        let has_peers = has(Edge::PeersStart)
            || has(Edge::PeersEnd)
            || terms().any(|term| term.source == Source::PeersStarts);
        Self {
            group_keys,
            peer_keys: if has_peers { order_keys } else { Vec::new() },
            reducers: terms().map(|term| term.reducer).collect(),
            margins,
            counts_rows: edges().any(|edge| matches!(edge, Edge::Row(_))),
            looks_back: has(Edge::GroupStart) || has(Edge::PeersStart),
            waits_for: [Edge::GroupEnd, Edge::PeersEnd].into_iter().find(|&edge| has(edge)),
            calls,
        }
    }

    /// The keys that it compares.
    pub fn keys(&self) -> impl Iterator<Item = &Expr> {
        self.group_keys.iter().chain(&self.peer_keys)
    }

    /// Whether the result for some row depends on a later one.
    pub fn looks_ahead(&self) -> bool {
        self.waits_for.is_some() || self.margins.after > 0
    }

    /// The batches of `input`, each with a column for each call, under `schema`.
    pub fn run(
        self: &Arc<Self>,
        input: RecordBatches,
        schema: SchemaRef,
        resources: &Resources,
    ) -> RecordBatches {
        let chunks = chunk::chunks(input, self.margins, resources.batch_rows().min(MIN_CHUNK_ROWS));
        let is_light = !self.counts_rows && self.waits_for == Some(Edge::GroupEnd);
        let together = if is_light { LIGHT_CHUNKS } else { 1 };
        // A chunk in work has a column for each term, twice over.
        let rows = resources.batch_rows() + 2 * (self.margins.before + self.margins.after);
        let resources =
            &resources.for_items_of(together * 2 * rows * self.reducers.len() * size_of::<i64>());
        let (reader, computer) = (Arc::clone(self), Arc::clone(self));
        let chunks = resources.map(chunks, together, move |chunk| reader.read(chunk));
        let jobs = carry::jobs(self, chunks, resources);
        let mut before = None;
        let settle = move |computed: Result<Computed>| {
            let mut computed = computed?;
            computed.agree_with(before.take());
            before = Some(computed.results.clone());
            computed.into_batches(&schema)
        };
        let batches = resources.map(jobs, together, move |job| computer.compute(job)).map(settle);
        batches.map_ok(|batches| stream::iter(batches).map(Ok)).try_flatten().boxed()
    }

    fn read(&self, chunk: Chunk) -> Result<Read> {
        let (strip, Margins { before, after }) = (self.strip(&chunk)?, self.margins);
        let own = self.own_part(&chunk, &strip);
        let tail =
            self.looks_back.then(|| strip.tail(0..own.end.saturating_sub(before), &self.reducers));
        let unseen = strip.len().min(own.start + after)..strip.len();
        let head = self.waits_for.map(|_| strip.head(unseen, &self.reducers));
        Ok(Read {
            tail: tail.transpose()?.flatten(),
            head: head.transpose()?.flatten(),
            chunk,
            strip,
        })
    }

    /// The part of its `strip` that the chunk is to compute.
    fn own_part(&self, chunk: &Chunk, strip: &Strip) -> Range<usize> {
        if strip.repeats.is_some() { 0..strip.len() } else { self.own_rows(chunk) }
    }

    /// Where the chunk's own rows are among those and its margins.
    fn own_rows(&self, chunk: &Chunk) -> Range<usize> {
        let start = rows_of(&chunk.batches[..chunk.own.start]).min(self.margins.before);
        start..start + rows_of(&chunk.batches[chunk.own.clone()])
    }

    /// The chunk's own rows and its margins.
    fn strip(&self, chunk: &Chunk) -> Result<Strip> {
        let starts_of = |keys: &[Expr]| {
            let keys = chunk.batches.iter().map(|batch| evaluate(keys, batch));
            starts(&keys.collect::<Result<Vec<_>>>()?)
        };
        let groups = starts_of(&self.group_keys)?;
        let peers = &groups | &starts_of(&self.peer_keys)?;
        let mut skipped = rows_of(&chunk.batches[..chunk.own.start]) - self.own_rows(chunk).start;
        let (mut parts, mut start) = (Vec::new(), skipped);
        for batch in &chunk.batches {
            let rows = batch.num_rows() - skipped;
            let batch = batch.slice(std::mem::take(&mut skipped), rows);
            if rows == 0 {
                continue;
            }
            let (groups, peers) = (groups.slice(start, rows), peers.slice(start, rows));
            let mut columns = Vec::new();
            for (call, terms) in &self.calls {
                let argument = evaluate(&call.argument, &batch)?.columns.pop();
                for term in terms {
                    columns.push(term.source.column(argument.as_ref(), &peers)?);
                }
            }
            parts.push(Strip { groups, peers, values: Batch { columns, rows }, repeats: None });
            start += rows;
        }
        let strip = joined(&parts)?;
        if self.counts_rows { Ok(strip) } else { strip.by_runs(&self.reducers) }
    }

    fn compute(&self, job: Job) -> Result<Computed> {
        let Job { chunk, strip, before, after } = job;
        let strip = strip.map_or_else(|| self.strip(&chunk), Ok)?;
        let repeats = strip.repeats.clone();
        let (own, shift) = (self.own_part(&chunk, &strip), before.as_ref().map_or(0, Strip::len));
        let own = own.start + shift..own.end + shift;
        let strip = joined(before.iter().chain([&strip]).chain(&after))?;

        let mut positions = frame::Positions::new(&strip.groups, &strip.peers);
        let (mut columns, mut results) = (strip.values.columns.iter(), Vec::new());
        for (call, terms) in &self.calls {
            let reduce = |(term, column): (&Term, &ArrayRef)| {
                let (starts, ends) = positions.of(term.frame);
                term.reducer.reduce(column, &starts[own.clone()], &ends[own.clone()])
            };
            let terms = terms.iter().zip(columns.by_ref()).map(reduce);
            results.push(call.finish(&terms.collect::<Result<Vec<_>>>()?)?);
        }
        let continuing = |(call, _): &(Call, _)| {
            let starts = match (call.frame.start, call.frame.end) {
                _ if !call.adds_floats() => return 0,
                (Edge::Row(_), _) | (_, Edge::Row(_)) => return 0,
                (Edge::GroupStart, Edge::GroupEnd) => &strip.groups,
                _ => &strip.peers,
            };
            let rows = starts.slice(own.start, own.len()).set_indices().next().unwrap_or(own.len());
            repeats.as_ref().map_or(rows, |repeats| repeats[..rows].iter().sum())
        };
        if let Some(repeats) = &repeats {
            results =
                results.iter().map(|result| repeated(result, repeats)).collect::<Result<_>>()?;
        }
        let (batches, continuing) =
            (chunk.batches[chunk.own].to_vec(), self.calls.iter().map(continuing).collect());
        Ok(Computed { batches, results, continuing })
    }
}

fn rows_of(batches: &[RecordBatch]) -> usize {
    batches.iter().map(RecordBatch::num_rows).sum()
}

fn joined<'a>(parts: impl IntoIterator<Item = &'a Strip>) -> Result<Strip> {
    Strip::join(parts)?.ok_or_else(|| internal_datafusion_err!("a window's chunk has no rows"))
}

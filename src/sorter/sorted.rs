//! The merged histograms, as leaves.

use std::sync::Arc;

use datafusion::common::Result;

use super::job::Window;
use super::{Folded, Job, Payload, Refold, Shape, Sides, payload_bytes};
use crate::histogram::Leaves;

/// Rows that are ready to come out in order, leaf by leaf, on any thread.
pub(crate) struct Sorted {
    pub(super) shape: Arc<Shape>,
    pub(super) sides: Sides<Arc<Leaves<u64, Payload>>>,
    payload_bytes: usize,
    row_bytes: usize,
    leaf_rows: usize,
}

impl Sorted {
    pub fn new(shape: Arc<Shape>, folded: Folded, leaf_rows: usize) -> Self {
        let Folded { sides, payload_bytes, row_bytes } = folded;
        let sides = sides.map(|histogram| Arc::new(Leaves::new(histogram, leaf_rows)));
        Self { shape, sides, payload_bytes, row_bytes, leaf_rows }
    }

    pub fn heap_bytes(&self) -> usize {
        let tables =
            self.sides.iter().map(|side| side.heap_bytes() + side.histogram().heap_bytes());
        self.payload_bytes + tables.sum::<usize>()
    }

    pub fn bins(&self) -> usize {
        self.sides.iter().map(|side| side.bins()).sum()
    }

    /// The rows that leaves aim at.
    pub fn leaf_rows(&self) -> usize {
        self.leaf_rows
    }

    pub fn largest_leaf(&self) -> usize {
        self.sides.iter().map(|side| side.largest() as usize).max().unwrap_or(0)
    }

    pub fn is_crowded(&self) -> bool {
        self.sides.iter().any(|side| side.is_crowded())
    }

    /// The rows and bytes of the largest chunk, which a task of a refold holds a second copy of.
    pub fn largest_chunk(&self) -> (usize, usize) {
        let payloads = || self.sides.iter().flat_map(|side| side.histogram().payloads());
        let rows = self.sides.iter().map(|side| side.histogram().largest_chunk()).max();
        (rows.unwrap_or(0), payloads().map(payload_bytes).max().unwrap_or(0))
    }

    /// The sides that may stay as they are, and for each of the others up to `tasks` tasks whose
    /// results are to be merged into it.
    pub fn into_refolds(self, tasks: usize) -> Result<(Folded, Vec<Refold>)> {
        let (mut kept, mut refolds) =
            (Folded { row_bytes: self.row_bytes, ..Folded::new(&self.shape) }, Vec::new());
        for (side, leaves) in self.sides.into_iter().enumerate() {
            let large = leaves.largest() > 2 * self.leaf_rows as u64;
            let histogram = Arc::into_inner(leaves).expect("no job is out yet").into_histogram();
            if large {
                refolds.extend(Refold::divide(
                    &self.shape,
                    side,
                    histogram,
                    tasks,
                    self.leaf_rows,
                )?);
            } else {
                kept.payload_bytes += histogram.payloads().map(payload_bytes).sum::<usize>();
                kept.sides[side] = histogram;
            }
        }
        Ok((kept, refolds))
    }

    /// The first `limit` output rows, as jobs of about `job_rows`.
    pub fn jobs(&self, limit: u64, job_rows: usize) -> impl Iterator<Item = Job> + Send + use<> {
        let first_rows = self.sides[0].histogram().rows();
        let windows = [0, 1].map(|side| {
            Arc::clone(&self.sides[side]).into_pieces(self.leaf_rows).map(move |leaf| {
                let rank = leaf.rank + side as u64 * first_rows;
                let rows = 0..leaf.rows.min(limit.saturating_sub(rank)) as usize;
                Window { side, leaf, rows, rank }
            })
        });
        let wanted = windows.into_iter().flatten().take_while(|window| !window.rows.is_empty());
        Job::join(wanted, job_rows)
    }
}

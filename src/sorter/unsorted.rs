//! Batches that wait, as they came, until enough is known of them to place the bins.

use std::sync::Arc;

use super::sizes::Load;
use super::{Scratch, Shape};
use crate::keys::{Cursor, Reader};
use crate::payload::{Batch, MAX_MOVED_TWICE_BYTES, Rows, moved_bytes};

/// This many rows of a batch are checked for order before the rest is read.
const FIRST_CHECKED_ROWS: usize = 8;

#[derive(Clone)]
pub(super) struct Waiting {
    pub batch: Batch,
    /// What moving it copies.
    pub bytes: usize,
    /// How many batches of its partition came before it.
    pub age: usize,
}

pub(crate) struct Unsorted {
    pub(super) shape: Arc<Shape>,
    pub(super) batches: Vec<Waiting>,
    rows: usize,
    /// The bytes that moving them copies, by column.
    column_bytes: Vec<usize>,
    each_in_order: bool,
}

impl Unsorted {
    /// A longer batch must be pushed in slices. Each is then a short task, and fits in cache.
    pub const MAX_BATCH_ROWS: usize = 1 << 15;

    /// `batch` in slices that can be pushed, none of them empty.
    #[cfg(operator)]
    pub fn parts_of(batch: Batch) -> impl Iterator<Item = Batch> {
        let starts = (0..batch.rows).step_by(Self::MAX_BATCH_ROWS);
        starts.map(move |start| batch.slice(start..batch.rows.min(start + Self::MAX_BATCH_ROWS)))
    }

    pub fn new(shape: Arc<Shape>) -> Self {
        let column_bytes = vec![0; shape.types.len()];
        Self { shape, batches: Vec::new(), rows: 0, column_bytes, each_in_order: true }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// What sorting these rows works on.
    pub fn load(&self) -> Load {
        Load::new(&self.shape, self.rows, self.column_bytes.iter().sum())
    }

    pub fn push(&mut self, batch: Batch) {
        let in_order = |rows: usize| {
            let mut first = Rows::default();
            first.push(&batch.columns, 0..rows.min(batch.rows));
            Reader::new(&self.shape.keys, &first).is_sorted()
        };
        self.each_in_order = self.each_in_order
            && (batch.rows < 2 || in_order(FIRST_CHECKED_ROWS) && in_order(batch.rows));
        self.push_sorted(batch);
    }

    /// As [`Self::push`], for a batch that is known to be in order.
    pub fn push_sorted(&mut self, batch: Batch) {
        let mut bytes = 0;
        for (total, column) in self.column_bytes.iter_mut().zip(&batch.columns) {
            let moved = moved_bytes(column, 0..batch.rows);
            (*total, bytes) = (*total + moved, bytes + moved);
        }
        self.rows += batch.rows;
        let age = self.batches.len();
        self.batches.extend((batch.rows > 0).then_some(Waiting { batch, bytes, age }));
    }

    /// Adds the rows of `later`, which come after these wherever keys are equal.
    #[cfg(operator)]
    pub fn append(&mut self, mut later: Self) {
        self.batches.append(&mut later.batches);
        self.rows += later.rows;
        self.column_bytes
            .iter_mut()
            .zip(later.column_bytes)
            .for_each(|(ours, theirs)| *ours += theirs);
        self.each_in_order &= later.each_in_order;
    }

    /// Keeps the first `rows`, and returns the others.
    #[cfg(operator)]
    pub fn split_off(&mut self, rows: usize) -> Vec<Batch> {
        let mut later = Vec::new();
        for batch in self.take().into_batches() {
            let kept = (rows - self.rows).min(batch.rows);
            later.extend((kept < batch.rows).then(|| batch.slice(kept..batch.rows)));
            self.push(batch.slice(0..kept));
        }
        later
    }

    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(Arc::clone(&self.shape)))
    }

    pub fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.batches.iter().map(|waiting| &waiting.batch)
    }

    pub fn into_batches(self) -> impl Iterator<Item = Batch> {
        self.batches.into_iter().map(|waiting| waiting.batch)
    }

    pub(super) fn is_long(&self, column: usize) -> bool {
        self.column_bytes[column] > MAX_MOVED_TWICE_BYTES * self.rows
    }

    /// If each batch is in order and no two overlap, puts them in order and says so.
    pub fn arrange(&mut self, scratch: &mut Scratch) -> bool {
        if !self.each_in_order || self.batches.len() < 2 {
            return self.each_in_order;
        }
        let mut ends = Rows::default();
        for batch in self.batches() {
            ends.push(&batch.columns, 0..1);
            ends.push(&batch.columns, batch.rows - 1..batch.rows);
        }
        let reader = Reader::new(&self.shape.keys, &ends);
        let Some(order) = scratch.orderer.order(&reader, Cursor::default()) else { return true };
        let pairs = order.as_chunks::<2>().0;
        if !pairs.iter().all(|[first, last]| first / 2 == last / 2) {
            return false;
        }
        self.batches =
            pairs.iter().map(|[first, _]| self.batches[*first as usize / 2].clone()).collect();
        true
    }
}

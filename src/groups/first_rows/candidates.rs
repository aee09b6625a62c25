//! The batches that have rows which lead, or once did.

use std::collections::VecDeque;

use arrow::array::{BooleanBufferBuilder, RecordBatch};
use arrow::util::bit_iterator::BitIndexIterator;
use datafusion::common::Result;

use crate::execution::ARRAY_BYTES;
use crate::groups::resources::{columns_of, named};
use crate::payload::{Batch, Copying, Rows, held_bytes};

/// Batches are joined up to this size.
const MAX_JOINED_BYTES: usize = 2 << 20;

struct Held {
    batch: RecordBatch,
    numbers: Numbers,
    bytes: usize,
}

/// Those of the rows of a batch.
enum Numbers {
    From(usize),
    Listed(Vec<u32>),
}

/// In the order in which their rows came.
#[derive(Default)]
pub(super) struct Candidates {
    held: VecDeque<Held>,
    pub bytes: usize,
}

impl Held {
    fn new(batch: RecordBatch, numbers: Numbers) -> Self {
        let bytes =
            batch.columns().iter().map(|column| ARRAY_BYTES + held_bytes(column, 0..column.len()));
        Self { bytes: bytes.sum(), batch, numbers }
    }

    /// The position and the number of each row that leads.
    fn leaders(&self, leads: &BooleanBufferBuilder) -> Vec<(usize, u32)> {
        match &self.numbers {
            &Numbers::From(first) => {
                let rows = BitIndexIterator::new(leads.as_slice(), first, self.batch.num_rows());
                rows.map(|row| (row, (first + row) as u32)).collect()
            }
            Numbers::Listed(numbers) => {
                let rows = numbers.iter().copied().enumerate();
                rows.filter(|&(_, number)| leads.get_bit(number as usize)).collect()
            }
        }
    }
}

impl Candidates {
    pub fn push(&mut self, batch: RecordBatch, first_number: usize) {
        self.hold(Held::new(batch, Numbers::From(first_number)));
    }

    pub fn pop(&mut self) -> Option<RecordBatch> {
        self.take().map(|held| held.batch)
    }

    pub fn rows(&self) -> usize {
        self.held.iter().map(|held| held.batch.num_rows()).sum()
    }

    fn hold(&mut self, held: Held) {
        self.bytes += held.bytes;
        self.held.push_back(held);
    }

    fn take(&mut self) -> Option<Held> {
        self.held.pop_front().inspect(|held| self.bytes -= held.bytes)
    }

    /// Lets go of most rows that no longer lead. A batch in which three quarters do is not worth a
    /// copy, and a loser that stays does no harm.
    pub async fn sweep(&mut self, leads: &BooleanBufferBuilder, batch_rows: usize) -> Result<()> {
        let mut swept = Self::default();
        let (mut thin, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while let Some(held) = self.take() {
            let leaders = held.leaders(leads);
            let is_dense = 4 * leaders.len() >= 3 * held.batch.num_rows();
            if is_dense || rows + leaders.len() > batch_rows || bytes > MAX_JOINED_BYTES {
                swept.hold_leaders(std::mem::take(&mut thin))?;
                (rows, bytes) = (0, 0);
                tokio::task::consume_budget().await;
            }
            if is_dense {
                swept.hold(held);
            } else if !leaders.is_empty() {
                rows += leaders.len();
                bytes += held.bytes * leaders.len() / held.batch.num_rows();
                thin.push((held, leaders));
            }
        }
        swept.hold_leaders(thin)?;
        *self = swept;
        Ok(())
    }

    /// Holds one copy of the leaders of `thin`; or one for each batch, if a column cannot address them all.
    fn hold_leaders(&mut self, thin: Vec<(Held, Vec<(usize, u32)>)>) -> Result<()> {
        let Some((first, _)) = thin.first() else { return Ok(()) };
        let batches: Vec<Batch> =
            thin.iter().map(|(held, _)| columns_of(held.batch.clone())).collect();
        let (mut rows, mut numbers) = (Rows::default(), Vec::new());
        for (batch, (_, leaders)) in batches.iter().zip(&thin) {
            leaders.iter().for_each(|&(row, _)| rows.push(&batch.columns, row..row + 1));
            numbers.extend(leaders.iter().map(|&(_, number)| number));
        }
        match rows.to_batch(None, Copying::ALL) {
            Ok(copy) => {
                let batch = named(first.batch.schema_ref(), copy.columns, copy.rows)?;
                self.hold(Held::new(batch, Numbers::Listed(numbers)));
                Ok(())
            }
            Err(error) if thin.len() == 1 => Err(error.into()),
            Err(_) => thin.into_iter().try_for_each(|one| self.hold_leaders(vec![one])),
        }
    }
}

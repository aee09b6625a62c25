//! Which of the rows so far are among the first of their group.

use arrow::array::{BooleanBufferBuilder, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;

use super::FirstRows;
use super::order::{self, Order};
use crate::groups::numbering::Numbering;
use crate::groups::resources::evaluate;

/// Rows have numbers of 32 bits, and a flag each.
const MAX_ROWS: usize = 1 << 28;

/// Cutoffs are loose at first, so a contest is judged only after this many rows.
const TRIAL_ROWS: usize = 1 << 16;

/// DataFusion's table of text keys cannot address 2 GB.
const MAX_NUMBERING_BYTES: usize = 1 << 30;

pub(super) struct Contest {
    numbering: Numbering,
    groups: Vec<usize>,
    order: Box<dyn Order>,
    /// A flag for each row so far.
    pub leads: BooleanBufferBuilder,
}

impl Contest {
    pub fn new(first: &FirstRows, schema: &Schema, slot_bytes: usize) -> Result<Self> {
        let group_types = first.group_keys.iter().map(|key| key.data_type(schema));
        let keys = first.order.iter().map(|key| Ok((key.expr.data_type(schema)?, key.options)));
        let keys: Vec<(DataType, SortOptions)> = keys.collect::<Result<_>>()?;
        let order = order::for_keys(keys, first.ranking, first.most)?;
        let numbering = Numbering::new(&group_types.collect::<Result<Vec<_>>>()?, slot_bytes)?;
        Ok(Self { numbering, groups: Vec::new(), order, leads: BooleanBufferBuilder::new(0) })
    }

    /// Adds the rows of `batch`. Says whether any may lead.
    pub fn enter(&mut self, first: &FirstRows, batch: &RecordBatch) -> Result<bool> {
        self.numbering.number(&evaluate(&first.group_keys, batch)?, &mut self.groups)?;
        let keys = evaluate(first.order.iter().map(|key| &key.expr), batch)?;
        self.order.offer(&keys, &self.groups, self.numbering.groups(), &mut self.leads)
    }

    /// Frees the tables.
    pub fn into_leads(self) -> BooleanBufferBuilder {
        self.leads
    }

    pub fn bytes(&self) -> usize {
        self.order.bytes() + self.numbering.bytes() + self.leads.capacity() / 8
    }

    /// Whether it costs more than it saves.
    pub fn is_busy(&self) -> bool {
        self.leads.len() > TRIAL_ROWS && self.order.is_busy()
    }

    pub fn is_full(&self) -> bool {
        self.order.is_full()
            || self.leads.len() > MAX_ROWS
            || self.numbering.bytes() > MAX_NUMBERING_BYTES
    }
}

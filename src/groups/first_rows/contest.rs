//! Which of the rows so far are among the first of their group.

use arrow::array::{Array, BooleanBufferBuilder, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Schema};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;

use super::FirstRows;
use super::leaders::Leaders;
use crate::groups::numbering::Numbering;
use crate::groups::resources::evaluate;
use crate::keys::Codec;
use crate::payload::value_bytes;

/// Rows have numbers of 32 bits, and a flag each.
const MAX_ROWS: usize = 1 << 28;

/// DataFusion's table of text keys cannot address 2 GB.
const MAX_NUMBERING_BYTES: usize = 1 << 30;

/// The order key of a row, where that is one number or nothing. Packed, a cutoff has 16 bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
struct Number {
    /// Orders nulls against values.
    side: u32,
    word: u64,
}

enum Order {
    Number {
        key: Option<(Codec, SortOptions)>,
        words: Vec<u64>,
        leaders: Leaders<Number>,
    },
    /// Any other keys, in Arrow's row format.
    Bytes {
        converter: RowConverter,
        mean_bytes: usize,
        leaders: Leaders<Vec<u8>>,
    },
}

pub(super) struct Contest {
    numbering: Numbering,
    groups: Vec<usize>,
    order: Order,
    /// A flag for each row so far.
    pub leads: BooleanBufferBuilder,
}

impl Contest {
    pub fn new(first: &FirstRows, schema: &Schema, slot_bytes: usize) -> Result<Self> {
        let group_types = first.group_keys.iter().map(|key| key.data_type(schema));
        let keys = first.order.iter().map(|key| Ok((key.expr.data_type(schema)?, key.options)));
        let keys: Vec<(DataType, SortOptions)> = keys.collect::<Result<_>>()?;
        let number = |(data_type, options): &(DataType, SortOptions)| {
            let codec =
                Codec::new(data_type, options.descending).filter(|codec| codec.words() == 1);
            codec.map(|codec| (codec, *options))
        };
        let order = match keys.first().and_then(number) {
            key if keys.len() == usize::from(key.is_some()) => Order::Number {
                key,
                words: Vec::new(),
                leaders: Leaders::new(first.ranking, first.most),
            },
            _ => {
                let fields = keys
                    .into_iter()
                    .map(|(key, options)| SortField::new_with_options(key, options));
                let converter = RowConverter::new(fields.collect())?;
                Order::Bytes {
                    converter,
                    mean_bytes: 0,
                    leaders: Leaders::new(first.ranking, first.most),
                }
            }
        };
        let numbering = Numbering::new(&group_types.collect::<Result<Vec<_>>>()?, slot_bytes)?;
        Ok(Self { numbering, groups: Vec::new(), order, leads: BooleanBufferBuilder::new(0) })
    }

    /// Adds the rows of `batch`. Says whether any may lead.
    pub fn enter(&mut self, first: &FirstRows, batch: &RecordBatch) -> Result<bool> {
        self.numbering.number(&evaluate(&first.group_keys, batch)?, &mut self.groups)?;
        let keys = evaluate(first.order.iter().map(|key| &key.expr), batch)?;
        let (groups, count, leads) = (&self.groups[..], self.numbering.groups(), &mut self.leads);
        Ok(match &mut self.order {
            Order::Number { key: None, leaders, .. } => {
                leaders.offer::<Number, _>(groups, count, |_| Number::default(), leads)
            }
            Order::Number { key: Some((codec, options)), words, leaders } => {
                words.clear();
                codec.encode(value_bytes(&[keys.columns[0].as_ref()])[0], 0, words);
                let null = Number { side: if options.nulls_first { 0 } else { 2 }, word: 0 };
                let nulls = keys.columns[0].nulls();
                let number = |row: usize| match nulls {
                    Some(nulls) if nulls.is_null(row) => null,
                    _ => Number { side: 1, word: words[row] },
                };
                leaders.offer::<Number, _>(groups, count, number, leads)
            }
            Order::Bytes { converter, mean_bytes, leaders } => {
                let rows = converter.convert_columns(&keys.columns)?;
                *mean_bytes = (rows.size() / keys.rows).max(*mean_bytes);
                leaders.offer::<[u8], _>(groups, count, |row| rows.row(row).data(), leads)
            }
        })
    }

    /// Frees the tables.
    pub fn into_leads(self) -> BooleanBufferBuilder {
        self.leads
    }

    pub fn bytes(&self) -> usize {
        let leaders = match &self.order {
            Order::Number { leaders, .. } => leaders.bytes(0),
            Order::Bytes { leaders, mean_bytes, .. } => leaders.bytes(*mean_bytes),
        };
        leaders + self.numbering.bytes() + self.leads.capacity() / 8
    }

    pub fn is_full(&self) -> bool {
        let has_many_leaders = match &self.order {
            Order::Number { leaders, .. } => leaders.is_full(),
            Order::Bytes { leaders, .. } => leaders.is_full(),
        };
        has_many_leaders
            || self.leads.len() > MAX_ROWS
            || self.numbering.bytes() > MAX_NUMBERING_BYTES
    }
}

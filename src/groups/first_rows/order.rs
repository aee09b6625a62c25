//! The order keys of rows, as values that leaders can keep and compare.

use arrow::array::{Array, BooleanBufferBuilder};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;

use super::leaders::{Leaders, Ranking};
use crate::keys::Codec;
use crate::payload::{Batch, value_bytes};

/// The leaders for keys of some types.
pub(super) trait Order: Send {
    /// As [`Leaders::offer`], for the rows of `keys`.
    fn offer(
        &mut self,
        keys: &Batch,
        groups: &[usize],
        group_count: usize,
        leads: &mut BooleanBufferBuilder,
    ) -> Result<bool>;

    fn bytes(&self) -> usize;

    fn is_full(&self) -> bool;

    fn is_busy(&self) -> bool;
}

pub(super) fn for_keys(
    keys: Vec<(DataType, SortOptions)>,
    ranking: Ranking,
    most: usize,
) -> Result<Box<dyn Order>> {
    let number = |(data_type, options): &(DataType, SortOptions)| {
        let codec = Codec::new(data_type, options.descending).filter(|codec| codec.words() == 1);
        Some((codec?, *options))
    };
    Ok(match keys.iter().map(number).collect::<Option<Vec<_>>>().as_deref() {
        Some(&[]) => Numbers::boxed([], ranking, most),
        Some(&[only]) => Numbers::boxed([only], ranking, most),
        Some(&[first, second]) => Numbers::boxed([first, second], ranking, most),
        _ => {
            let fields =
                keys.into_iter().map(|(key, options)| SortField::new_with_options(key, options));
            let converter = RowConverter::new(fields.collect())?;
            Box::new(Bytes { converter, mean_bytes: 0, leaders: Leaders::new(ranking, most) })
        }
    })
}

/// Packed, so that a cutoff of one has 16 bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
struct Number {
    /// Orders nulls against values.
    side: u32,
    word: u64,
}

/// Keys of one word each.
struct Numbers<const KEYS: usize> {
    keys: [(Codec, SortOptions); KEYS],
    words: [Vec<u64>; KEYS],
    leaders: Leaders<[Number; KEYS]>,
}

/// Any other keys, in Arrow's row format.
struct Bytes {
    converter: RowConverter,
    mean_bytes: usize,
    leaders: Leaders<Vec<u8>>,
}

impl<const KEYS: usize> Numbers<KEYS>
where
    [Number; KEYS]: Default,
{
    fn boxed(keys: [(Codec, SortOptions); KEYS], ranking: Ranking, most: usize) -> Box<dyn Order> {
        Box::new(Self {
            keys,
            words: keys.map(|_| Vec::new()),
            leaders: Leaders::new(ranking, most),
        })
    }
}

impl<const KEYS: usize> Order for Numbers<KEYS>
where
    [Number; KEYS]: Default,
{
    fn offer(
        &mut self,
        keys: &Batch,
        groups: &[usize],
        group_count: usize,
        leads: &mut BooleanBufferBuilder,
    ) -> Result<bool> {
        for (((codec, _), words), column) in
            self.keys.iter().zip(&mut self.words).zip(&keys.columns)
        {
            words.clear();
            codec.encode(value_bytes(&[column.as_ref()])[0], 0, words);
        }
        let columns: [_; KEYS] = std::array::from_fn(|key| {
            let null = Number { side: if self.keys[key].1.nulls_first { 0 } else { 2 }, word: 0 };
            (&self.words[key][..], keys.columns[key].nulls(), null)
        });
        let numbers = |row: usize| {
            std::array::from_fn::<_, KEYS, _>(|key| match columns[key] {
                (_, Some(nulls), null) if nulls.is_null(row) => null,
                (words, ..) => Number { side: 1, word: words[row] },
            })
        };
        Ok(self.leaders.offer::<[Number; KEYS], _>(groups, group_count, numbers, leads))
    }

    fn bytes(&self) -> usize {
        self.leaders.bytes(0)
    }

    fn is_full(&self) -> bool {
        self.leaders.is_full()
    }

    fn is_busy(&self) -> bool {
        self.leaders.is_busy()
    }
}

impl Order for Bytes {
    fn offer(
        &mut self,
        keys: &Batch,
        groups: &[usize],
        group_count: usize,
        leads: &mut BooleanBufferBuilder,
    ) -> Result<bool> {
        let rows = self.converter.convert_columns(&keys.columns)?;
        self.mean_bytes = self.mean_bytes.max(rows.size() / keys.rows);
        Ok(self.leaders.offer::<[u8], _>(groups, group_count, |row| rows.row(row).data(), leads))
    }

    fn bytes(&self) -> usize {
        self.leaders.bytes(self.mean_bytes)
    }

    fn is_full(&self) -> bool {
        self.leaders.is_full()
    }

    fn is_busy(&self) -> bool {
        self.leaders.is_busy()
    }
}

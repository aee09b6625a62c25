//! A number for each group of rows that are in no order: 0 for the first that is seen, and so on.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::aggregates::group_values::GroupValues;

use crate::keys::Codec;
use crate::payload::{Batch, fixed_array, value_bytes};
use crate::version::group_values;

/// A table with a slot for every value is used while it has at most this many slots for each row
/// so far, and this many in all.
const SLOTS_PER_ROW: u64 = 512;
const MAX_SLOTS: u64 = 1 << 24;

/// Keys must be comparable, and no floats: DataFusion's table takes -0 for 0.
pub(super) enum Numbering {
    /// There are no keys, and so there is one group.
    Whole,
    Dense(Dense),
    Hashed(Box<dyn GroupValues>),
}

/// For one integer key without nulls whose values lie close together, as serial numbers and dates do.
pub(super) struct Dense {
    data_type: DataType,
    codec: Codec,
    /// For each word from `least` on, one more than its number, or zero if it has none.
    slots: Vec<u32>,
    least: u64,
    /// The word of each number.
    keys: Vec<u64>,
    rows: u64,
    most_slots: u64,
    words: Vec<u64>,
}

impl Numbering {
    /// A table with a slot for every value may take `most_bytes`.
    pub fn new(types: &[DataType], most_bytes: usize) -> Result<Self> {
        match (types, types.first().and_then(|key| Codec::new(key, false))) {
            ([], _) => Ok(Self::Whole),
            ([key], Some(codec)) if codec.words() == 1 => {
                let (data_type, (slots, keys, words)) = (key.clone(), Default::default());
                let most_slots = MAX_SLOTS.min((most_bytes / size_of::<u32>()) as u64);
                Ok(Self::Dense(Dense {
                    data_type,
                    codec,
                    slots,
                    least: 0,
                    keys,
                    rows: 0,
                    most_slots,
                    words,
                }))
            }
            _ => hashed(types).map(Self::Hashed),
        }
    }

    /// Replaces `numbers` with those of the rows of `keys`.
    pub fn number(&mut self, keys: &Batch, numbers: &mut Vec<usize>) -> Result<()> {
        numbers.clear();
        match self {
            Self::Whole => numbers.resize(keys.rows, 0),
            Self::Hashed(table) => table.intern(&keys.columns, numbers)?,
            Self::Dense(dense) => {
                if !dense.try_number(&keys.columns[0], numbers) {
                    let mut table = hashed(std::slice::from_ref(&dense.data_type))?;
                    table.intern(&[dense.keys()?], numbers)?;
                    *self = Self::Hashed(table);
                    return self.number(keys, numbers);
                }
            }
        }
        Ok(())
    }

    pub fn groups(&self) -> usize {
        match self {
            Self::Whole => 1,
            Self::Dense(dense) => dense.keys.len(),
            Self::Hashed(table) => table.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Whole => 0,
            Self::Dense(dense) => {
                size_of_val(&dense.slots[..]) + dense.keys.capacity() * size_of::<u64>()
            }
            Self::Hashed(table) => table.size(),
        }
    }
}

fn hashed(types: &[DataType]) -> Result<Box<dyn GroupValues>> {
    let fields = types.iter().map(|data_type| Field::new("key", data_type.clone(), true));
    group_values(Arc::new(Schema::new(fields.collect::<Vec<_>>())))
}

impl Dense {
    fn try_number(&mut self, key: &ArrayRef, numbers: &mut Vec<usize>) -> bool {
        self.words.clear();
        self.codec.encode(value_bytes(&[key.as_ref()])[0], 0, &mut self.words);
        self.rows += key.len() as u64;
        if key.null_count() > 0 || !self.try_cover() {
            return false;
        }
        let (slots, keys, least) = (&mut self.slots[..], &mut self.keys, self.least);
        numbers.extend(self.words.iter().map(|&word| {
            let slot = &mut slots[(word - least) as usize];
            if *slot == 0 {
                keys.push(word);
                *slot = keys.len() as u32;
            }
            *slot as usize - 1
        }));
        true
    }

    /// Gives each of the words a slot, unless that takes too many.
    fn try_cover(&mut self) -> bool {
        let (least, len) = (self.least, self.slots.len() as u64);
        let is_outside = |&word: &u64| word.wrapping_sub(least) >= len;
        if !crate::kernels::simd::run(
            #[inline(always)]
            || self.words.iter().fold(false, |any, word| any | is_outside(word)),
        ) {
            return true;
        }
        let all = self.words.iter().chain(&self.keys);
        let (min, max) =
            all.fold((u64::MAX, 0), |(min, max), &word| (word.min(min), word.max(max)));
        if max - min >= self.most_slots.min(self.rows * SLOTS_PER_ROW) {
            return false;
        }
        // Room on both sides, so that keys which keep growing or falling move the table seldom.
        let margin = (max - min) / 4 + 1;
        self.least = min.saturating_sub(margin);
        self.slots = vec![0; (max.saturating_add(margin) - self.least + 1) as usize];
        for (word, number) in self.keys.iter().zip(1..) {
            self.slots[(word - self.least) as usize] = number;
        }
        true
    }

    fn keys(&self) -> Result<ArrayRef> {
        Ok(fixed_array(&self.data_type, self.codec.decode(&self.keys, 0), None, self.keys.len())?)
    }
}

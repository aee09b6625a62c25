//! Finding equal values in different dictionaries.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef};
use arrow::row::{RowConverter, SortField};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{ColumnBuffer, Copying, Mover, Result, Span, text_values};

/// Whether two arrays are the same rows of the same buffers.
pub(super) fn same_array(a: &ArrayRef, b: &ArrayRef) -> bool {
    Arc::ptr_eq(a, b) || a.len() == b.len() && ArrayData::ptr_eq(&a.to_data(), &b.to_data())
}

/// Numbers distinct values in order of first appearance.
#[derive(Default)]
pub(super) struct Numbering {
    hasher: RandomState,
    numbers: HashTable<u32>,
    null: Option<u32>,
    /// The bytes of each value that has a number, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The arrays in which some value first appeared, and where each did.
    sources: Vec<ArrayRef>,
    firsts: Vec<Span>,
}

impl Numbering {
    /// The number of each of `values`.
    pub fn add(&mut self, values: &ArrayRef) -> Result<Vec<u32>> {
        let (before, rows) = (self.firsts.len(), 0..values.len());
        let numbers = if let Some(texts) = text_values(values) {
            rows.zip(texts).map(|(row, text)| self.number(row, text.get())).collect()
        } else if let Ok(converter) =
            RowConverter::new(vec![SortField::new(values.data_type().clone())])
        {
            let encoded = converter.convert_columns(std::slice::from_ref(values))?;
            rows.map(|row| self.number(row, Some(encoded.row(row).data()))).collect()
        } else {
            // Values that cannot be compared are all taken to differ.
            rows.map(|row| self.push(row, &[])).collect()
        };
        if self.firsts.len() > before {
            self.sources.push(Arc::clone(values));
        }
        Ok(numbers)
    }

    fn number(&mut self, row: usize, value: Option<&[u8]>) -> u32 {
        let Some(value) = value else {
            let null = self.null.unwrap_or_else(|| self.push(row, &[]));
            return *self.null.insert(null);
        };
        let hash = self.hasher.hash_one(value);
        if let Some(&number) =
            self.numbers.find(hash, |&number| stored(&self.bytes, &self.ends, number) == value)
        {
            return number;
        }
        let number = self.push(row, value);
        let rehash = |&number: &u32| self.hasher.hash_one(stored(&self.bytes, &self.ends, number));
        self.numbers.insert_unique(hash, number, rehash);
        number
    }

    fn push(&mut self, row: usize, value: &[u8]) -> u32 {
        self.bytes.extend_from_slice(value);
        self.ends.push(self.bytes.len());
        self.firsts.push(Span { source: self.sources.len(), start: row, len: 1 });
        self.firsts.len() as u32 - 1
    }

    /// The value that each number stands for; `None` if there are none.
    pub fn values(&self) -> Result<Option<ArrayRef>> {
        match &self.sources[..] {
            [] => Ok(None),
            [only] if only.len() == self.firsts.len() => Ok(Some(Arc::clone(only))),
            sources => {
                let sources: Vec<&dyn Array> = sources.iter().map(AsRef::as_ref).collect();
                let (mover, buffer) = (Mover::new(&sources)?, &mut ColumnBuffer::default());
                mover.concat(&sources, &self.firsts, Copying::NOTHING, buffer).map(Some)
            }
        }
    }
}

fn stored<'a>(bytes: &'a [u8], ends: &[usize], number: u32) -> &'a [u8] {
    &bytes[number.checked_sub(1).map_or(0, |last| ends[last as usize])..ends[number as usize]]
}

#[cfg(operator)]
pub(crate) use arriving::Interner;

#[cfg(operator)]
mod arriving {
    use arrow::array::{AsArray, DictionaryArray, downcast_dictionary_array};
    use arrow::datatypes::{ArrowDictionaryKeyType, ArrowNativeType};

    use super::*;
    use crate::payload::dictionary::addresses;
    use crate::payload::owned_bytes;

    /// Larger dictionaries are left as they come: the copy that finds their values would count.
    const MAX_INTERNED_BYTES: usize = 1 << 20;

    /// The shared dictionary starts afresh once it is this many times the size of an arriving one.
    const MAX_GROWTH: usize = 4;

    /// Gives the batches of one column one dictionary as they arrive, for as long as their values
    /// keep coming back. Each is then held once, and compared on the task that reads the input.
    #[derive(Default)]
    pub(crate) struct Interner {
        numbering: Numbering,
        values: Option<ArrayRef>,
        /// The last dictionary that was looked up, and its numbers.
        last: Option<(ArrayRef, Vec<u32>)>,
        /// How often it has started afresh since a dictionary was last shared.
        misses: usize,
    }

    impl Interner {
        /// `array`, with the shared dictionary if it has one of its own.
        pub fn intern(&mut self, array: &ArrayRef) -> Result<ArrayRef> {
            let Some(own) = array.as_any_dictionary_opt().map(|array| array.values()) else {
                return Ok(Arc::clone(array));
            };
            let shared = self.values.get_or_insert_with(|| Arc::clone(own));
            if same_array(shared, own) || own.is_empty() {
                return Ok(Arc::clone(array));
            }
            if !self.last.as_ref().is_some_and(|(last, _)| same_array(last, own)) {
                let too_large =
                    |values: &ArrayRef| owned_bytes(values, 0..values.len()) > MAX_INTERNED_BYTES;
                let index_type = array.as_any_dictionary().keys().data_type();
                // Each value that is added copies the others, so most must be there already.
                let (most, misses) =
                    (shared.len() + array.len().max(own.len()) / 2, self.misses + 1);
                // Where values do not come back, it looks ever less often.
                if !misses.is_power_of_two()
                    || shared.len() > MAX_GROWTH * own.len().max(array.len())
                    || too_large(shared)
                    || too_large(own)
                    || !self.look_up(own, |len| len <= most && addresses(index_type, len))?
                {
                    *self = Self { values: Some(Arc::clone(own)), misses, ..Self::default() };
                    return Ok(Arc::clone(array));
                }
                self.misses = 0;
            }
            let (Some(values), Some((_, numbers))) = (&self.values, &self.last) else {
                return Ok(Arc::clone(array));
            };
            let array = array.as_ref();
            downcast_dictionary_array!(
                array => renumbered(array, numbers, values),
                _ => Ok(array.slice(0, array.len()))
            )
        }

        /// Numbers the values of `own`, unless the shared dictionary would no longer `fit`.
        fn look_up(&mut self, own: &ArrayRef, fits: impl Fn(usize) -> bool) -> Result<bool> {
            if let Some(first) = self.values.as_ref().filter(|_| self.last.is_none()) {
                self.numbering.add(first)?;
            }
            let (before, numbers) = (self.numbering.firsts.len(), self.numbering.add(own)?);
            if !fits(self.numbering.firsts.len()) {
                return Ok(false);
            }
            if self.last.is_none() || self.numbering.firsts.len() > before {
                self.values = self.numbering.values()?;
                // The arrays in which values first appeared are not kept alive.
                self.numbering.sources = self.values.iter().cloned().collect();
                for (start, first) in self.numbering.firsts.iter_mut().enumerate() {
                    *first = Span { source: 0, start, len: 1 };
                }
            }
            self.last = Some((Arc::clone(own), numbers));
            Ok(true)
        }
    }

    fn renumbered<K: ArrowDictionaryKeyType>(
        array: &DictionaryArray<K>,
        numbers: &[u32],
        values: &ArrayRef,
    ) -> Result<ArrayRef> {
        let number = |index: K::Native| numbers.get(index.as_usize()).map_or(0, |&number| number);
        let indices =
            array.keys().unary::<_, K>(|index| K::Native::usize_as(number(index) as usize));
        Ok(Arc::new(DictionaryArray::try_new(indices, Arc::clone(values))?))
    }
}

#[cfg(all(test, operator))]
mod tests {
    use arrow::array::{AsArray, DictionaryArray};
    use arrow::datatypes::Int32Type;

    use super::*;

    /// The values in all the dictionaries of 20 batches of 1,000 rows, once they are interned.
    fn held_values(distinct: usize) -> usize {
        let (mut interner, mut held) = (Interner::default(), Vec::<ArrayRef>::new());
        for batch in 0..20 {
            let words: Vec<_> =
                (0..1000).map(|row| ((batch * 1000 + row) % distinct).to_string()).collect();
            let array: DictionaryArray<Int32Type> = words.iter().map(String::as_str).collect();
            let interned = interner.intern(&(Arc::new(array) as ArrayRef)).unwrap();
            held.push(Arc::clone(interned.as_any_dictionary().values()));
        }
        held.dedup_by(|a, b| same_array(a, b));
        held.iter().map(|values| values.len()).sum()
    }

    #[test]
    fn values_are_held_once_whether_or_not_they_come_back() {
        assert_eq!(held_values(70), 70);
        assert_eq!(held_values(20_000), 20_000);
    }
}

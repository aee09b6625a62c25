//! Giving batches one dictionary as they arrive.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, DictionaryArray, downcast_dictionary_array};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{ArrowDictionaryKeyType, ArrowNativeType};

use super::dictionary::addresses;
use super::unite::{United, same_array, unite};
use super::{Result, owned_bytes};

/// Larger dictionaries are left as they come: their copy would count.
const MAX_INTERNED_BYTES: usize = 1 << 20;

/// The shared dictionary starts afresh once it is this many times the size of an arriving one.
const MAX_GROWTH: usize = 4;

/// Gives the batches of one column one dictionary as they arrive, for as long as their values
/// keep coming back. Each is then held once, and compared on the task that reads the input.
pub(crate) struct Interner {
    most_bytes: usize,
    values: Option<ArrayRef>,
    /// The last dictionary that was looked up, and its numbers.
    last: Option<(ArrayRef, ScalarBuffer<u32>)>,
    /// How often it has started afresh since a dictionary was last shared.
    misses: usize,
}

impl Interner {
    /// It holds about twice `most_bytes`, which no one is charged for.
    pub fn new(most_bytes: usize) -> Self {
        Self { most_bytes: most_bytes.min(MAX_INTERNED_BYTES), values: None, last: None, misses: 0 }
    }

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
            let most_bytes = self.most_bytes;
            let too_large = |values: &ArrayRef| owned_bytes(values, 0..values.len()) > most_bytes;
            let index_type = array.as_any_dictionary().keys().data_type();
            // Each value that is added copies the others, so most must be there already.
            let (most, misses) = (shared.len() + array.len().max(own.len()) / 2, self.misses + 1);
            // Where values do not come back, it looks ever less often.
            if !misses.is_power_of_two()
                || shared.len() > MAX_GROWTH * own.len().max(array.len())
                || too_large(shared)
                || too_large(own)
                || !self.look_up(own, |len| len <= most && addresses(index_type, len))
            {
                *self = Self { most_bytes, values: Some(Arc::clone(own)), last: None, misses };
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
    fn look_up(&mut self, own: &ArrayRef, fits: impl Fn(usize) -> bool) -> bool {
        let dictionaries: Vec<_> = self.values.iter().chain([own]).collect();
        let Ok(United { values, mut numbers }) = unite(&dictionaries, None) else { return false };
        if !values.as_ref().is_some_and(|values| fits(values.len())) {
            return false;
        }
        (self.values, self.last) =
            (values, numbers.pop().map(|numbers| (Arc::clone(own), numbers)));
        true
    }
}

fn renumbered<K: ArrowDictionaryKeyType>(
    array: &DictionaryArray<K>,
    numbers: &[u32],
    values: &ArrayRef,
) -> Result<ArrayRef> {
    let number = |index: K::Native| numbers.get(index.as_usize()).map_or(0, |&number| number);
    let indices = array.keys().unary::<_, K>(|index| K::Native::usize_as(number(index) as usize));
    Ok(Arc::new(DictionaryArray::try_new(indices, Arc::clone(values))?))
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::Int32Type;

    use super::*;

    /// The values in all the dictionaries of 20 batches of 1,000 rows, once they are interned.
    fn held_values(distinct: usize) -> usize {
        let (mut interner, mut held) = (Interner::new(usize::MAX), Vec::<ArrayRef>::new());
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

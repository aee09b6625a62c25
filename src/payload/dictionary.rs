//! Dictionaries, which may differ from source to source. Rows travel as indices into one for all.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanBufferBuilder, DictionaryArray, PrimitiveArray,
    downcast_integer, new_null_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowDictionaryKeyType, ArrowNativeType, DataType};
use arrow::error::ArrowError;
use foldhash::{HashMap, HashMapExt};

use super::unite::{United, same_array, starts, unite};
use super::{
    ColumnBuffer, Copying, Mover, Result, Selection, Span, identity, is_text, moved_bytes,
    value_bytes,
};

/// Dictionaries with up to this many values and bytes in all keep those that no row uses.
const MAX_UNPRUNED_VALUES: usize = 1 << 12;
const MAX_UNPRUNED_BYTES: usize = 128 << 10;

/// The dictionaries of all sources, as one.
pub(crate) struct Dictionaries {
    /// The distinct values; never none, since kernels look at the value under a null index too. They
    /// are one array, unless that could not hold them: then these are the sources' own, end to end.
    values: Vec<ArrayRef>,
    /// How many come before each of those arrays, and how many there are.
    starts: Vec<usize>,
    mover: Box<Mover>,
    /// For each source's dictionary, by its address, where each value is in `values`. One that is
    /// not here has them in the same places.
    numbers: HashMap<usize, ScalarBuffer<u32>>,
    /// Whether `values` is one array, all of which the index type can address.
    united: bool,
    renumbers: bool,
    kept: bool,
}

impl Dictionaries {
    pub(super) fn new(sources: &[&dyn Array]) -> Result<Self> {
        let first = sources[0].as_any_dictionary();
        let all = || sources.iter().map(|source| source.as_any_dictionary().values());
        let (own, mut numbers) = (first.values(), HashMap::new());
        let renumbers = own.is_empty() || !all().all(|other| same_array(other, own));
        let mut values = vec![Arc::clone(own)];
        if renumbers {
            let (distinct, places) = distinct(all());
            if distinct.len() > 1 || own.is_empty() {
                let each;
                (values, each) = numbered(&distinct, used_values(sources, &distinct, &places))?;
                numbers.extend(places.into_iter().map(|(at, place)| (at, each[place].clone())));
            }
            // The united values may be a source's own, which arrays made here must not be taken for.
            values[0] = values[0].slice(0, values[0].len());
        }
        let united = values.len() == 1
            && (numbers.is_empty() || addresses(first.keys().data_type(), values[0].len()));
        let mover = Box::new(Mover::new(&values.iter().map(AsRef::as_ref).collect::<Vec<_>>())?);
        let starts = starts(&values.iter().collect::<Vec<_>>());
        Ok(Self { values, starts, mover, numbers, united, renumbers, kept: false })
    }

    fn len(&self) -> usize {
        self.starts[self.values.len()]
    }

    /// Whether arrays refer to all values, and have no copy of just those that they use.
    fn is_whole(&self, copying: Copying) -> bool {
        self.united && (self.kept || self.len() <= copying.dictionaries_above)
    }

    /// About the bytes of values that are copied for each row.
    pub(super) fn copied_bytes(&self, copying: Copying) -> usize {
        let bytes = self.values.iter().map(|values| moved_bytes(values, 0..values.len()));
        if self.is_whole(copying) { 0 } else { bytes.sum::<usize>() / self.len() }
    }

    pub(super) fn are_united(&self) -> bool {
        self.united
    }

    /// Whether some source has another dictionary than the result.
    pub(super) fn renumber(&self) -> bool {
        self.renumbers
    }

    #[cfg(operator)]
    pub(super) fn keep_shared(
        &mut self,
        rows: usize,
        keep: &mut dyn FnMut(&[arrow::buffer::Buffer]) -> bool,
    ) {
        let mut buffers = Vec::new();
        super::for_each_buffer(&self.values[0].to_data(), &mut |buffer| {
            buffers.push(buffer.clone())
        });
        self.kept = self.united && 2 * self.len() <= rows && keep(&buffers);
    }

    pub(super) fn gather(
        &self,
        sources: &[&dyn Array],
        selection: Selection<'_>,
        nulls: Vec<Option<NullBuffer>>,
        copying: Copying,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>> {
        macro_rules! with_index {
            ($index:ty) => {
                self.gather_typed::<$index>(sources, selection, nulls, copying, buffer)
            };
        }
        downcast_integer! {
            sources[0].as_any_dictionary().keys().data_type() => (with_index),
            other => Err(ArrowError::InvalidArgumentError(format!("{other} cannot index a dictionary"))),
        }
    }

    fn gather_typed<K: ArrowDictionaryKeyType<Native: bytemuck::Pod>>(
        &self,
        sources: &[&dyn Array],
        selection: Selection<'_>,
        nulls: Vec<Option<NullBuffer>>,
        copying: Copying,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>> {
        let arrays: Vec<&DictionaryArray<K>> =
            sources.iter().map(|source| source.as_dictionary()).collect();
        let numbers: Vec<Option<&ScalarBuffer<u32>>> =
            arrays.iter().map(|array| self.numbers.get(&address(array.values()))).collect();
        let whole = self.is_whole(copying);
        let array = |indices, nulls, values| {
            // SAFETY: each index that is not null was within its source's dictionary, and has been
            // given the place of that value in `values`.
            let array = unsafe {
                DictionaryArray::new_unchecked(PrimitiveArray::<K>::new(indices, nulls), values)
            };
            Arc::new(array) as ArrayRef
        };
        if whole && numbers.iter().all(Option::is_none) {
            let keys: Vec<&dyn Array> = arrays.iter().map(|array| array.keys() as _).collect();
            let cuts = buffer.gather(&value_bytes(&keys), size_of::<K::Native>(), selection);
            let cuts = cuts.into_iter().zip(nulls);
            return Ok(cuts
                .map(|(cut, nulls)| array(cut.into(), nulls, Arc::clone(&self.values[0])))
                .collect());
        }

        // An index under a null may be anything.
        let last = self.len() - 1;
        let describe = |span: Span, out: &mut Vec<u32>| {
            let indices = arrays[span.source].keys().values()[span.rows()].iter();
            match numbers[span.source] {
                Some(numbers) => {
                    out.extend(
                        indices
                            .map(|index| numbers.get(index.as_usize()).map_or(0, |&number| number)),
                    );
                }
                None => out.extend(indices.map(|index| index.as_usize().min(last) as u32)),
            }
        };
        let mut nulls = nulls.into_iter();
        let all_values: Vec<&dyn Array> = self.values.iter().map(AsRef::as_ref).collect();
        let arrays = selection.each_described(describe, |numbers| {
            let nulls = nulls.next().flatten();
            if whole {
                let indices = numbers.iter().map(|&number| K::Native::usize_as(number as usize));
                return Ok(array(indices.collect(), nulls, Arc::clone(&self.values[0])));
            }
            let (indices, used) = own_numbers::<K::Native>(numbers, nulls.as_ref())?;
            let span = |number: usize| {
                let source = self.starts.partition_point(|&start| start <= number) - 1;
                Span { source, start: number - self.starts[source], len: 1 }
            };
            let used: Vec<_> = used.into_iter().map(span).collect();
            let values = self.mover.concat(&all_values, &used, copying, buffer)?;
            Ok(array(indices.into(), nulls, values))
        });
        arrays.into_iter().collect()
    }
}

/// The `wanted` values of `dictionaries`, and for each of those where its own are among them.
fn numbered(
    dictionaries: &[&ArrayRef],
    wanted: Option<BooleanBuffer>,
) -> Result<(Vec<ArrayRef>, Vec<ScalarBuffer<u32>>)> {
    let starts = starts(dictionaries);
    u32::try_from(starts[dictionaries.len()])
        .map_err(|_| ArrowError::DictionaryKeyOverflowError)?;
    // It fails where one array cannot address them all, as with over 2 GB of text.
    let Ok(United { values, numbers }) = unite(dictionaries, wanted) else {
        let numbers = starts.windows(2).map(|at| (at[0] as u32..at[1] as u32).collect());
        return Ok((dictionaries.iter().copied().cloned().collect(), numbers.collect()));
    };
    let none = || new_null_array(dictionaries[0].data_type(), 1);
    Ok((vec![values.unwrap_or_else(none)], numbers))
}

/// Each of `dictionaries` once, and by its address where it is among those. One that has come over
/// FFI, say, has a new address for each batch, and the same buffers. A copy of the first counts as it.
fn distinct<'a>(
    dictionaries: impl Iterator<Item = &'a ArrayRef>,
) -> (Vec<&'a ArrayRef>, HashMap<usize, usize>) {
    let (mut distinct, mut places) = (Vec::new(), HashMap::new());
    let mut by_buffer = HashMap::<_, (&ArrayRef, usize)>::new();
    for dictionary in dictionaries {
        places.entry(address(dictionary)).or_insert_with(|| {
            let buffer = dictionary.to_data().buffers().first().map(identity);
            if let Some(&(known, place)) = by_buffer.get(&buffer)
                && same_array(known, dictionary)
            {
                return place;
            }
            // Arrow cannot compare every other type.
            let is_plain = is_text(dictionary.data_type()) || dictionary.data_type().is_primitive();
            let is_copy = is_plain && distinct.first() == Some(&dictionary);
            let place = if is_copy { 0 } else { distinct.len() };
            distinct.extend((!is_copy).then_some(dictionary));
            by_buffer.insert(buffer, (dictionary, place));
            place
        });
    }
    (distinct, places)
}

/// Which values of `distinct` the rows of `sources` refer to, if most are sure to be unused. A range
/// of a merge or of a spill then costs by its rows, and not by the dictionaries that they came with.
fn used_values(
    sources: &[&dyn Array],
    distinct: &[&ArrayRef],
    places: &HashMap<usize, usize>,
) -> Option<BooleanBuffer> {
    let starts = starts(distinct);
    let (values, rows) =
        (starts[distinct.len()], sources.iter().map(|source| source.len()).sum::<usize>());
    let bytes = || distinct.iter().map(|all| moved_bytes(all, 0..all.len())).sum::<usize>();
    if values <= 2 * rows || values <= MAX_UNPRUNED_VALUES && bytes() <= MAX_UNPRUNED_BYTES {
        return None;
    }
    let mut used = BooleanBufferBuilder::new(values);
    used.append_n(values, false);
    let arrays = sources.iter().map(|source| source.as_any_dictionary());
    for array in arrays.filter(|array| !array.values().is_empty()) {
        let start = starts[places[&address(array.values())]];
        array.normalized_keys().into_iter().for_each(|index| used.set_bit(start + index, true));
    }
    Some(used.finish())
}

/// Indices into just the values that `numbers` use, and the numbers of those: at least one.
fn own_numbers<I: ArrowNativeType>(
    numbers: &[u32],
    nulls: Option<&NullBuffer>,
) -> Result<(Vec<I>, Vec<usize>)> {
    let (mut places, mut used) = (HashMap::new(), Vec::new());
    let mut index = |(row, &number): (usize, &u32)| {
        if nulls.is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(I::default());
        }
        let place = *places.entry(number).or_insert_with(|| {
            used.push(number as usize);
            used.len() - 1
        });
        I::from_usize(place).ok_or(ArrowError::DictionaryKeyOverflowError)
    };
    let indices = numbers.iter().enumerate().map(&mut index).collect::<Result<_>>()?;
    if used.is_empty() {
        used.push(0);
    }
    Ok((indices, used))
}

fn address(array: &ArrayRef) -> usize {
    Arc::as_ptr(array).cast::<u8>() as usize
}

/// Whether indices of `index_type` reach `len` values.
pub(super) fn addresses(index_type: &DataType, len: usize) -> bool {
    let bits =
        8 * index_type.primitive_width().unwrap_or(0) - usize::from(index_type.is_signed_integer());
    len as u128 <= 1 << bits
}

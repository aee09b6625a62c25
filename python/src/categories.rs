//! Dictionaries whose values, and their order, mean something: the categories of pandas.
//!
//! The operator may drop and renumber a dictionary's values. An ordered one sorts by its values'
//! places, so only its indices go through the sort. Any other goes through whole, and if all
//! batches had the same one, the result is given that again.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{
    AnyDictionaryArray, Array, ArrayData, ArrayRef, AsArray, RecordBatch, StructArray, UInt64Array,
    make_array, new_empty_array,
};
use arrow::compute::{CastOptions, cast_with_options, concat, take};
use arrow::datatypes::{DataType, SchemaRef};
use arrow::row::{RowConverter, SortField};

use crate::capsules::schema_of;
use crate::errors::{Fault, Result};
use crate::keys::Key;
use crate::schemas::Described;

/// A larger unordered dictionary only saves space, and to index it would outgrow a memory limit.
const MOST_UNORDERED_VALUES: usize = 1 << 20;

pub struct Categories {
    pub outer: SchemaRef,
    /// The same, with indices for each ordered dictionary.
    pub inner: SchemaRef,
    dictionaries: Vec<Dictionary>,
}

impl Categories {
    pub fn new(mut table: Described, keys: &[Key]) -> Result<Self> {
        let (outer, mut dictionaries) = (schema_of(&table)?, Vec::new());
        for (position, column) in table.children.iter_mut().enumerate() {
            find(column, &[position], &column.name(), keys, &mut dictionaries)?;
        }
        Ok(Self { outer, inner: schema_of(&table)?, dictionaries })
    }

    pub fn strip(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        convert(batch, &self.inner, &mut self.dictionaries, Dictionary::strip)
    }

    /// To be called between the last `strip` and the first `restore`.
    pub fn settle(&mut self) -> Result<()> {
        self.dictionaries.iter_mut().try_for_each(Dictionary::settle)
    }

    /// What carries the categories of a result that has no rows, if it has any.
    pub fn without_rows(&self) -> Option<RecordBatch> {
        let has_values = self.dictionaries.iter().any(|dictionary| !dictionary.values.is_empty());
        has_values.then(|| RecordBatch::new_empty(Arc::clone(&self.inner)))
    }

    pub fn restore(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        convert(batch, &self.outer, &mut self.dictionaries, Dictionary::restore)
    }
}

/// Adds the dictionaries within `field` to `found`, and leaves it the indices of the ordered ones.
fn find(
    field: &mut Described,
    path: &[usize],
    column: &str,
    keys: &[Key],
    found: &mut Vec<Dictionary>,
) -> Result<()> {
    if let Some(values) = &field.dictionary {
        let is_key =
            keys.iter().any(|key| path[0] == key.column && path[1..].starts_with(&key.fields));
        found.push(Dictionary {
            path: path.to_vec(),
            column: column.into(),
            kind: if field.is_ordered() { Kind::Ordered { is_key } } else { Kind::Shared },
            values: new_empty_array(&values.data_type()?),
            index: None,
            last: None,
            steps: BTreeSet::new(),
            ranks: None,
        });
        if field.is_ordered() {
            field.dictionary = None;
        }
    }
    field.children.iter_mut().enumerate().try_for_each(|(position, child)| {
        find(child, &[path, &[position]].concat(), column, keys, found)
    })
}

/// `batch` as one of `schema`, after `change` has had the array of each of `dictionaries`.
fn convert(
    batch: RecordBatch,
    schema: &SchemaRef,
    dictionaries: &mut [Dictionary],
    change: Change,
) -> Result<RecordBatch> {
    if dictionaries.is_empty() {
        return Ok(batch);
    }
    let model = ArrayData::new_empty(&DataType::Struct(schema.fields().clone()));
    let rows = changed(StructArray::from(batch).into_data(), &model, 0, dictionaries, change)?;
    Ok(RecordBatch::try_new(Arc::clone(schema), StructArray::from(rows).into_parts().1)?)
}

type Change = fn(&mut Dictionary, ArrayRef) -> Result<ArrayData>;

/// `data` is `level` steps down the paths of all of `dictionaries`, and gets the type of `model`.
fn changed(
    data: ArrayData,
    model: &ArrayData,
    level: usize,
    dictionaries: &mut [Dictionary],
    change: Change,
) -> Result<ArrayData> {
    if let [only] = dictionaries
        && only.path.len() == level
    {
        return change(only, make_array(data));
    }
    let mut children = data.child_data().to_vec();
    for within in dictionaries.chunk_by_mut(|one, next| one.path[level] == next.path[level]) {
        let at = within[0].path[level];
        children[at] =
            changed(children[at].clone(), &model.child_data()[at], level + 1, within, change)?;
    }
    let builder = data.into_builder().data_type(model.data_type().clone()).child_data(children);
    // SAFETY: only children have changed, each to one as long, of the type that `model` has for it.
    Ok(unsafe { builder.build_unchecked() })
}

#[derive(PartialEq)]
enum Kind {
    Ordered {
        is_key: bool,
    },
    /// Unordered, and so far the same in every batch.
    Shared,
    /// Unordered, and left to the operator.
    Varied,
}

struct Dictionary {
    /// The positions of the children that lead to it.
    path: Vec<usize>,
    column: String,
    kind: Kind,
    /// The first batch's, and after them those that later ones brought.
    values: ArrayRef,
    /// The place of each of `values`, once that is needed.
    index: Option<HashMap<Box<[u8]>, u64>>,
    /// The last other values that were looked up, and their places.
    last: Option<(ArrayRef, UInt64Array)>,
    /// The places of each two values that are neighbours in some ordered dictionary.
    steps: BTreeSet<(u64, u64)>,
    /// Where each of `values` has gone, if they were not in the order of all of `steps`.
    ranks: Option<UInt64Array>,
}

impl Dictionary {
    fn strip(&mut self, array: ArrayRef) -> Result<ArrayData> {
        let dictionary = array.as_any_dictionary();
        let values = dictionary.values();
        if self.kind != Kind::Varied && self.values.is_empty() {
            self.values = Arc::clone(values);
        }
        if let Kind::Ordered { .. } = self.kind {
            // A null among the values is a null of the column.
            let indices = self.indices(dictionary)?.into_builder();
            return Ok(indices.nulls(array.logical_nulls()).build()?);
        }
        if self.kind == Kind::Shared
            && (values.len() > MOST_UNORDERED_VALUES
                || !(values.is_empty() || adopt(&mut self.values, values)))
        {
            (self.kind, self.values) = (Kind::Varied, new_empty_array(values.data_type()));
        }
        Ok(array.to_data())
    }

    fn restore(&mut self, array: ArrayRef) -> Result<ArrayData> {
        let indices = match (&self.kind, &self.ranks) {
            (Kind::Varied, _) => return Ok(array.to_data()),
            (Kind::Shared, _) => self.indices(array.as_any_dictionary())?,
            (Kind::Ordered { .. }, Some(ranks)) => self.renumbered(&array, ranks)?,
            (Kind::Ordered { .. }, None) => array.to_data(),
        };
        let types = [indices.data_type(), self.values.data_type()].map(|of| Box::new(of.clone()));
        let [index, value] = types;
        let builder = indices.into_builder().data_type(DataType::Dictionary(index, value));
        Ok(builder.child_data(vec![self.values.to_data()]).build()?)
    }

    /// The places of the rows' values among `self.values`.
    fn indices(&mut self, array: &dyn AnyDictionaryArray) -> Result<ArrayData> {
        let values = array.values();
        let places = self
            .last
            .as_mut()
            .and_then(|(last, places)| adopt(last, values).then(|| places.clone()));
        let places = match places {
            Some(places) => places,
            None if values.is_empty() || adopt(&mut self.values, values) => {
                return Ok(array.keys().to_data());
            }
            None => self.places(values)?,
        };
        self.last = Some((Arc::clone(values), places.clone()));
        self.renumbered(array.keys(), &places)
    }

    fn renumbered(&self, indices: &dyn Array, places: &UInt64Array) -> Result<ArrayData> {
        let exact = CastOptions { safe: false, ..CastOptions::default() };
        let index = indices.data_type();
        let indices = cast_with_options(&take(places, indices, None)?, index, &exact);
        Ok(indices
            .map_err(|_| self.fault(&format!("are too many for indices of {index}")))?
            .to_data())
    }

    /// Where each of `values` is among `self.values`. An ordered dictionary gains those that are new.
    fn places(&mut self, values: &ArrayRef) -> Result<UInt64Array> {
        let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
        let rows = |values: &ArrayRef| converter.convert_columns(std::slice::from_ref(values));
        let (known, is_first) = (self.values.len() as u64, self.index.is_none());
        let index = self.index.get_or_insert_default();
        if is_first {
            for (value, place) in rows(&self.values)?.iter().zip(0..) {
                index.entry(value.data().into()).or_insert(place);
            }
        }
        let rows = rows(values)?;
        if self.kind == Kind::Shared {
            // The operator may add a null of its own.
            return Ok(rows.iter().map(|value| index.get(value.data()).copied()).collect());
        }
        if is_first {
            let places: BTreeSet<u64> = index.values().copied().collect();
            self.steps.extend(places.iter().copied().zip(places.iter().copied().skip(1)));
        }
        let (mut places, mut added) = (Vec::new(), Vec::new());
        for (value, row) in rows.iter().zip(0_u64..) {
            places.push(*index.entry(value.data().into()).or_insert_with(|| {
                added.push(row);
                known + added.len() as u64 - 1
            }));
        }
        self.values = concat(&[&self.values, &take(values, &UInt64Array::from(added), None)?])?;
        let mut seen = HashSet::new();
        let distinct: Vec<u64> =
            places.iter().copied().filter(|&place| seen.insert(place)).collect();
        // The rows that are in the sort already have their ranks.
        if self.kind == (Kind::Ordered { is_key: true }) && !distinct.is_sorted() {
            return Err(self.fault(
                "differ between batches, and not only by new ones at the end; give all batches the same",
            ));
        }
        self.steps.extend(distinct.windows(2).map(|pair| (pair[0], pair[1])));
        Ok(places.into())
    }

    /// Puts the values in an order that every batch agrees with, and otherwise as they came.
    fn settle(&mut self) -> Result<()> {
        self.last = None;
        if self.steps.iter().all(|(before, after)| before < after) {
            return Ok(());
        }
        let count = self.values.len();
        let mut waits = vec![0_usize; count];
        self.steps.iter().for_each(|step| waits[step.1 as usize] += 1);
        let mut ready: BinaryHeap<_> =
            (0..count as u64).filter(|&place| waits[place as usize] == 0).map(Reverse).collect();
        let (mut order, mut ranks) = (Vec::new(), vec![0; count]);
        while let Some(Reverse(place)) = ready.pop() {
            ranks[place as usize] = order.len() as u64;
            order.push(place);
            for &(_, after) in self.steps.range((place, 0)..(place + 1, 0)) {
                waits[after as usize] -= 1;
                ready.extend((waits[after as usize] == 0).then_some(Reverse(after)));
            }
        }
        if order.len() < count {
            return Err(self.fault("are in opposite orders in different batches"));
        }
        self.values = take(&self.values, &UInt64Array::from(order), None)?;
        self.ranks = Some(ranks.into());
        Ok(())
    }

    fn fault(&self, what: &str) -> Fault {
        Fault::value(format!("the ordered categories of {:?} {what}", self.column))
    }
}

/// Whether `other` equals `known`. If so it takes its place, so that the next look is at addresses.
fn adopt(known: &mut ArrayRef, other: &ArrayRef) -> bool {
    let data = [known.to_data(), other.to_data()];
    let is_equal = data[0].ptr_eq(&data[1]) || data[0] == data[1];
    if is_equal {
        *known = Arc::clone(other);
    }
    is_equal
}

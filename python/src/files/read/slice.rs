//! Some rows of an IPC message, read without the others. Arrow's own reader takes a whole batch, and
//! writers often put a whole table in one.
//!
//! Every kind of list comes out as a plain one, text as views, and dictionaries and runs as their values.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, ByteView, LargeBinaryArray, ListArray,
    NullArray, StructArray, UInt64Array, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::{TakeOptions, take};
use arrow::datatypes::{DataType, Field, FieldRef};

use super::body::{Body, Region};
use super::conform::cast;
use crate::errors::Attempt;

pub type Dictionaries = HashMap<i64, ArrayRef>;

const DAMAGED: &str = "a batch is damaged";
const INLINE_BYTES: usize = 12;

#[expect(deprecated, reason = "nothing else ties a dictionary's message to its column")]
pub fn dictionary_id(field: &Field) -> Option<i64> {
    field.dict_id()
}

/// It passes through a body's arrays in their order.
pub struct Slicer<'a> {
    nodes: &'a [arrow::ipc::FieldNode],
    buffers: &'a [Region],
    data_buffers: &'a [i64],
    dictionaries: &'a Dictionaries,
    /// The bytes that it may yet read. It fails when they run out, and this is then `None`.
    pub allowance: Option<usize>,
}

impl<'a> Slicer<'a> {
    pub fn new(body: &'a Body, dictionaries: &'a Dictionaries, allowance: usize) -> Self {
        let Body { nodes, buffers, data_buffers } = body;
        Self { nodes, buffers, data_buffers, dictionaries, allowance: Some(allowance) }
    }

    pub fn array(&mut self, field: &Field, rows: Range<usize>) -> Attempt<ArrayRef> {
        let node = self.nodes.split_off_first().ok_or(DAMAGED)?;
        if rows.start > rows.end || rows.end > usize::try_from(node.length())? {
            return Err(DAMAGED.into());
        }
        let nulls = match field.data_type() {
            DataType::Null => return Ok(Arc::new(NullArray::new(rows.len()))),
            DataType::RunEndEncoded(ends, values) => return self.runs(ends, values, rows),
            _ if node.null_count() == 0 => self.buffer().map(|_| None)?,
            _ => Some(NullBuffer::new(self.bits(&rows)?)),
        };
        Ok(match field.data_type() {
            DataType::Boolean => Arc::new(BooleanArray::new(self.bits(&rows)?, nulls)),
            DataType::Utf8 | DataType::Binary => viewed(self.bytes(&rows, 4, nulls)?, field)?,
            DataType::LargeUtf8 | DataType::LargeBinary => {
                viewed(self.bytes(&rows, 8, nulls)?, field)?
            }
            DataType::Utf8View | DataType::BinaryView => viewed(self.views(&rows, nulls)?, field)?,
            DataType::Struct(fields) => {
                let columns = fields.iter().map(|field| self.array(field, rows.clone()));
                let columns = columns.collect::<Attempt<Vec<_>>>()?;
                let fields = fields
                    .iter()
                    .zip(&columns)
                    .map(|(field, column)| holding(field.name(), column));
                Arc::new(StructArray::try_new(fields.collect(), columns, nulls)?)
            }
            DataType::List(item) | DataType::LargeList(item) | DataType::Map(item, _) => {
                let is_large = matches!(field.data_type(), DataType::LargeList(_));
                let offsets = self.offsets(&rows, if is_large { 8 } else { 4 })?;
                let lists = offsets.windows(2).map(|ends| ends[0]..ends[1]).collect();
                let is_map = matches!(field.data_type(), DataType::Map(..));
                let item = if is_map { as_pair(item) } else { Arc::clone(item) };
                self.lists(&item, lists, nulls)?
            }
            DataType::ListView(item) | DataType::LargeListView(item) => {
                let width = if matches!(field.data_type(), DataType::ListView(_)) { 4 } else { 8 };
                let (starts, lengths) = (self.buffer()?, self.buffer()?);
                let (starts, lengths) =
                    (self.integers(starts, &rows, width)?, self.integers(lengths, &rows, width)?);
                let lists = starts
                    .iter()
                    .zip(lengths)
                    .map(|(&start, length)| start..start.saturating_add(length));
                self.lists(item, lists.collect(), nulls)?
            }
            DataType::FixedSizeList(item, length) => {
                let length = usize::try_from(*length)?;
                self.lists(item, rows.map(|row| row * length..(row + 1) * length).collect(), nulls)?
            }
            DataType::Dictionary(key, _) => {
                let keys = self.fixed(key, &rows, nulls)?;
                match dictionary_id(field).and_then(|id| self.dictionaries.get(&id)) {
                    Some(values) if !values.is_empty() => {
                        take(values, &keys, Some(TakeOptions { check_bounds: true }))?
                    }
                    _ if keys.null_count() == keys.len() => Arc::new(NullArray::new(keys.len())),
                    _ => return Err("a dictionary is missing".into()),
                }
            }
            other => self.fixed(other, &rows, nulls)?,
        })
    }

    fn buffer(&mut self) -> Attempt<&'a Region> {
        Ok(self.buffers.split_off_first().ok_or(DAMAGED)?)
    }

    fn spend(&mut self, bytes: usize) -> Attempt<()> {
        self.allowance = self.allowance.and_then(|left| left.checked_sub(bytes));
        Ok(self.allowance.map(drop).ok_or("the slice is too large")?)
    }

    /// The `items` of `region`, each of `width` bytes.
    fn read(&mut self, region: &Region, items: &Range<usize>, width: usize) -> Attempt<Buffer> {
        if items.is_empty() {
            return Ok(MutableBuffer::new(0).into());
        }
        items.end.checked_mul(width).filter(|&end| end <= region.len()).ok_or(DAMAGED)?;
        self.spend(items.len() * width)?;
        let mut bytes = MutableBuffer::from_len_zeroed(items.len() * width);
        region.read(items.start * width, &mut bytes)?;
        Ok(bytes.into())
    }

    fn bits(&mut self, rows: &Range<usize>) -> Attempt<BooleanBuffer> {
        let region = self.buffer()?;
        let bytes = self.read(region, &(rows.start / 8..rows.end.div_ceil(8)), 1)?;
        Ok(BooleanBuffer::new(bytes, rows.start % 8, rows.len()))
    }

    fn fixed(
        &mut self,
        data_type: &DataType,
        rows: &Range<usize>,
        nulls: Option<NullBuffer>,
    ) -> Attempt<ArrayRef> {
        let width = match *data_type {
            DataType::FixedSizeBinary(width) => width.try_into()?,
            _ => data_type.primitive_width().ok_or(DAMAGED)?,
        };
        let region = self.buffer()?;
        let data = ArrayData::builder(data_type.clone()).len(rows.len()).nulls(nulls);
        Ok(make_array(data.add_buffer(self.read(region, rows, width)?).build()?))
    }

    /// Negative ones come out too large for any range.
    fn integers(
        &mut self,
        region: &Region,
        items: &Range<usize>,
        width: usize,
    ) -> Attempt<Vec<usize>> {
        let bytes = self.read(region, items, width)?;
        Ok(match width {
            2 => bytes.typed_data::<i16>().iter().map(|&value| value as usize).collect(),
            4 => bytes.typed_data::<i32>().iter().map(|&value| value as usize).collect(),
            _ => bytes.typed_data::<i64>().iter().map(|&value| value as usize).collect(),
        })
    }

    fn offsets(&mut self, rows: &Range<usize>, width: usize) -> Attempt<Vec<usize>> {
        let region = self.buffer()?;
        let offsets = if rows.is_empty() {
            vec![0]
        } else {
            self.integers(region, &(rows.start..rows.end + 1), width)?
        };
        Ok(Some(offsets).filter(|offsets| offsets.is_sorted()).ok_or(DAMAGED)?)
    }

    fn bytes(
        &mut self,
        rows: &Range<usize>,
        width: usize,
        nulls: Option<NullBuffer>,
    ) -> Attempt<LargeBinaryArray> {
        let (offsets, region) = (self.offsets(rows, width)?, self.buffer()?);
        let values = self.read(region, &(offsets[0]..offsets[rows.len()]), 1)?;
        let offsets = OffsetBuffer::from_lengths(offsets.windows(2).map(|ends| ends[1] - ends[0]));
        Ok(LargeBinaryArray::try_new(offsets, values, nulls)?)
    }

    fn views(
        &mut self,
        rows: &Range<usize>,
        nulls: Option<NullBuffer>,
    ) -> Attempt<LargeBinaryArray> {
        let (region, count) =
            (self.buffer()?, *self.data_buffers.split_off_first().ok_or(DAMAGED)?);
        let data = self.buffers.split_off(..usize::try_from(count)?).ok_or(DAMAGED)?;
        let views = ScalarBuffer::<u128>::from(self.read(region, rows, 16)?);
        let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        let views: Vec<_> =
            (0..).zip(&views).map(|(row, &view)| if is_valid(row) { view } else { 0 }).collect();
        let offsets =
            OffsetBuffer::<i64>::from_lengths(views.iter().map(|&view| view as u32 as usize));
        self.spend(offsets[views.len()] as usize)?;
        // Values that lie one after another are read at once, with the short ones put between them.
        let (mut values, mut run) = (Vec::new(), (0, 0..0, Vec::new()));
        for (row, &view) in views.iter().enumerate() {
            let ByteView { length, buffer_index, offset, .. } = view.into();
            let wanted = offset as usize..offset as usize + length as usize;
            if wanted.len() <= INLINE_BYTES {
                values.extend_from_slice(&view.to_le_bytes()[4..][..wanted.len()]);
                continue;
            }
            if run.0 != buffer_index || wanted.start < run.1.start || wanted.end > run.1.end {
                let long = views[row..].iter().map(|&view| ByteView::from(view));
                let mut end = wanted.start;
                for next in long.filter(|next| next.length as usize > INLINE_BYTES) {
                    if next.buffer_index != buffer_index || next.offset as usize != end {
                        break;
                    }
                    end += next.length as usize;
                }
                let region = data.get(buffer_index as usize).filter(|region| end <= region.len());
                let (region, mut bytes) = (region.ok_or(DAMAGED)?, vec![0; end - wanted.start]);
                region.read(wanted.start, &mut bytes)?;
                run = (buffer_index, wanted.start..end, bytes);
            }
            values.extend_from_slice(&run.2[wanted.start - run.1.start..][..wanted.len()]);
        }
        Ok(LargeBinaryArray::try_new(offsets, values.into(), nulls)?)
    }

    /// `lists` are ranges of the next array, which may overlap or leave gaps.
    fn lists(
        &mut self,
        item: &Field,
        mut lists: Vec<Range<usize>>,
        nulls: Option<NullBuffer>,
    ) -> Attempt<ArrayRef> {
        nulls
            .iter()
            .for_each(|nulls| (!nulls.inner()).set_indices().for_each(|row| lists[row] = 0..0));
        let filled: Vec<_> = lists.iter().filter(|list| !list.is_empty()).cloned().collect();
        let start = filled.iter().map(|list| list.start).min().unwrap_or(0);
        let end = filled.iter().map(|list| list.end).max().unwrap_or(0);
        let mut values = self.array(item, start..end)?;
        if filled.windows(2).any(|pair| pair[0].end != pair[1].start) {
            self.spend(filled.iter().map(|list| 8 * list.len()).sum())?;
            let items = filled.into_iter().flatten().map(|item| (item - start) as u64);
            values = take(&values, &UInt64Array::from_iter_values(items), None)?;
        }
        let offsets = OffsetBuffer::from_lengths(lists.iter().map(Range::len));
        Ok(Arc::new(ListArray::try_new(holding(item.name(), &values), offsets, values, nulls)?))
    }

    fn runs(&mut self, ends: &Field, values: &Field, rows: Range<usize>) -> Attempt<ArrayRef> {
        let count = usize::try_from(self.nodes.split_off_first().ok_or(DAMAGED)?.length())?;
        let (_, region) = (self.buffer()?, self.buffer()?);
        let width = ends.data_type().primitive_width().ok_or(DAMAGED)?;
        let mut first = 0..count;
        while !first.is_empty() {
            let middle = first.start.midpoint(first.end);
            let is_before = self.integers(region, &(middle..middle + 1), width)?[0] <= rows.start;
            first = if is_before { middle + 1..first.end } else { first.start..middle };
        }
        let ends =
            self.integers(region, &(first.start..count.min(first.start + rows.len())), width)?;
        let runs: Vec<_> = rows.map(|row| ends.partition_point(|&end| end <= row) as u64).collect();
        let used = runs.last().map_or(0, |&last| last as usize + 1);
        let values = self.array(values, first.start..first.start + used)?;
        Ok(take(&values, &UInt64Array::from(runs), Some(TakeOptions { check_bounds: true }))?)
    }
}

fn holding(name: &str, array: &ArrayRef) -> FieldRef {
    Arc::new(Field::new(name, array.data_type().clone(), true))
}

/// A map's entries, under the names that Parquet gives them.
pub fn as_pair(entries: &FieldRef) -> FieldRef {
    let DataType::Struct(fields) = entries.data_type() else { return Arc::clone(entries) };
    let named = fields
        .iter()
        .zip(["key", "value"])
        .map(|(field, name)| Field::clone(field).with_name(name));
    Arc::new(Field::clone(entries).with_data_type(DataType::Struct(named.collect())))
}

fn viewed(bytes: LargeBinaryArray, field: &Field) -> Attempt<ArrayRef> {
    let views = cast(&(Arc::new(bytes) as _), &DataType::BinaryView)?;
    Ok(match field.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => {
            Arc::new(views.as_binary_view().clone().to_string_view()?)
        }
        _ => views,
    })
}

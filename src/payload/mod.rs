//! Moving rows of any Arrow type into a new order, a column at a time.
//!
//! The fold uses it to put a chunk in bin order, and the reconstruction to put a leaf in key order.
//! A type is a tree of a few kinds of buffer, and each kind has one mover:
//!
//! ```text
//! fixed       values of one width: copied end to end into cache, and permuted there
//! bits        booleans and validity: the same, a byte to a bit
//! views       as fixed; the text that they refer to stays where it is
//! dictionary  as fixed; all indices refer to one dictionary
//! ragged      text and lists behind offsets: each row's values are a span of the child
//! ```

mod bits;
mod dictionary;
mod fixed;
#[cfg(operator)]
mod interner;
mod nested;
mod ragged;
mod rows;
mod size;
mod text;
mod unite;
mod views;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, NullArray, StructArray};
use arrow::buffer::Buffer;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use dictionary::Dictionaries;
pub(crate) use fixed::{ColumnBuffer, fixed_array, for_each_span, value_bytes};
#[cfg(operator)]
pub(crate) use interner::Interner;
pub(crate) use nested::child_types;
pub(crate) use ragged::MAX_MOVED_TWICE_BYTES;
use ragged::{Offsets, text_parts};
pub(crate) use rows::{Batch, Rows, Selection, Span};
#[cfg(operator)]
pub(crate) use size::{Measure, for_each_buffer, for_each_dictionary, held_bytes};
pub(crate) use size::{moved_bytes, owned_bytes};
pub(crate) use text::{Text, is_text, prefetch_texts, read_texts};
#[cfg(operator)]
pub(crate) use unite::UNITING_BYTES;
use views::ViewBuffers;

type Result<T> = std::result::Result<T, ArrowError>;

/// Which of the values that rows only refer to are copied, so that the result pins no source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Copying {
    /// The text of views, if its average length is below this. With `None` the result even lists
    /// buffers that it does not use, which suits only arrays that go back to the same mover.
    pub text_below: Option<usize>,
    /// The values that are used of a dictionary, if it has more than this many.
    pub dictionaries_above: usize,
}

impl Copying {
    /// For the chunks of a histogram.
    pub const INTERNAL: Self = Self { text_below: None, dictionaries_above: usize::MAX };
    pub const NOTHING: Self = Self { text_below: Some(0), dictionaries_above: usize::MAX };
    #[cfg(operator)]
    pub const ALL: Self = Self { text_below: Some(usize::MAX), dictionaries_above: 0 };
}

/// Moves the rows of one column. It holds what its sources have in common.
pub(crate) enum Mover {
    Null,
    Bits,
    Fixed(usize),
    Views(ViewBuffers),
    Dictionary(Dictionaries),
    Text,
    /// Any kind of list, or a map.
    List(Box<Mover>),
    Struct(Vec<Mover>),
    Union(Vec<Mover>),
    Runs(Box<Mover>),
}

impl Mover {
    /// A mover for `sources`, of which there is at least one, and for what it makes of them.
    pub fn new(sources: &[&dyn Array]) -> Result<Self> {
        let child = |child: usize| Self::new(&nested::children(sources, child));
        let children = |count: usize| (0..count).map(child).collect::<Result<Vec<_>>>();
        use DataType::*;
        Ok(match sources[0].data_type() {
            Null => Self::Null,
            Boolean => Self::Bits,
            FixedSizeBinary(width) => Self::Fixed(*width as usize),
            Utf8View | BinaryView => Self::Views(ViewBuffers::new(sources)),
            Dictionary(..) => Self::Dictionary(Dictionaries::new(sources)?),
            Utf8 | LargeUtf8 | Binary | LargeBinary => Self::Text,
            List(_) | LargeList(_) | ListView(_) | LargeListView(_) | FixedSizeList(..)
            | Map(..) => Self::List(Box::new(child(0)?)),
            Struct(fields) => Self::Struct(children(fields.len())?),
            Union(fields, _) => Self::Union(children(fields.len())?),
            RunEndEncoded(..) => Self::Runs(Box::new(child(0)?)),
            other => Self::Fixed(other.primitive_width().ok_or_else(|| {
                ArrowError::NotYetImplemented(format!("sorting a column of {other}"))
            })?),
        })
    }

    /// Whether this mover or one below it passes `test`.
    fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self)
            || match self {
                Self::List(child) | Self::Runs(child) => child.any(test),
                Self::Struct(children) | Self::Union(children) => {
                    children.iter().any(|child| child.any(test))
                }
                _ => false,
            }
    }

    /// Whether rows differ in the bytes that moving them copies.
    pub fn is_ragged(&self) -> bool {
        self.any(&|mover| matches!(mover, Self::Text | Self::List(_)))
    }

    /// Whether it has views whose text is copied if that is asked for.
    pub fn copies_views(&self) -> bool {
        self.any(&|mover| matches!(mover, Self::Views(buffers) if buffers.may_copy()))
    }

    /// About the bytes of dictionaries' values that are copied for each row, or element of a list.
    pub fn copied_value_bytes(&self, copying: Copying) -> usize {
        match self {
            Self::Dictionary(dictionaries) => dictionaries.copied_bytes(copying),
            Self::List(child) | Self::Runs(child) => child.copied_value_bytes(copying),
            Self::Struct(children) | Self::Union(children) => {
                children.iter().map(|child| child.copied_value_bytes(copying)).sum()
            }
            _ => 0,
        }
    }

    /// Whether its arrays are unfit to go back to it: a few thousand rows may be more than one can
    /// address, or Arrow rebuilds their children, which then share nothing that can be recognised.
    pub fn moves_only_once(&self) -> bool {
        self.any(&|mover| match mover {
            Self::Dictionary(dictionaries) => !dictionaries.are_united(),
            other => matches!(other, Self::Runs(_) | Self::Union(_)),
        })
    }

    /// Whether a source is as good an output as a copy of it: it has the dictionary of all others.
    pub fn passes_sources(&self) -> bool {
        !self.any(&|mover| matches!(mover, Self::Dictionary(all) if all.renumber()))
    }

    /// Offers `keep` the buffers of each set of values that many of `rows` rows share. Those that it
    /// takes are never copied.
    #[cfg(operator)]
    pub fn keep_shared(&mut self, rows: usize, keep: &mut dyn FnMut(&[Buffer]) -> bool) {
        match self {
            Self::Views(buffers) => buffers.keep_shared(keep),
            Self::Dictionary(dictionaries) => dictionaries.keep_shared(rows, keep),
            Self::List(child) | Self::Runs(child) => child.keep_shared(rows, keep),
            Self::Struct(children) | Self::Union(children) => {
                children.iter_mut().for_each(|child| child.keep_shared(rows, keep));
            }
            _ => {}
        }
    }

    /// One array for each cut of `selection`.
    ///
    /// Fails if a cut holds more than the type can address: 32-bit offsets, narrow dictionary
    /// indices or run ends. Shorter cuts then succeed.
    pub fn gather(
        &self,
        sources: &[&dyn Array],
        selection: Selection<'_>,
        copying: Copying,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>> {
        let data_type = sources[0].data_type();
        let nulls = bits::gather_nulls(sources, selection, buffer);
        let lens = selection.cuts.iter().map(ExactSizeIterator::len);
        match self {
            Self::Null => Ok(lens.map(|len| Arc::new(NullArray::new(len)) as _).collect()),
            Self::Bits => {
                let bits: Vec<_> =
                    sources.iter().map(|source| Some(source.as_boolean().values())).collect();
                let values = bits::gather(&bits, selection, buffer).into_iter().zip(nulls);
                Ok(values
                    .map(|(bits, nulls)| Arc::new(BooleanArray::new(bits, nulls)) as _)
                    .collect())
            }
            Self::Fixed(width) => {
                let values = buffer.gather(&value_bytes(sources), *width, selection);
                (values.into_iter().zip(nulls).zip(lens))
                    .map(|((values, nulls), len)| fixed_array(data_type, values, nulls, len))
                    .collect()
            }
            Self::Views(buffers) => buffers.gather(sources, selection, nulls, copying, buffer),
            Self::Dictionary(all) => all.gather(sources, selection, nulls, copying, buffer),
            Self::Text => ragged::gather_text(sources, selection, nulls, buffer),
            Self::List(child) => {
                ragged::gather_lists(child, sources, selection, nulls, copying, buffer)
            }
            Self::Struct(children) => {
                let mut cuts = vec![Vec::new(); nulls.len()];
                for (field, child) in children.iter().enumerate() {
                    let sources = nested::children(sources, field);
                    let arrays = child.gather(&sources, selection, copying, buffer)?;
                    cuts.iter_mut().zip(arrays).for_each(|(cut, array)| cut.push(array));
                }
                let fields = sources[0].as_struct().fields();
                let array = |((arrays, nulls), len)| {
                    let array =
                        StructArray::try_new_with_length(fields.clone(), arrays, nulls, len);
                    Ok(Arc::new(array?) as _)
                };
                cuts.into_iter().zip(nulls).zip(lens).map(array).collect()
            }
            Self::Union(children) => selection
                .each_cut(|picks| nested::gather_union(children, sources, picks, copying, buffer)),
            Self::Runs(values) => selection
                .each_cut(|picks| nested::gather_runs(values, sources, picks, copying, buffer)),
        }
    }

    /// The rows of `spans`, end to end.
    pub fn concat(
        &self,
        sources: &[&dyn Array],
        spans: &[Span],
        copying: Copying,
        buffer: &mut ColumnBuffer,
    ) -> Result<ArrayRef> {
        let all = 0..spans.iter().map(|span| span.len).sum();
        let selection = Selection { spans, order: None, cuts: std::slice::from_ref(&all) };
        Ok(self.gather(sources, selection, copying, buffer)?.swap_remove(0))
    }
}

impl Rows<'_> {
    /// These rows as one batch: in `order`, or else as they are. There must be some.
    pub fn to_batch(&self, order: Option<&[u32]>, copying: Copying) -> Result<Batch> {
        self.gathered(order, copying, |_| ())
    }

    /// A copy that pins nothing, except for shared values that take at most `kept_bytes` a column.
    #[cfg(operator)]
    pub fn compacted(&self, order: Option<&[u32]>, kept_bytes: usize) -> Result<Batch> {
        let mut is_small =
            |buffers: &[Buffer]| buffers.iter().map(Buffer::capacity).sum::<usize>() <= kept_bytes;
        self.gathered(order, Copying::ALL, |mover| mover.keep_shared(usize::MAX, &mut is_small))
    }

    fn gathered(
        &self,
        order: Option<&[u32]>,
        copying: Copying,
        mut prepare: impl FnMut(&mut Mover),
    ) -> Result<Batch> {
        let all = 0..order.map_or(self.len, <[u32]>::len);
        let selection = Selection { spans: &self.spans, order, cuts: std::slice::from_ref(&all) };
        let mut buffer = ColumnBuffer::default();
        let mut column = |column: usize| {
            let sources = self.column(column);
            let mut mover = Mover::new(&sources)?;
            prepare(&mut mover);
            Ok(mover.gather(&sources, selection, copying, &mut buffer)?.swap_remove(0))
        };
        let columns = (0..self.batches[0].len()).map(&mut column).collect::<Result<_>>()?;
        Ok(Batch { columns, rows: all.end })
    }
}

impl Batch {
    /// Only `rows`, which ascend.
    pub fn take(&self, rows: &[u32], copying: Copying) -> Result<Self> {
        if rows.is_empty() {
            return Ok(Self { columns: Vec::new(), rows: 0 });
        }
        // A few rows are read where they are. For many, it is faster to load the whole column.
        if rows.len() > self.rows / 16 {
            return Rows::of([self]).to_batch(Some(rows), copying);
        }
        let mut picked = Rows::default();
        rows.iter().for_each(|&row| picked.push(&self.columns, row as usize..row as usize + 1));
        picked.to_batch(None, copying)
    }
}

/// What tells two buffers apart: where they start, and their length.
fn identity(buffer: &Buffer) -> (usize, usize) {
    (buffer.as_ptr() as usize, buffer.len())
}

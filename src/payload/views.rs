//! String and binary views. They travel as wide numbers, over one list of all their buffers.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, ByteView, MAX_INLINE_VIEW_LEN, StringViewArray,
};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use foldhash::{HashMap, HashMapExt};

use super::fixed::{BLOCK_BYTES, Blocks, PREFETCH_VALUES};
use super::{ColumnBuffer, Copying, Result, Selection, Span, identity};
use crate::kernels::simd;

/// Text this long on average is always looked up before it is copied: next to the copy, the look-up
/// is cheap.
const ALWAYS_SHARED_BYTES: usize = 128;

/// The views of an array of either type, and their buffers.
pub(crate) fn parts(array: &dyn Array) -> (&[u128], &[Buffer]) {
    match array.as_string_view_opt() {
        Some(array) => (array.views(), array.data_buffers()),
        None => (array.as_binary_view().views(), array.as_binary_view().data_buffers()),
    }
}

/// The buffers of all sources, each once.
pub(crate) struct ViewBuffers {
    all: Arc<[Buffer]>,
    /// For each source's list of buffers, by its address, the position of each in `all`.
    numbers: HashMap<usize, Arc<[u32]>>,
    /// Whether many views point at the same bytes, as after a join or a dictionary-encoded page.
    shared: bool,
    kept: bool,
}

impl ViewBuffers {
    pub(super) fn new(sources: &[&dyn Array]) -> Self {
        let (mut all, mut positions, mut numbers) = (Vec::new(), HashMap::new(), HashMap::new());
        let (mut last, mut referred): ((&[Buffer], Arc<[u32]>), usize) = Default::default();
        for (views, buffers) in sources.iter().map(|&source| parts(source)) {
            let probed = &views[..views.len().min(16)];
            referred += long_bytes(probed).saturating_mul(views.len()) / probed.len().max(1);
            if numbers.contains_key(&address(buffers)) {
                continue;
            }
            if !buffers.iter().map(identity).eq(last.0.iter().map(identity)) {
                let number = |buffer: &Buffer| {
                    *positions.entry(identity(buffer)).or_insert_with(|| {
                        all.push(buffer.clone());
                        all.len() as u32 - 1
                    })
                };
                last = (buffers, buffers.iter().map(number).collect());
            }
            numbers.insert(address(buffers), Arc::clone(&last.1));
        }
        let shared = referred > 2 * all.iter().map(Buffer::len).sum::<usize>();
        Self { all: all.into(), numbers, shared, kept: false }
    }

    pub(super) fn may_copy(&self) -> bool {
        !self.kept && !self.all.is_empty()
    }

    #[cfg(operator)]
    pub(super) fn keep_shared(&mut self, keep: &mut dyn FnMut(&[Buffer]) -> bool) {
        self.kept = self.shared && keep(&self.all);
    }

    pub(super) fn gather(
        &self,
        sources: &[&dyn Array],
        selection: Selection<'_>,
        nulls: Vec<Option<NullBuffer>>,
        copying: Copying,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>> {
        let parts: Vec<_> = sources.iter().map(|&source| parts(source)).collect();
        let bytes: Vec<&[u8]> =
            parts.iter().map(|(views, _)| bytemuck::cast_slice(views)).collect();
        let loaded: &mut [u128] =
            bytemuck::cast_slice_mut(buffer.load(&bytes, 16, selection.spans));
        let mut rest = &mut *loaded;
        for span in selection.spans {
            let (views, later) = rest.split_at_mut(span.len);
            let buffers = parts[span.source].1;
            if !buffers.is_empty() && address(buffers) != address(&self.all) {
                renumber(views, &self.numbers[&address(buffers)]);
            }
            rest = later;
        }
        let array = |(cut, nulls): (&Range<usize>, Option<NullBuffer>)| {
            let mut views = match selection.order {
                Some(order) => order[cut.clone()].iter().map(|&at| loaded[at as usize]).collect(),
                None => loaded[cut.clone()].to_vec(),
            };
            let buffers = self.buffers_for(&mut views, copying)?;
            // SAFETY: each view comes from a valid array of this type. It is either inline and
            // unchanged, or keeps its length and prefix and points at the same bytes in `buffers`.
            Ok(unsafe {
                match sources[0].data_type() {
                    DataType::Utf8View => {
                        Arc::new(StringViewArray::new_unchecked(views.into(), buffers, nulls)) as _
                    }
                    _ => {
                        Arc::new(BinaryViewArray::new_unchecked(views.into(), buffers, nulls)) as _
                    }
                }
            })
        };
        selection.cuts.iter().zip(nulls).map(array).collect()
    }

    /// The buffers for an array of `views`, which are changed to suit them.
    fn buffers_for(&self, views: &mut [u128], copying: Copying) -> Result<Arc<[Buffer]>> {
        let Some(text_below) = copying.text_below.filter(|_| !self.all.is_empty()) else {
            return Ok(Arc::clone(&self.all));
        };
        let referred = if text_below > 0 && !self.kept { long_bytes(views) } else { usize::MAX };
        match referred {
            0 => Ok(Arc::default()),
            _ if referred < text_below.saturating_mul(views.len()) => {
                Ok(Arc::new([self.copy_text(views, referred)?]))
            }
            _ => Ok(self.used_buffers(views)),
        }
    }

    /// Writers and memory pools take an array for all its buffers, so those that `views` do not use
    /// are left out. If they use most, one shared list saves counting a reference to each.
    fn used_buffers(&self, views: &mut [u128]) -> Arc<[Buffer]> {
        // The last mark is for inline views.
        let (mut numbers, inline) = (vec![0_u32; self.all.len() + 1], self.all.len());
        for &view in &*views {
            numbers[std::hint::select_unpredictable(is_long(view), number(view), inline)] = 1;
        }
        if 4 * numbers[..inline].iter().sum::<u32>() as usize >= 3 * inline {
            return Arc::clone(&self.all);
        }
        let mut used = Vec::new();
        for (number, buffer) in numbers.iter_mut().zip(&*self.all).filter(|(mark, _)| **mark == 1) {
            *number = used.len() as u32;
            used.push(buffer.clone());
        }
        renumber(views, &numbers);
        used.into()
    }

    /// Copies what `views` refer to, `referred` bytes in all, and points them at the copy.
    fn copy_text(&self, views: &mut [u128], referred: usize) -> Result<Buffer> {
        // Without a branch for each view: long and short ones come in no order.
        let (mut long, mut count) = (vec![0_u32; views.len()], 0);
        for (position, &view) in (0..).zip(&*views) {
            long[count] = position;
            count += usize::from(is_long(view));
        }
        let may_share = self.shared || referred / views.len() >= ALWAYS_SHARED_BYTES;
        let mut places = may_share.then(HashMap::new);
        let (mut texts, mut end, mut last) = (Vec::with_capacity(count), 0, (0, 0));
        for &position in &long[..count] {
            let (raw, view) = (views[position as usize], ByteView::from(views[position as usize]));
            // Repeats are often neighbours, and then need no look-up.
            let offset = match &mut places {
                _ if raw == last.0 => last.1,
                Some(places) => *places.entry(raw).or_insert(end),
                None => end,
            };
            if offset == end {
                let start = view.offset as usize;
                texts.push(Span {
                    source: view.buffer_index as usize,
                    start,
                    len: view.length as usize,
                });
                end += view.length as usize;
            }
            last = (raw, offset);
            views[position as usize] =
                view.with_buffer_index(0).with_offset(offset as u32).as_u128();
        }
        if end > i32::MAX as usize && texts.len() > 1 {
            return Err(ArrowError::OffsetOverflowError(end));
        }
        let onward = |text: &Span| &self.all[text.source][text.start..];
        let mut bytes = Blocks::new(end);
        for (step, text) in texts.iter().enumerate() {
            if let Some(ahead) = texts.get(step + PREFETCH_VALUES) {
                simd::prefetch_line(onward(ahead).as_ptr());
                simd::prefetch_line(onward(ahead).as_ptr().wrapping_add(BLOCK_BYTES - 1));
            }
            bytes.push(onward(text), text.len);
        }
        Ok(bytes.finish())
    }
}

fn address(buffers: &[Buffer]) -> usize {
    buffers.as_ptr() as usize
}

#[inline(always)]
fn is_long(view: u128) -> bool {
    view as u32 > MAX_INLINE_VIEW_LEN
}

/// The number of a long view's buffer.
#[inline(always)]
fn number(view: u128) -> usize {
    (view >> 64) as u32 as usize
}

/// Gives each long view's buffer its new number.
fn renumber(views: &mut [u128], numbers: &[u32]) {
    for view in views {
        let old = number(*view);
        let change = old as u32 ^ numbers[old.min(numbers.len() - 1)];
        *view ^= u128::from(std::hint::select_unpredictable(is_long(*view), change, 0)) << 64;
    }
}

/// The bytes that `views` refer to outside themselves, counting shared ones each time.
pub(super) fn long_bytes(views: &[u128]) -> usize {
    views.iter().map(|&view| if is_long(view) { view as u32 as usize } else { 0 }).sum()
}

//! Naming rows of many batches without moving them.

use std::borrow::Cow;
use std::ops::Range;

use arrow::array::{Array, ArrayRef};

/// Columns of one length. Their names and metadata are the caller's business.
#[derive(Clone, Debug)]
pub(crate) struct Batch {
    pub columns: Vec<ArrayRef>,
    pub rows: usize,
}

impl Batch {
    /// The first row that `passes`, given that all after it do too.
    #[cfg(operator)]
    pub fn first_row_where(&self, passes: impl Fn(usize) -> bool) -> usize {
        let (mut low, mut high) = (0, self.rows);
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if passes(middle) { (low, middle) } else { (middle + 1, high) };
        }
        low
    }

    #[cfg(operator)]
    pub fn bytes(&self, rows: usize, measure: super::Measure) -> usize {
        self.columns.iter().map(|column| measure(column, 0..rows)).sum()
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        if rows.len() == self.rows {
            return self.clone();
        }
        let slice = |column: &ArrayRef| column.slice(rows.start, rows.len());
        Self { columns: self.columns.iter().map(slice).collect(), rows: rows.len() }
    }
}

/// Consecutive rows of one source.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    pub source: usize,
    pub start: usize,
    pub len: usize,
}

impl Span {
    pub fn new(source: usize, rows: Range<usize>) -> Self {
        Self { source, start: rows.start, len: rows.len() }
    }

    #[inline(always)]
    pub fn rows(self) -> Range<usize> {
        self.start..self.start + self.len
    }
}

/// Spans of some batches, counted end to end.
#[derive(Default)]
pub(crate) struct Rows<'a> {
    pub batches: Vec<&'a [ArrayRef]>,
    pub spans: Vec<Span>,
    pub len: usize,
}

impl<'a> Rows<'a> {
    /// Every row of `batches`.
    pub fn of(batches: impl IntoIterator<Item = &'a Batch>) -> Self {
        let mut all = Self::default();
        batches.into_iter().for_each(|batch| all.push(&batch.columns, 0..batch.rows));
        all
    }

    #[inline]
    pub fn push(&mut self, columns: &'a [ArrayRef], rows: Range<usize>) {
        if rows.is_empty() {
            return;
        }
        if !self.batches.last().is_some_and(|&last| std::ptr::eq(last, columns)) {
            self.batches.push(columns);
        }
        self.len += rows.len();
        self.spans.push(Span::new(self.batches.len() - 1, rows));
    }

    /// The source that each span names, for one column.
    pub fn column(&self, column: usize) -> Vec<&'a dyn Array> {
        self.batches.iter().map(|columns| columns[column].as_ref()).collect()
    }

    /// Only the rows at `wanted`.
    pub fn narrow(&self, wanted: Range<usize>) -> Self {
        let mut narrowed = Self::default();
        for span in narrow(&self.spans, wanted).iter() {
            narrowed.push(self.batches[span.source], span.rows());
        }
        narrowed
    }
}

/// Rows to move, and the arrays to make of them.
#[derive(Clone, Copy)]
pub(crate) struct Selection<'a> {
    pub spans: &'a [Span],
    /// Positions in the spans, counted end to end; `None` for all of them as they are.
    pub order: Option<&'a [u32]>,
    /// One range of the new order for each array.
    pub cuts: &'a [Range<usize>],
}

impl Selection<'_> {
    pub(super) fn source_rows(self) -> usize {
        self.spans.iter().map(|span| span.len).sum()
    }

    /// Calls `make` with what `describe` says of each row of each cut, in the new order.
    pub(super) fn each_described<D: Copy, T>(
        self,
        describe: impl Fn(Span, &mut Vec<D>),
        mut make: impl FnMut(&[D]) -> T,
    ) -> Vec<T> {
        let mut arrived = Vec::with_capacity(self.source_rows());
        self.spans.iter().for_each(|&span| describe(span, &mut arrived));
        let mut taken = Vec::new();
        let cut = |cut: &Range<usize>| {
            let Some(order) = self.order else { return make(&arrived[cut.clone()]) };
            taken.clear();
            taken.extend(order[cut.clone()].iter().map(|&at| arrived[at as usize]));
            make(&taken)
        };
        self.cuts.iter().map(cut).collect()
    }

    /// Calls `make` with the source and the row of each row of each cut.
    pub(super) fn each_cut<T, E>(
        self,
        make: impl FnMut(&[(usize, usize)]) -> Result<T, E>,
    ) -> Result<Vec<T>, E> {
        let picks =
            |span: Span, out: &mut Vec<_>| out.extend(span.rows().map(|row| (span.source, row)));
        self.each_described(picks, make).into_iter().collect()
    }
}

/// The parts of `spans` at `wanted`, counting through them end to end.
pub(super) fn narrow(spans: &[Span], wanted: Range<usize>) -> Cow<'_, [Span]> {
    if wanted == (0..spans.iter().map(|span| span.len).sum()) {
        return Cow::Borrowed(spans);
    }
    let mut passed = 0;
    let part = |span: &Span| {
        let at = |position: usize| span.start + position.saturating_sub(passed).min(span.len);
        let rows = at(wanted.start)..at(wanted.end);
        passed += span.len;
        (!rows.is_empty()).then(|| Span::new(span.source, rows))
    };
    spans.iter().filter_map(part).collect()
}

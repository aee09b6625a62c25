//! Finishing one leaf, in cache: order its rows, and gather each column in that order.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, new_null_array};
use arrow::datatypes::UInt64Type;
use foldhash::{HashMap, HashMapExt};

use super::fold::Route;
use super::sorted::{Leaf, Store};
use super::{Output, Result, Scratch, Sorted};
use crate::histogram::LeafKeys;
use crate::keys::{Cursor, Reader};
use crate::payload::{
    Batch, ColumnBuffer, Rows, Selection, Span, fixed_array, moved_bytes, owned_bytes,
};

/// One of this many rows that lie apart tells the size of the others.
const SAMPLED_ROWS: usize = 16;

/// The keys of a leaf that entries held.
#[derive(Clone, Copy)]
enum Entries<'a> {
    Null,
    Same(u64),
    /// In arrival order, like the other columns, if the leaf has an order of its rows.
    Each(LeafKeys<'a, u64>),
}

/// The rows of a leaf, and their new order.
struct Opened<'a> {
    moved: &'a Rows<'a>,
    stayed: &'a Rows<'a>,
    order: Option<&'a [u32]>,
    entries: Entries<'a>,
}

impl Sorted {
    /// The first rows of `leaf` at `ranks` that fit in `room` bytes, and at least one. Their size is
    /// taken from `room`, which is left at zero if some did not fit.
    pub(super) fn finish_leaf(
        &self,
        leaf: &Leaf,
        ranks: Range<usize>,
        output: Output,
        room: &mut usize,
        scratch: &mut Scratch,
    ) -> Result<Vec<Batch>> {
        let mut wanted = ranks.start - leaf.ranks.start..ranks.end - leaf.ranks.start;
        let mut moved = self.rows_of(leaf);
        if leaf.at == Cursor::END {
            if let (Store::Batches(batches), false) = (&self.store, output.copies_all()) {
                return self.pass(&batches[leaf.parts.start], wanted, output, &mut scratch.column);
            }
            // It may be of any length, and no row's place depends on the others.
            (moved, wanted) = (moved.narrow(wanted.clone()), 0..wanted.len());
        }
        let stayed = self.origins(&moved);
        let Scratch { column, orderer, leaf: sorter, .. } = scratch;
        let ordered = output.ordered && leaf.at != Cursor::END;
        let (order, entries) = match (&self.store, self.shape.entry_column()) {
            (Store::Chunks { histogram, .. }, Some(_)) => match leaf.parts.clone() {
                bins if histogram.bins.is_null(bins.start) => (None, Entries::Null),
                bins if leaf.at == Cursor::END => (None, Entries::Same(histogram.bounds(bins).0)),
                bins if ordered && self.shape.is_keys_alone() => {
                    (None, Entries::Each(sorter.sort(histogram, bins)))
                }
                bins => {
                    let keys = &histogram.read(bins, 0, &mut sorter.unsorted)[..];
                    let order = ordered.then(|| orderer.order_words(keys)).flatten();
                    (order, Entries::Each(LeafKeys::Wide(keys)))
                }
            },
            _ if ordered => {
                let rows_of =
                    |column| if self.route(column) == Route::Stays { &stayed } else { &moved };
                (
                    orderer.order(&Reader::by_column(&self.shape.keys, rows_of), leaf.at),
                    Entries::Null,
                )
            }
            _ => (None, Entries::Null),
        };

        let opened = Opened { moved: &moved, stayed: &stayed, order, entries };
        let wanted = self.fitting(&opened, wanted, output, room);
        let wanted = self.fitting_values(wanted, output, room);
        let mut most_rows = output.batch_rows;
        loop {
            let cuts = cuts(
                wanted.clone(),
                output.first_rank.map_or(0, |first| first + ranks.start),
                output.batch_rows,
                most_rows,
            );
            match self.gather(&opened, &cuts, output, column) {
                // Some column cannot address that many rows.
                Err(_) if most_rows.min(wanted.len()) > 1 => {
                    most_rows = most_rows.min(wanted.len()) / 2
                }
                batches => return batches,
            }
        }
    }

    fn route(&self, column: usize) -> Route {
        match &self.store {
            Store::Batches(_) => Route::Moves,
            Store::Chunks { routes, .. } => routes[column],
        }
    }

    /// Where the rows of `leaf` are, equal keys in arrival order.
    fn rows_of(&self, leaf: &Leaf) -> Rows<'_> {
        match &self.store {
            Store::Batches(batches) => Rows::of(&batches[leaf.parts.clone()]),
            Store::Chunks { histogram, columns, .. } => {
                let mut rows = Rows::default();
                for (chunk, columns) in histogram.chunks().iter().zip(columns) {
                    rows.push(columns, chunk.rows(leaf.parts.clone()));
                }
                rows
            }
        }
    }

    /// The same rows in the columns that stayed where they came.
    fn origins(&self, moved: &Rows<'_>) -> Rows<'_> {
        let (mut rows, mut sources) = (Rows::default(), HashMap::new());
        let Store::Chunks { stayed, .. } = &self.store else { return rows };
        for span in moved.spans.iter().filter(|_| !stayed.is_empty()) {
            let origins =
                moved.batches[span.source][self.movers.len()].as_primitive::<UInt64Type>();
            for &origin in &origins.values()[span.rows()] {
                let source = *sources.entry(origin >> u32::BITS).or_insert_with(|| {
                    rows.batches.push(&stayed[(origin >> u32::BITS) as usize].columns);
                    rows.batches.len() - 1
                });
                rows.spans.push(Span { source, start: origin as u32 as usize, len: 1 });
            }
        }
        rows.len = rows.spans.len();
        rows
    }

    /// Rows of an input batch that is in order. Nothing is copied, but for a dictionary's indices.
    fn pass(
        &self,
        batch: &Batch,
        rows: Range<usize>,
        output: Output,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<Batch>> {
        let passed = |rows: Range<usize>| {
            let column = |(array, mover): (&ArrayRef, &crate::payload::Mover)| match mover
                .passes_sources()
            {
                true if rows.len() == batch.rows => Ok(ArrayRef::clone(array)),
                true => Ok(array.slice(rows.start, rows.len())),
                false => {
                    mover.concat(&[array], &[Span::new(0, rows.clone())], output.copying, buffer)
                }
            };
            let columns = batch.columns[..output.columns].iter().zip(&self.movers).map(column);
            Ok(Batch { columns: columns.collect::<Result<_>>()?, rows: rows.len() })
        };
        cuts(rows, 0, output.batch_rows, usize::MAX).into_iter().map(passed).collect()
    }

    /// The first of `wanted` that fit in `room`. Only what differs from row to row is counted.
    fn fitting(
        &self,
        opened: &Opened<'_>,
        wanted: Range<usize>,
        output: Output,
        room: &mut usize,
    ) -> Range<usize> {
        // Text that is copied because it is short takes little.
        let copies_all = output.copies_all();
        let uneven = (0..output.columns).filter(|&column| {
            self.movers[column].is_ragged() || copies_all && self.movers[column].copies_views()
        });
        let uneven: Vec<_> =
            uneven.map(|column| (column, opened.rows(self.route(column)))).collect();
        let bytes = |column: usize, rows: &Rows<'_>, source: usize, part: Range<usize>| {
            let size = if copies_all { owned_bytes } else { moved_bytes };
            size(&rows.batches[source][column], part)
        };
        // Rows that are looked up one by one are sampled first, since most leaves are far from full.
        let estimate = |&(column, rows): &(usize, &Rows<'_>)| {
            let sampled = rows.spans.iter().step_by(if rows.spans.len() == rows.len {
                SAMPLED_ROWS
            } else {
                1
            });
            let (sum, count) = sampled.fold((0, 0), |(sum, count), span| {
                (sum + bytes(column, rows, span.source, span.rows()), count + 1)
            });
            sum * rows.spans.len() / count
        };
        let estimated: usize = uneven.iter().map(estimate).sum();
        if estimated < *room / 4 * 3 {
            *room -= estimated;
            return wanted;
        }
        let of_column = |&(column, rows): &(usize, &Rows<'_>)| {
            rows.spans
                .iter()
                .map(|span| bytes(column, rows, span.source, span.rows()))
                .sum::<usize>()
        };
        let all_bytes: usize = uneven.iter().map(of_column).sum();
        if all_bytes < *room {
            *room -= all_bytes;
            return wanted;
        }
        let mut sizes = vec![0; opened.moved.len];
        for &(column, rows) in &uneven {
            let each = rows.spans.iter().flat_map(|span| span.rows().map(|row| (span.source, row)));
            for (size, (source, row)) in sizes.iter_mut().zip(each) {
                *size += bytes(column, rows, source, row..row + 1);
            }
        }
        let mut end = wanted.start;
        while end < wanted.end && *room > 0 {
            *room =
                room.saturating_sub(sizes[opened.order.map_or(end, |order| order[end] as usize)]);
            end += 1;
        }
        wanted.start..end
    }

    /// The first of `wanted` whose copies of dictionaries' values fit in a step. Rows on their way
    /// to or from disk were charged for those already.
    fn fitting_values(
        &self,
        wanted: Range<usize>,
        output: Output,
        room: &mut usize,
    ) -> Range<usize> {
        let movers = self.movers[..output.columns].iter().filter(|_| !output.copies_all());
        let row_bytes: usize = movers.map(|mover| mover.copied_value_bytes(output.copying)).sum();
        let most_rows =
            self.sizes.step_bytes.checked_div(row_bytes).map_or(usize::MAX, |rows| rows + 1);
        let rows = wanted.len().min(most_rows);
        *room = room.saturating_sub(rows * row_bytes);
        wanted.start..wanted.start + rows
    }

    fn gather(
        &self,
        opened: &Opened<'_>,
        cuts: &[Range<usize>],
        output: Output,
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<Batch>> {
        let empty = |cut: &Range<usize>| Batch {
            columns: Vec::with_capacity(output.columns),
            rows: cut.len(),
        };
        let mut batches: Vec<Batch> = cuts.iter().map(empty).collect();
        for (column, mover) in self.movers[..output.columns].iter().enumerate() {
            let arrays = match self.route(column) {
                Route::Entries => {
                    cuts.iter().map(|cut| self.key_array(opened, cut.clone())).collect()
                }
                route => {
                    let rows = opened.rows(route);
                    let selection = Selection { spans: &rows.spans, order: opened.order, cuts };
                    mover.gather(&rows.column(column), selection, output.copying, buffer)
                }
            };
            batches
                .iter_mut()
                .zip::<Vec<_>>(arrays?)
                .for_each(|(batch, array)| batch.columns.push(array));
        }
        Ok(batches)
    }

    fn key_array(&self, opened: &Opened<'_>, cut: Range<usize>) -> Result<ArrayRef> {
        let part = &self.shape.keys.parts[0];
        let (data_type, len) = (&self.shape.types[part.column], cut.len());
        let values = match (opened.entries, part.codec) {
            (Entries::Same(key), Some(codec)) => codec.decode(&vec![0_u8; len], key),
            (Entries::Each(LeafKeys::Wide(keys)), Some(codec)) => match opened.order {
                Some(order) => codec.decode(
                    &order[cut].iter().map(|&row| keys[row as usize]).collect::<Vec<_>>(),
                    0,
                ),
                None => codec.decode(&keys[cut], 0),
            },
            (Entries::Each(LeafKeys::Narrow(keys, low)), Some(codec)) => {
                codec.decode(&keys[cut], low)
            }
            _ => return Ok(new_null_array(data_type, len)),
        };
        fixed_array(data_type, values, None, len)
    }
}

impl Output {
    /// Whether nothing that it is made from may stay alive for its sake.
    fn copies_all(self) -> bool {
        self.copying.text_below == Some(usize::MAX)
    }
}

impl Opened<'_> {
    fn rows(&self, route: Route) -> &Rows<'_> {
        if route == Route::Stays { self.stayed } else { self.moved }
    }
}

/// `rows`, of which the first is output row `rank`, cut at every multiple of `batch_rows` in the
/// output, and wherever else it takes to keep to `most_rows`.
fn cuts(
    mut rows: Range<usize>,
    mut rank: usize,
    batch_rows: usize,
    most_rows: usize,
) -> Vec<Range<usize>> {
    let mut cuts = Vec::new();
    while !rows.is_empty() {
        let len = (batch_rows - rank % batch_rows).min(most_rows).min(rows.len());
        cuts.push(rows.start..rows.start + len);
        (rows.start, rank) = (rows.start + len, rank + len);
    }
    cuts
}

//! How much memory a row group takes to decode, from the headers of its pages.

use parquet::basic::{Compression, Encoding, Type as Physical};

use crate::files::budget::{BATCH_BYTES, BATCH_ROWS};
use crate::files::format::pages::Pages;

/// A column's decoders take this much besides their pages, and Zstandard's context this much more.
const DECODER_BYTES: usize = 16 << 10;
const ZSTD_BYTES: usize = 160 << 10;

/// What a chunk's reader holds between batches: a page, and the dictionary, read and decoded.
pub fn held_bytes(pages: &Pages) -> usize {
    let page = pages.data.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0);
    let is_zstd = matches!(pages.chunk.compression(), Compression::ZSTD(_));
    DECODER_BYTES + usize::from(is_zstd) * ZSTD_BYTES + page + 2 * pages.dictionary_bytes
}

/// The rows for a batch, so that even where the rows are largest it keeps to its bytes.
pub fn batch_rows(chunks: &[Pages], rows: usize) -> usize {
    let mut changes: Vec<_> = chunks.iter().flat_map(|pages| densities(pages, rows)).collect();
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    // At each change: its row, the bytes before that, and the bytes of each row from there on.
    let mut steps = vec![(0.0, 0.0, 0.0)];
    for (row, change) in changes {
        let (last, before, density) = steps[steps.len() - 1];
        steps.push((row, before + (row - last) * density, density + change));
    }
    let bytes_before = |row: f64| {
        let (last, before, density) = steps[steps.partition_point(|step| step.0 <= row).max(1) - 1];
        before + (row - last).max(0.0) * density
    };
    let fits = |&length: &usize| {
        let from = |start: f64| bytes_before(start + length as f64) - bytes_before(start);
        steps
            .iter()
            .all(|&(row, ..)| from(row).max(from(row - length as f64)) <= BATCH_BYTES as f64)
    };
    (0..=BATCH_ROWS.ilog2()).map(|halvings| BATCH_ROWS >> halvings).find(fits).unwrap_or(1)
}

/// Where each page starts and ends, and what it adds to the bytes of a row there. Only values are
/// counted in a header, so a list's are taken to be spread evenly over the rows.
fn densities(pages: &Pages, rows: usize) -> impl Iterator<Item = (f64, f64)> {
    let chunk = &pages.chunk;
    let values = chunk.num_values().max(1) as f64;
    // These pages hold only what each value does not share with the one before.
    let is_prefixed = chunk.encodings().any(|encoding| encoding == Encoding::DELTA_BYTE_ARRAY);
    let unshared = chunk.unencoded_byte_array_data_bytes().filter(|_| is_prefixed).unwrap_or(0);
    let width = match chunk.column_type() {
        Physical::BYTE_ARRAY => 16.0 + unshared as f64 / values,
        Physical::FIXED_LEN_BYTE_ARRAY => f64::from(chunk.column_descr().type_length().max(16)),
        _ => 8.0,
    };
    let mut end = 0.0;
    pages.data.iter().filter(|page| page.0 > 0).flat_map(move |&(count, bytes)| {
        let (start, length) = (end, count as f64 * rows as f64 / values);
        end += length;
        // One huge row must be held in any case, and is no reason to read all the others singly.
        let density =
            ((bytes as f64).max(count as f64 * width) / length).min(BATCH_BYTES as f64 / 2.0);
        [(start, density), (end, -density)]
    })
}

//! A dense range of keys with no payload. Counters hold it, and no row is kept or moved.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::new_null_array;

use super::{Result, Shape, Unsorted};
use crate::histogram::{Counters, MAX_COUNTED_KEYS, read_counted};
use crate::kernels::{Scan, Word};
use crate::keys::{Cursor, Reader, VALID, Words};
use crate::payload::{Batch, Rows, fixed_array};

/// Ranks are known for each block of this many keys.
const BLOCK_KEYS: u64 = 64;

/// Watches one input's keys, and takes over once there are two rows for each key of their range.
pub(crate) struct Counting {
    shape: Arc<Shape>,
    most_keys: u64,
    /// The lowest and the highest key so far, and how many rows there have been.
    seen: (u64, u64, u64),
    counters: Option<Counters<u64>>,
    nulls: usize,
}

impl Counting {
    /// `None` unless `shape` is one word and nothing else. The counters take about `most_bytes`.
    pub fn new(shape: &Arc<Shape>, most_bytes: usize) -> Option<Self> {
        shape.is_keys_alone().then(|| Self {
            shape: Arc::clone(shape),
            most_keys: most_bytes.min(MAX_COUNTED_KEYS) as u64,
            seen: (u64::MAX, 0, 0),
            counters: None,
            nulls: 0,
        })
    }

    pub fn heap_bytes(&self) -> usize {
        self.counters.as_ref().map_or(0, Counters::heap_bytes)
    }

    pub fn is_counting(&self) -> bool {
        self.counters.is_some()
    }

    /// Whether the keys have turned out too far apart to be counted.
    pub fn has_given_up(&self) -> bool {
        self.seen.1.saturating_sub(self.seen.0) >= self.most_keys
    }

    /// Counts `batch`, and all that waits in `unsorted`, if the keys are dense by now. Says whether.
    pub fn take(&mut self, batch: &Batch, unsorted: &mut Unsorted) -> bool {
        if self.count(batch, true) {
            unsorted.take().into_batches().for_each(|batch| assert!(self.count(&batch, false)));
            return true;
        }
        false
    }

    fn count(&mut self, batch: &Batch, is_new: bool) -> bool {
        let (rows, buffers) = (Rows::of([batch]), &mut [Vec::new(), Vec::new()]);
        let (reader, [for_flags, for_words]) = (Reader::new(&self.shape.keys, &rows), buffers);
        let flags = reader.words(Cursor::default(), None, for_flags);
        let Words::Each(mut words) = reader.words(Cursor { part: 0, offset: 1 }, None, for_words)
        else {
            return false;
        };
        let mut valid = Vec::new();
        if let Words::Each(flags) = flags {
            let mut len = 0;
            valid.resize(words.len(), 0);
            for (&word, &flag) in words.iter().zip(flags) {
                valid[len] = word;
                len += usize::from(flag == VALID);
            }
            words = &valid[..len];
        }
        let type_bits =
            self.shape.keys.parts[0].codec.map_or(u64::BITS, |codec| 8 * codec.bytes() as u32);
        let covers_type = |counters: &Counters<u64>| {
            counters.low() == 0 && counters.high() >= u64::mask(type_bits)
        };
        if is_new && !words.is_empty() && !self.counters.as_ref().is_some_and(covers_type) {
            let (scan, (min, max, rows)) = (Scan::of(words), self.seen);
            self.seen = (min.min(scan.min), max.max(scan.max), rows + words.len() as u64);
            let (range, rows) = ((self.seen.0, self.seen.1), self.seen.2);
            if self.counters.is_none() && !self.has_given_up() {
                self.counters = Counters::if_dense(range, rows);
            }
            // Once there are counters, it is the limit on their size that ends the counting.
            if self.has_given_up()
                || self.counters.as_mut().is_some_and(|table| !table.cover(range, u64::MAX))
            {
                self.most_keys = 0;
                return false;
            }
        }
        let Some(counters) = &mut self.counters else { return false };
        counters.add(words);
        self.nulls += batch.rows - words.len();
        true
    }
}

/// The keys that some inputs have counted, in order.
pub(crate) struct Counted {
    shape: Arc<Shape>,
    tables: Vec<Counters<u64>>,
    /// The first key of each block that has rows, and the rank after its last among the values.
    blocks: Vec<(u64, usize)>,
    nulls: usize,
}

impl Counted {
    pub fn new(shape: &Arc<Shape>, inputs: impl IntoIterator<Item = Counting>) -> Self {
        let (mut tables, mut nulls, mut counts) = (Vec::new(), 0, Vec::new());
        for counting in inputs {
            nulls += counting.nulls;
            tables.extend(counting.counters);
        }
        for table in &tables {
            for block in (table.low() / BLOCK_KEYS..=table.high() / BLOCK_KEYS)
                .map(|block| block * BLOCK_KEYS)
            {
                counts.push((block, table.sum(block, block + (BLOCK_KEYS - 1)) as usize));
            }
        }
        // Each table's blocks ascend, and this sort merges such runs.
        counts.sort_by_key(|&(block, _)| block);
        let (mut blocks, mut rank) = (Vec::new(), 0);
        for same in counts.chunk_by(|a, b| a.0 == b.0) {
            let rows: usize = same.iter().map(|&(_, rows)| rows).sum();
            rank += rows;
            blocks.extend((rows > 0).then_some((same[0].0, rank)));
        }
        Self { shape: Arc::clone(shape), tables, blocks, nulls }
    }

    pub fn rows(&self) -> usize {
        self.values() + self.nulls
    }

    fn values(&self) -> usize {
        self.blocks.last().map_or(0, |&(_, end)| end)
    }

    pub fn bins(&self) -> usize {
        self.blocks.len()
    }

    /// The first rows of `ranks`: all of them, or up to where the nulls start or end.
    pub fn batch(&self, ranks: Range<usize>) -> Result<Batch> {
        let (part, data_type) = (&self.shape.keys.parts[0], &self.shape.types[0]);
        let first = if part.options.nulls_first { self.nulls } else { 0 };
        let array =
            match part.codec.filter(|_| (first..first + self.values()).contains(&ranks.start)) {
                Some(codec) => {
                    let ranks = ranks.start - first..(ranks.end - first).min(self.values());
                    let values = match codec.bytes() {
                        1 | 2 => codec.decode(&self.words::<u16>(ranks.clone()), 0),
                        4 => codec.decode(&self.words::<u32>(ranks.clone()), 0),
                        _ => codec.decode(&self.words::<u64>(ranks.clone()), 0),
                    };
                    fixed_array(data_type, values, None, ranks.len())?
                }
                None if ranks.start < first => {
                    new_null_array(data_type, ranks.end.min(first) - ranks.start)
                }
                None => new_null_array(data_type, ranks.len()),
            };
        Ok(Batch { rows: array.len(), columns: vec![array] })
    }

    fn words<W: Word>(&self, ranks: Range<usize>) -> Vec<W> {
        let first = self.blocks.partition_point(|&(_, end)| end <= ranks.start);
        let before = first.checked_sub(1).map_or(0, |last| self.blocks[last].1);
        let (ranks, mut words) =
            ((ranks.start - before) as u64..(ranks.end - before) as u64, Vec::new());
        read_counted(&self.tables, self.blocks[first].0, ranks, &mut words);
        words
    }
}

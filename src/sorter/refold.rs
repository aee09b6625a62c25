//! Refolding rows whose leaves came out too large.
//!
//! With a key of one word the histogram knows enough to do it. With a longer key the crowd may be a
//! single first word, such as a flag. Each row is then folded by the number of its key range, among
//! ranges that a sample of whole keys marks out.

use std::sync::Arc;

use datafusion::common::Result;

use super::folded::Buffers;
use super::{Folded, Payload, Shape};
use crate::histogram::{Content, Histogram, Picker, Share, Taken};
use crate::keys::{Orderer, Slice, Words};

/// Sampled rows per key range: enough to keep every range within twice its aim.
const SAMPLES_PER_RANGE: usize = 16;

/// Every range must get a bin of its own in the refolded histogram.
const MAX_RANGES: u64 = 1024;

/// One task's part of the refold of one side. The results merge in order.
pub(crate) struct Refold {
    shape: Arc<Shape>,
    side: usize,
    folded: Folded,
    chunks: std::vec::IntoIter<Taken<u64, Payload>>,
    splitters: Option<Arc<Splitters>>,
    /// The arrival position of the next chunk's first row.
    position: u64,
    buffers: Buffers,
    words: Words,
    orderer: Orderer,
}

impl Refold {
    pub(super) fn divide(
        shape: &Arc<Shape>,
        side: usize,
        histogram: Histogram<u64, Payload>,
        tasks: usize,
        leaf_rows: usize,
    ) -> Result<Vec<Self>> {
        let long_key = shape.content == Content::Rows;
        let splitters = long_key
            .then(|| Splitters::sample(shape, &histogram, leaf_rows))
            .transpose()?
            .map(Arc::new);
        let mut position = 0;
        let task = |Share { histogram, chunks }: Share<u64, Payload>| {
            let mut folded = Folded::new(shape);
            folded.sides[side] = histogram;
            let start = position;
            position += chunks.iter().map(|chunk| chunk.rows() as u64).sum::<u64>();
            Self {
                shape: Arc::clone(shape),
                side,
                folded,
                chunks: chunks.into_iter(),
                splitters: splitters.clone(),
                position: start,
                buffers: Buffers::default(),
                words: Words::default(),
                orderer: Orderer::default(),
            }
        };
        Ok(histogram.into_shares(tasks, leaf_rows).into_iter().map(task).collect())
    }

    /// Refolds one chunk and frees the old one; false if none was left.
    pub fn step(&mut self) -> Result<bool> {
        let Some(chunk) = self.chunks.next() else { return Ok(false) };
        let whole = [Slice { columns: chunk.payload(), rows: 0..chunk.rows() }];
        let mut keys = Vec::with_capacity(chunk.rows());
        if let Some(splitters) = &self.splitters {
            self.shape.keys.encode(&whole, &mut self.words)?;
            self.orderer.order(&self.words);
            keys.resize(chunk.rows(), 0);
            splitters.number_ranges(
                &self.words,
                self.orderer.last_order(),
                self.position,
                &mut keys,
            );
        } else {
            chunk.read(&mut keys);
        }
        self.position += chunk.rows() as u64;
        self.folded.fold(self.side, &keys, &whole, &mut self.buffers)?;
        Ok(true)
    }

    pub fn finish(self) -> Folded {
        self.folded
    }
}

/// The first rows of the key ranges after the first. Arrival position breaks ties, so that even one
/// repeated key is divided.
struct Splitters {
    sample: Words,
    /// A row of the sample and its arrival position, in ascending order.
    firsts: Vec<(usize, u64)>,
}

impl Splitters {
    fn sample(
        shape: &Shape,
        histogram: &Histogram<u64, Payload>,
        leaf_rows: usize,
    ) -> Result<Self> {
        let ranges = (2 * histogram.rows()).div_ceil(leaf_rows as u64).min(MAX_RANGES) as usize;
        let mut picker = Picker::new(histogram.rows(), ranges * SAMPLES_PER_RANGE);
        let (mut slices, mut positions, mut passed) = (Vec::new(), Vec::new(), 0);
        for columns in histogram.payloads() {
            let rows = columns[0].len() as u64;
            picker.pass(rows, |row| {
                slices.push(Slice { columns, rows: row..row + 1 });
                positions.push(passed + row as u64);
            });
            passed += rows;
        }
        let (mut sample, mut orderer) = (Words::default(), Orderer::default());
        shape.keys.encode(&slices, &mut sample)?;
        orderer.order(&sample);
        let firsts =
            orderer.last_order().iter().step_by(sample.rows.div_ceil(ranges).max(1)).skip(1);
        Ok(Self {
            firsts: firsts.map(|&row| (row as usize, positions[row as usize])).collect(),
            sample,
        })
    }

    /// Writes the range of each row of `words`, which `order` sorts and which start at `position`.
    fn number_ranges(&self, words: &Words, mut order: &[u32], position: u64, out: &mut [u64]) {
        for range in 0..=self.firsts.len() {
            let len = self.firsts.get(range).map_or(order.len(), |&(first, first_position)| {
                order.partition_point(|&row| {
                    let by_key = words.compare(row as usize, &self.sample, first, 0);
                    by_key.then((position + u64::from(row)).cmp(&first_position)).is_lt()
                })
            });
            let (rows, later) = order.split_at(len);
            rows.iter().for_each(|&row| out[row as usize] = range as u64);
            order = later;
        }
    }
}

//! What holding batches costs: each allocation that they keep alive, once.

use arrow::array::{ArrayData, make_array};
use arrow::buffer::Buffer;
use foldhash::HashSet;

use crate::payload::{
    Batch, UNITING_BYTES, for_each_buffer, for_each_dictionary, moved_bytes, owned_bytes,
};

/// What keeping a column of a batch costs beyond its buffers. It matters for batches of a few rows.
pub(crate) const ARRAY_BYTES: usize = 160;

/// Allocations are rounded up, and a buffer that grew by doubling is up to half empty.
const ROUNDING_BYTES: usize = 1024;

#[derive(Default)]
pub(super) struct Footprint {
    allocations: HashSet<usize>,
    pub bytes: usize,
    /// The part of that which no held row uses.
    pub unused: usize,
}

/// What one more batch would add.
#[derive(Default)]
pub(super) struct Price {
    allocations: HashSet<usize>,
    pub bytes: usize,
    /// What would then be unused, in all.
    pub unused: usize,
    /// What it takes beyond `bytes` to unite its dictionaries with those that are held.
    pub uniting: usize,
}

impl Footprint {
    /// Nothing is charged for the allocations at `paid`.
    pub fn new(paid: Vec<usize>) -> Self {
        Self { allocations: paid.into_iter().collect(), ..Self::default() }
    }

    /// Telling what is unused takes a pass over views, so it is done only if `exact`.
    pub fn price(&self, batch: &Batch, exact: bool) -> Price {
        let (mut price, mut pinned, mut moved, mut owned) = (Price::default(), 0, 0, 0);
        for column in &batch.columns {
            let data = column.to_data();
            for_each_dictionary(&data, &mut |values| price.uniting += self.uniting(values));
            for_each_buffer(&data, &mut |buffer| {
                let address = allocation(buffer);
                if !self.allocations.contains(&address) && price.allocations.insert(address) {
                    pinned += buffer.capacity().max(buffer.len());
                }
            });
            moved += moved_bytes(column, 0..batch.rows);
            owned += if exact { owned_bytes(column, 0..batch.rows) } else { 0 };
        }
        // A batch that has its buffers to itself frees them as it is folded. A slice does not, so
        // its copy needs room as well.
        let rounding = ROUNDING_BYTES * batch.columns.len();
        let is_whole = moved <= pinned + pinned / 2 && (!exact || pinned <= 2 * owned + rounding);
        price.bytes = ARRAY_BYTES * batch.columns.len()
            + if is_whole { pinned.max(moved) } else { pinned + moved };
        price.unused = if is_whole || !exact {
            self.unused
        } else {
            (self.unused + pinned).saturating_sub(owned)
        };
        price
    }

    /// A dictionary that is not the first, and not held already, is copied and has its values numbered.
    fn uniting(&self, values: &ArrayData) -> usize {
        let mut is_new = false;
        for_each_buffer(values, &mut |buffer| {
            is_new |= !self.allocations.contains(&allocation(buffer));
        });
        if self.bytes == 0 || !is_new {
            return 0;
        }
        moved_bytes(&make_array(values.clone()), 0..values.len()) + UNITING_BYTES * values.len()
    }

    /// The price where there is no limit to keep, and the source holds the batch anyway.
    pub fn price_of_copy(&self, batch: &Batch) -> Price {
        let bytes = batch.bytes(batch.rows, moved_bytes);
        Price { bytes, unused: self.unused, ..Price::default() }
    }

    pub fn add(&mut self, price: Price) {
        self.allocations.extend(price.allocations);
        self.bytes += price.bytes;
        self.unused = price.unused;
    }
}

fn allocation(buffer: &Buffer) -> usize {
    buffer.data_ptr().as_ptr() as usize
}

//! Deterministic sampling.

/// Picks one row from each of some equal stretches of a sequence, at an offset that varies: a fixed
/// one could line up with periodic input, or meet the same few bins in every chunk.
pub(crate) struct Picker {
    stride: u64,
    picked: u64,
    passed: u64,
}

impl Picker {
    /// Picks about `picks` of `rows` rows.
    pub fn new(rows: u64, picks: usize) -> Self {
        Self { stride: rows.div_ceil(picks as u64).max(1), picked: 0, passed: 0 }
    }

    /// Moves past the next `rows` rows, and calls `pick` with the offset of each one picked.
    pub fn pass(&mut self, rows: u64, mut pick: impl FnMut(usize)) {
        loop {
            let fraction = u128::from(self.picked.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            let next =
                self.picked * self.stride + ((fraction * u128::from(self.stride)) >> 64) as u64;
            if next >= self.passed + rows {
                break;
            }
            pick((next - self.passed) as usize);
            self.picked += 1;
        }
        self.passed += rows;
    }
}

//! Which rows of its group each row's value comes from.

use arrow::buffer::BooleanBuffer;

/// A place between two rows, seen from one row. Peers are rows of a group with equal order keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Edge {
    GroupStart,
    PeersStart,
    /// Just before the row that is this many after it, or else the nearer end of the group.
    Row(isize),
    PeersEnd,
    GroupEnd,
}

/// The rows between two edges. Neither edge ever moves back from one row to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Frame {
    pub start: Edge,
    pub end: Edge,
}

impl Frame {
    pub const GROUP: Self = Self::up_to(Edge::GroupEnd);

    pub(super) const fn up_to(end: Edge) -> Self {
        Self { start: Edge::GroupStart, end }
    }
}

/// The position of some edges for each of some rows. Each is computed once.
pub(super) struct Positions<'a> {
    groups: &'a BooleanBuffer,
    peers: &'a BooleanBuffer,
    known: Vec<(Edge, Vec<u32>)>,
}

impl<'a> Positions<'a> {
    /// The flags are set for the rows at which groups and runs of peers start.
    pub fn new(groups: &'a BooleanBuffer, peers: &'a BooleanBuffer) -> Self {
        Self { groups, peers, known: Vec::new() }
    }

    /// Where `frame` starts and ends for each row.
    pub fn of(&mut self, frame: Frame) -> (&[u32], &[u32]) {
        let (start, end) = (self.find(frame.start), self.find(frame.end));
        (&self.known[start].1, &self.known[end].1)
    }

    fn find(&mut self, edge: Edge) -> usize {
        if let Some(found) = self.known.iter().position(|(known, _)| *known == edge) {
            return found;
        }
        let positions = match edge {
            Edge::GroupStart => run_starts(self.groups),
            Edge::PeersStart => run_starts(self.peers),
            Edge::PeersEnd => run_ends(self.peers),
            Edge::GroupEnd => run_ends(self.groups),
            Edge::Row(offset @ (0 | 1)) => (offset as u32..).take(self.groups.len()).collect(),
            Edge::Row(offset @ ..0) => {
                let (starts, back) = (self.find(Edge::GroupStart), offset.unsigned_abs() as u32);
                let rows = self.known[starts].1.iter().enumerate();
                rows.map(|(row, &start)| (row as u32).saturating_sub(back).max(start)).collect()
            }
            Edge::Row(offset) => {
                let ends = self.find(Edge::GroupEnd);
                let rows = self.known[ends].1.iter().enumerate();
                rows.map(|(row, &end)| (row as u32 + offset as u32).min(end)).collect()
            }
        };
        self.known.push((edge, positions));
        self.known.len() - 1
    }
}

fn run_starts(flags: &BooleanBuffer) -> Vec<u32> {
    let (mut starts, mut start) = (vec![0; flags.len()], 0);
    let words = flags.bit_chunks().iter_padded();
    for ((starts, word), first) in starts.chunks_mut(64).zip(words).zip((0..).step_by(64)) {
        for (bit, slot) in (0..).zip(starts) {
            start = std::hint::select_unpredictable(word >> bit & 1 == 1, first + bit, start);
            *slot = start;
        }
    }
    starts
}

fn run_ends(flags: &BooleanBuffer) -> Vec<u32> {
    let (mut ends, mut end) = (vec![0; flags.len()], flags.len() as u32);
    let words: Vec<u64> = flags.bit_chunks().iter_padded().collect();
    for (number, (ends, word)) in ends.chunks_mut(64).zip(words).enumerate().rev() {
        for (bit, slot) in ends.iter_mut().enumerate().rev() {
            *slot = end;
            let row = (64 * number + bit) as u32;
            end = std::hint::select_unpredictable(word >> bit & 1 == 1, row, end);
        }
    }
    ends
}

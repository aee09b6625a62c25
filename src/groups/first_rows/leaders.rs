//! The rows that lead each group so far. Rows are known by their number, and are never moved here.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use arrow::array::BooleanBufferBuilder;

use crate::kernels::simd;

/// How many rows ahead a group's cutoff is prefetched.
const PREFETCH_ROWS: usize = 16;

/// The most groups to keep a single leader for, in tables of about 200 MB.
const MAX_SINGLE_GROUPS: usize = 1 << 22;

/// The most leaders to keep in trees. Beyond that they miss the cache, and it is faster to sort.
const MAX_TREE_LEADERS: usize = 1 << 19;

/// A tree takes the room of this many leaders, however few it has.
const TREE_NODE_LEADERS: usize = 8;
const TREE_LEADER_BYTES: usize = 64;

/// Joining a tree costs about as much as sorting this many rows.
const BUSY_SHARE: usize = 8;

/// In place of a row, for a group that has too few leaders to turn any row away.
const NO_ROW: u32 = u32::MAX;

/// How rows with equal order keys are numbered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// The last leader of a group.
#[derive(Clone)]
struct Cutoff<K> {
    key: K,
    row: u32,
}

#[derive(Default)]
struct Tree<K> {
    by_key: BTreeMap<K, Vec<u32>>,
    rows: usize,
}

pub(super) struct Leaders<K> {
    ranking: Ranking,
    /// The highest rank that leads.
    most: usize,
    cutoffs: Vec<Cutoff<K>>,
    /// Empty if the cutoff is the only leader.
    trees: Vec<Tree<K>>,
    /// The rows in all trees.
    tree_rows: usize,
    /// How many rows were offered, and how many of them joined a tree.
    offered: usize,
    joined: usize,
}

impl<K: Ord + Clone + Default> Leaders<K> {
    pub fn new(ranking: Ranking, most: usize) -> Self {
        Self {
            ranking,
            most,
            cutoffs: Vec::new(),
            trees: Vec::new(),
            tree_rows: 0,
            offered: 0,
            joined: 0,
        }
    }

    fn is_single(&self) -> bool {
        self.most == 1 && self.ranking == Ranking::RowNumber
    }

    pub fn is_full(&self) -> bool {
        self.cutoffs.len() > MAX_SINGLE_GROUPS || self.tree_room() > MAX_TREE_LEADERS
    }

    /// Whether so many rows join trees, as when the newest are wanted of rows that come oldest
    /// first, that it is faster to sort them all.
    pub fn is_busy(&self) -> bool {
        self.joined > self.offered / BUSY_SHARE + BUSY_SHARE * self.tree_rows
    }

    fn tree_room(&self) -> usize {
        self.tree_rows.max(self.trees.len() * TREE_NODE_LEADERS)
    }

    /// If each key has `key_bytes` of its own on the heap.
    pub fn bytes(&self, key_bytes: usize) -> usize {
        self.cutoffs.capacity() * size_of::<Cutoff<K>>()
            + self.cutoffs.len() * key_bytes
            + self.tree_room() * (TREE_LEADER_BYTES + key_bytes)
    }

    /// Takes in a row for each of `groups`, which are below `group_count`. `leads` has a flag for each
    /// row so far, and gets one for each of these. Says whether any of them has led.
    pub fn offer<Q: Ord + ToOwned<Owned = K> + ?Sized, R: Borrow<Q>>(
        &mut self,
        groups: &[usize],
        group_count: usize,
        key: impl Fn(usize) -> R,
        leads: &mut BooleanBufferBuilder,
    ) -> bool
    where
        K: Borrow<Q>,
    {
        let (is_single, keeps_ties) = (self.is_single(), self.ranking != Ranking::RowNumber);
        self.cutoffs.resize(group_count, Cutoff { key: K::default(), row: NO_ROW });
        self.trees.resize_with(if is_single { 0 } else { group_count }, Tree::default);
        let (first, mut has_led) = (leads.len(), false);
        leads.append_n(groups.len(), false);
        self.offered += groups.len();
        for (position, &group) in groups.iter().enumerate() {
            if let Some(&ahead) = groups.get(position + PREFETCH_ROWS) {
                simd::prefetch_line(self.cutoffs.as_ptr().wrapping_add(ahead).cast());
            }
            let (key, cutoff) = (key(position), &mut self.cutoffs[group]);
            let (key, row): (&Q, _) = (key.borrow(), first + position);
            let order = key.cmp(cutoff.key.borrow());
            if cutoff.row != NO_ROW && (order.is_gt() || order.is_eq() && !keeps_ties) {
                continue;
            }
            has_led = true;
            leads.set_bit(row, true);
            if is_single {
                if cutoff.row != NO_ROW {
                    leads.set_bit(cutoff.row as usize, false);
                }
                key.clone_into(&mut cutoff.key);
                cutoff.row = row as u32;
            } else {
                self.join_tree(group, key.to_owned(), row as u32, leads);
            }
        }
        has_led
    }

    fn join_tree(&mut self, group: usize, key: K, row: u32, leads: &mut BooleanBufferBuilder) {
        let Tree { by_key, rows } = &mut self.trees[group];
        let earlier_rows = *rows;
        self.joined += 1;
        by_key.entry(key).or_default().push(row);
        *rows += 1;
        let mut keys = by_key.len();
        if let Some(mut last) = by_key.last_entry() {
            // One more row can push out no more than the last key.
            let tied = last.get().len();
            let losers = match self.ranking {
                Ranking::RowNumber => usize::from(*rows > self.most),
                Ranking::Rank if *rows - tied >= self.most => tied,
                Ranking::DenseRank if keys > self.most => tied,
                _ => 0,
            };
            last.get_mut()
                .drain(tied - losers..)
                .for_each(|row| leads.set_bit(row as usize, false));
            *rows -= losers;
            if losers == tied {
                last.remove();
                keys -= 1;
            }
        }
        self.tree_rows = self.tree_rows + *rows - earlier_rows;
        let ranks = if self.ranking == Ranking::DenseRank { keys } else { *rows };
        if let Some((key, rows)) = by_key.last_key_value().filter(|_| ranks >= self.most) {
            self.cutoffs[group].key.clone_from(key);
            self.cutoffs[group].row = rows[0];
        }
    }
}

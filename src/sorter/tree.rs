//! The bins of a whole key: the paper's fractal step, across words.
//!
//! A node divides keys by one word. A bin that one value of that word crowds becomes a node on the
//! next word, so a flag before a timestamp and a shared prefix of text are the same case.
//!
//! ```text
//! country  | …"DE" | "DE" | "DE"… "US" | "US" | "US"… |
//!                     │                   │
//! name        | A… | K… | S… |    | A… | F… | M… | T… |
//! ```

use crate::histogram::{Bins, Layout, Splitters};
use crate::kernels::{count, positions, scatter, scratch};
#[cfg(operator)]
use crate::keys::Bound;
use crate::keys::{Cursor, Keys, Probe, Reader, Stem, VALID, Words};

/// A bin is crowded if it takes more than this many times its share of the sample.
const MAX_UNEVEN: usize = 5;

/// No node is added past this many slots in all, so that bins have 16-bit numbers.
const MAX_SLOTS: usize = 1 << 15;

const MAX_PICKED_CHILDREN: usize = 8;

#[derive(Debug)]
pub(crate) struct Tree {
    /// The root is the first.
    nodes: Vec<Node>,
    /// In key order.
    bins: Vec<Bin>,
    /// The sampled keys that a bin is meant to take, and all of them.
    #[cfg(operator)]
    sampled: (usize, usize),
}

#[derive(Debug)]
struct Node {
    probe: Probe,
    layout: Layout<u64>,
    /// For each slot of the layout, the tree's bin; any number where a child is.
    bins: Vec<u16>,
    /// The slots that are nodes, with those.
    children: Vec<(usize, usize)>,
    /// The word that nearly all keys have, and its child.
    usual: Option<(u64, usize)>,
    #[cfg(operator)]
    parent: Option<(usize, usize)>,
}

#[derive(Clone, Copy, Debug)]
struct Bin {
    node: u32,
    slot: u16,
    /// The node at which its keys part from those of the bin before.
    fork: u32,
}

/// A node whose slots are being turned into bins and children, in order.
struct Placing {
    node: usize,
    /// The sampled rows in slot order, and where each slot's start.
    rows: Vec<u32>,
    starts: Vec<u32>,
}

impl Tree {
    /// About `bins` bins for keys like those of `sample`. Unless they are to be `level`, a bin may
    /// take a few times its share if that makes keys faster to place.
    pub(super) fn place(sample: &Reader<'_>, bins: usize, level: bool) -> Self {
        let per_bin = sample.len.div_ceil(bins).max(1);
        let mut tree = Self {
            nodes: Vec::new(),
            bins: Vec::new(),
            #[cfg(operator)]
            sampled: (per_bin, sample.len),
        };
        let all: Vec<u32> = (0..sample.len as u32).collect();
        let (mut stack, mut fork) =
            (vec![tree.add_node(sample, &all, Cursor::default(), per_bin, level)], 0);
        let mut slots = tree.nodes[0].layout.bins();
        while let Some(Placing { node: number, rows, starts }) = stack.last() {
            let (number, node) = (*number, &mut tree.nodes[*number]);
            let slot = node.bins.len();
            if slot == node.layout.bins() {
                stack.pop();
                fork = stack.last().map_or(0, |parent| parent.node);
                continue;
            }
            node.bins.push(tree.bins.len() as u16);
            let (held, at) = (
                &rows[starts[slot] as usize..starts[slot + 1] as usize],
                node.cursor(sample.keys, slot),
            );
            let crowded = held.len() > MAX_UNEVEN * per_bin || 2 * held.len() > sample.len;
            let (low, high) = node.layout.interval(slot);
            if crowded && low == high && at != Cursor::END && slots < MAX_SLOTS {
                let child = tree.nodes.len();
                let node = &mut tree.nodes[number];
                node.children.push((slot, child));
                if 4 * held.len() >= 3 * rows.len() {
                    node.usual = Some((low, child));
                }
                let placing = tree.add_node(sample, held, at, per_bin, level);
                #[cfg(operator)]
                tree.nodes[child].parent.replace((number, slot));
                slots += tree.nodes[child].layout.bins();
                stack.push(placing);
            } else {
                tree.bins.push(Bin { node: number as u32, slot: slot as u16, fork: fork as u32 });
                fork = number;
            }
        }
        tree
    }

    fn add_node(
        &mut self,
        sample: &Reader<'_>,
        rows: &[u32],
        at: Cursor,
        per_bin: usize,
        level: bool,
    ) -> Placing {
        let stem = sample.keys.is_text(at).then(|| match sample.stem(at, Some(rows)) {
            shared if shared.len() > 0 => Some(shared),
            _ => sample.common_stem(at, Some(rows)),
        });
        let (probe, buffer) = (Probe { at, stem: stem.flatten() }, &mut Vec::new());
        let words = match sample.answers(&probe, Some(rows), buffer) {
            Words::Same(word) => vec![word; rows.len()],
            Words::Each(words) => words.to_vec(),
        };
        let split = |lows: &[u64]| Layout::Split(Splitters::new(lows.to_vec()));
        let layout = match probe.stem.as_ref().map(Stem::full_answer) {
            Some(full) if words.iter().all(|&word| word == full) => split(&[full, full + 1]),
            None if sample.keys.is_flag(at) => split(&[VALID, VALID + 1, u64::MAX]),
            _ if level => Layout::place(&words, per_bin, 0),
            _ => Layout::place(&words, per_bin, (MAX_UNEVEN * per_bin).min(words.len() / 2).max(1)),
        };
        let (rows, starts) = group(&layout, &words, Some(rows));
        self.nodes.push(Node {
            probe,
            layout,
            bins: Vec::new(),
            children: Vec::new(),
            usual: None,
            #[cfg(operator)]
            parent: None,
        });
        Placing { node: self.nodes.len() - 1, rows, starts }
    }

    /// Writes the bin of each row of `reader`.
    pub(super) fn classify(&self, reader: &Reader<'_>, out: &mut Vec<u16>) {
        let (out, buffer, mut slots) = (scratch(out, reader.len), &mut Vec::new(), Vec::new());
        let mut pending: Vec<(usize, Option<Vec<u32>>)> = vec![(0, None)];
        while let Some((number, rows)) = pending.pop() {
            let node = &self.nodes[number];
            let words = match reader.answers(&node.probe, rows.as_deref(), buffer) {
                Words::Each(words) => words,
                Words::Same(word) => {
                    let slot = node.layout.bin_of(word);
                    match (node.children.iter().find(|child| child.0 == slot), rows) {
                        (Some(&(_, child)), rows) => pending.push((child, rows)),
                        (None, Some(rows)) => {
                            rows.iter().for_each(|&row| out[row as usize] = node.bins[slot])
                        }
                        (None, None) => out.fill(node.bins[slot]),
                    }
                    continue;
                }
            };
            match (&rows, node.usual) {
                // Every row goes on without being picked out. The few that do not belong there come
                // back here afterwards, and get their own bins then.
                (None, Some((usual, child))) => {
                    let mut others = Vec::new();
                    positions(words, |word| word != usual, &mut others);
                    pending.extend((!others.is_empty()).then_some((number, Some(others))));
                    pending.push((child, None));
                    continue;
                }
                (None, None) if node.children.is_empty() => {
                    node.layout.classify(words, out);
                    out.iter_mut().for_each(|bin| *bin += node.bins[0]);
                    continue;
                }
                _ => {}
            }
            // The rows of a few children are found faster by their words than by counting.
            let has_few = node.children.len() <= MAX_PICKED_CHILDREN;
            let mut picked = 0;
            for &(slot, child) in node.children.iter().filter(|_| has_few) {
                let (own, mut found) = (node.layout.interval(slot).0, Vec::new());
                positions(words, |word| word == own, &mut found);
                if let Some(rows) = &rows {
                    found.iter_mut().for_each(|row| *row = rows[*row as usize]);
                }
                picked += found.len();
                pending.extend((!found.is_empty()).then_some((child, Some(found))));
            }
            if picked == words.len() {
                continue;
            }
            node.layout.classify(words, scratch(&mut slots, words.len()));
            let slots = &slots[..words.len()];
            let bins = slots.iter().map(|&slot| node.bins[usize::from(slot)]);
            match &rows {
                Some(rows) => rows.iter().zip(bins).for_each(|(&row, bin)| out[row as usize] = bin),
                None => out.iter_mut().zip(bins).for_each(|(out, bin)| *out = bin),
            }
            if !has_few {
                let (grouped, starts) = group_slots(slots, node.bins.len(), rows.as_deref());
                for &(slot, child) in &node.children {
                    let rows = &grouped[starts[slot] as usize..starts[slot + 1] as usize];
                    pending.extend((!rows.is_empty()).then(|| (child, Some(rows.to_vec()))));
                }
            }
        }
    }

    /// The cursor before which the keys of `bin` agree.
    pub fn cursor(&self, keys: &Keys, bin: usize) -> Cursor {
        let Bin { node, slot, .. } = self.bins[bin];
        self.nodes[node as usize].cursor(keys, slot.into())
    }

    /// The cursor at which the keys of `bin` part from those of the bin before.
    pub(super) fn fork(&self, bin: usize) -> Cursor {
        self.nodes[self.bins[bin].fork as usize].probe.at
    }

    /// For keys of one word, whether those of `bin` are null.
    pub(super) fn is_null(&self, bin: usize) -> bool {
        let Bin { node, slot, .. } = self.bins[bin];
        node == 0 && self.nodes[0].layout.interval(slot.into()).0 != VALID
    }
}

#[cfg(operator)]
impl Tree {
    /// Whether it was placed for about `wanted_bins` or more, and keys like those of `sample` crowd
    /// no bin that could be divided.
    pub(super) fn suits(&self, sample: &Reader<'_>, wanted_bins: usize) -> bool {
        let (mut bins, mut hits) = (Vec::new(), vec![0_u32; self.bins.len()]);
        self.classify(sample, &mut bins);
        count(&bins[..sample.len], &mut hits);
        let (per_bin, sampled) = self.sampled;
        let most = (2 * MAX_UNEVEN * per_bin * sample.len / sampled).min(sample.len / 2);
        3 * sampled / per_bin >= wanted_bins
            && (0..hits.len()).all(|bin| {
                hits[bin] as usize <= most || self.cursor(sample.keys, bin) == Cursor::END
            })
    }

    /// The place before `bin`, which may be the one after the last.
    pub fn bound(&self, keys: &Keys, bin: usize) -> Bound {
        let Some(&Bin { node, slot, .. }) = self.bins.get(bin) else { return Bound::End };
        let path: Vec<_> =
            std::iter::successors(Some((node as usize, slot.into())), |&(node, _)| {
                self.nodes[node].parent
            })
            .collect();
        // Keys that leave a stem early are only some of those that start with the same words, so
        // the bins below them reach no further than their answer does.
        let (mut words, mut limits) = (Vec::new(), Vec::new());
        for (node, slot) in path.into_iter().rev() {
            let Node { probe, layout, .. } = &self.nodes[node];
            let (low, part) = (layout.interval(slot).0, &keys.parts[probe.at.part]);
            let Some(stem) = &probe.stem else {
                words.push(low);
                continue;
            };
            if low != stem.full_answer() {
                let answers = [low, low.saturating_add(1)];
                limits.push(answers.map(|answer| Bound::before_answer(&words, stem, part, answer)));
            }
            words.extend(stem.words(part).take(stem.words_passed(low)));
        }
        limits.into_iter().rfold(Bound::before(words), |bound, [low, high]| bound.clamp(low, high))
    }

    pub fn heap_bytes(&self) -> usize {
        let node = |node: &Node| {
            size_of::<Node>()
                + node.layout.heap_bytes()
                + node.probe.stem.as_ref().map_or(0, |stem| stem.len())
                + 2 * node.bins.capacity()
        };
        self.nodes.iter().map(node).sum::<usize>() + self.bins.capacity() * size_of::<Bin>()
    }
}

/// For keys of one word. Nulls have no entries, so their bin seems to hold a single key.
impl Bins<u64> for Tree {
    fn bins(&self) -> usize {
        self.bins.len()
    }

    #[inline]
    fn interval(&self, bin: usize) -> (u64, u64) {
        match self.bins[bin] {
            Bin { node: 0, .. } => (0, if self.is_null(bin) { 0 } else { u64::MAX }),
            Bin { node, slot, .. } => self.nodes[node as usize].layout.interval(slot.into()),
        }
    }
}

impl Node {
    fn cursor(&self, keys: &Keys, slot: usize) -> Cursor {
        match self.layout.interval(slot) {
            (low, high) if low == high => self.probe.after(keys, low),
            _ => self.probe.at,
        }
    }
}

fn group(layout: &Layout<u64>, words: &[u64], rows: Option<&[u32]>) -> (Vec<u32>, Vec<u32>) {
    let mut slots = vec![0; words.len()];
    layout.classify(words, &mut slots);
    group_slots(&slots, layout.bins(), rows)
}

/// `rows`, or all rows, in the order of their `slots`; and where each slot's start.
fn group_slots(slots: &[u16], slot_count: usize, rows: Option<&[u32]>) -> (Vec<u32>, Vec<u32>) {
    let (mut starts, mut grouped) = (vec![0_u32; slot_count + 1], vec![0; slots.len()]);
    count(slots, &mut starts[1..]);
    (1..starts.len()).for_each(|slot| starts[slot] += starts[slot - 1]);
    let places = &mut starts.clone();
    match rows {
        Some(rows) => scatter(rows, slots, places, |_, row, at| grouped[at] = row),
        None => scatter(slots, slots, places, |row, _, at| grouped[at] = row as u32),
    }
    (grouped, starts)
}

//! The values of one group as words, from which any rank can be selected.

use crate::FractalHistogram;

/// This many words still fit in cache. More are folded into a histogram, which finds a rank from its
/// counts and reads only the leaves around it.
const FOLDED_WORDS: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Bin {
    recent: Vec<u64>,
    folded: Option<Box<FractalHistogram<u64>>>,
}

impl Bin {
    #[inline(always)]
    pub fn push(&mut self, word: u64) {
        self.recent.push(word);
        if self.recent.len() == FOLDED_WORDS {
            self.fold();
        }
    }

    #[cold]
    fn fold(&mut self) {
        self.folded.get_or_insert_default().insert(&self.recent);
        self.recent.clear();
    }

    pub fn len(&self) -> usize {
        self.recent.len() + self.folded.as_ref().map_or(0, |histogram| histogram.len() as usize)
    }

    pub fn extend(&mut self, words: &[u64]) {
        self.recent.extend_from_slice(words);
        if self.recent.len() >= FOLDED_WORDS {
            self.fold();
        }
    }

    pub fn absorb(&mut self, mut other: Self) {
        if other.len() > self.len() {
            std::mem::swap(self, &mut other);
        }
        self.extend(&other.recent);
        if let Some(folded) = other.folded {
            self.folded.get_or_insert_default().merge(*folded);
        }
    }

    pub fn into_words(self) -> impl Iterator<Item = u64> {
        self.recent.into_iter().chain(self.folded.into_iter().flat_map(|histogram| *histogram))
    }

    /// Appends the word at each of `ranks` to `picked`.
    pub fn select(self, ranks: &[Option<usize>], picked: &mut Vec<Option<u64>>) {
        let mut words = self.recent;
        if let Some(mut histogram) = self.folded {
            histogram.insert(&words);
            return picked.extend(ranks.iter().map(|&rank| histogram.select(rank? as u64)));
        }
        // Each leaves all lesser words before it, so the next looks only at those after.
        let mut settled = 0;
        while let Some(&rank) = ranks.iter().flatten().filter(|&&rank| rank >= settled).min() {
            words[settled..].select_nth_unstable(rank - settled);
            settled = rank + 1;
        }
        picked.extend(ranks.iter().map(|&rank| Some(words[rank?])));
    }
}

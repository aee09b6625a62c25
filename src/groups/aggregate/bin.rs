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

    pub fn bytes(&self) -> usize {
        let folded = self.folded.as_ref().map_or(0, |histogram| histogram.size_in_bytes());
        size_of::<Self>() + self.recent.capacity() * size_of::<u64>() + folded
    }

    pub fn into_words(self) -> impl Iterator<Item = u64> {
        self.recent.into_iter().chain(self.folded.into_iter().flat_map(|histogram| *histogram))
    }
}

/// The word at each of `ranks` among those of all `bins`.
pub(super) fn select(bins: Vec<Bin>, ranks: &[Option<usize>]) -> Vec<Option<u64>> {
    let (recent, folded): (Vec<_>, Vec<_>) =
        bins.into_iter().map(|bin| (bin.recent, bin.folded)).unzip();
    let mut folded = folded.into_iter().flatten();
    if let Some(mut histogram) = folded.next() {
        folded.for_each(|other| histogram.merge(*other));
        recent.iter().for_each(|recent| histogram.insert(recent));
        return ranks.iter().map(|&rank| histogram.select(rank? as u64)).collect();
    }
    let (mut words, mut ascending) =
        (recent.concat(), Vec::from_iter(ranks.iter().flatten().copied()));
    ascending.sort_unstable();
    ascending.dedup();
    // Each leaves all lesser words before it, so the next looks only at those after.
    let mut settled = 0;
    for rank in ascending {
        words[settled..].select_nth_unstable(rank - settled);
        settled = rank + 1;
    }
    ranks.iter().map(|&rank| Some(words[rank?])).collect()
}

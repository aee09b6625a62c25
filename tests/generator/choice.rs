//! Drawing from short lists.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

pub trait Choice {
    fn pick<T: Clone>(&mut self, items: &[T]) -> T;
    fn weighted<T: Clone>(&mut self, items: &[(u32, T)]) -> T;
}

impl Choice for SmallRng {
    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(self).expect("something to choose from").clone()
    }

    fn weighted<T: Clone>(&mut self, items: &[(u32, T)]) -> T {
        items.choose_weighted(self, |item| item.0).expect("a weight above zero").1.clone()
    }
}

//! How much memory a heap has and uses, and the most that each has ever been.
//!
//! The heap *holds* the pages that it has taken. Of their bytes, those in the free objects of a node's
//! slabs are *idle*, and all others are *live*. So nothing is counted while an object goes between its
//! holder and a CPU's stock, but only when it leaves its slab or comes back to it.

#![deny(unsafe_code)]

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cell::PlainAccess;
use crate::api::info::HighWater;

/// All of these are in bytes.
pub(crate) struct Gauge {
    held: AtomicUsize,
    /// Two CPUs may count a free and its reuse in the wrong order, so for a moment this can be below 0.
    idle: AtomicUsize,
    most_held: AtomicUsize,
    most_live: AtomicUsize,
}

impl Gauge {
    pub(super) const fn new() -> Self {
        Self {
            held: AtomicUsize::new(0),
            idle: AtomicUsize::new(0),
            most_held: AtomicUsize::new(0),
            most_live: AtomicUsize::new(0),
        }
    }

    pub(super) fn held(&self) -> usize {
        self.held.get()
    }

    pub(crate) fn high_water(&self) -> HighWater {
        HighWater { held: self.most_held.get(), live: self.most_live.get() }
    }

    /// Starts again from nothing, and returns what was held.
    pub(super) fn reset(&self) -> usize {
        [&self.idle, &self.most_held, &self.most_live].into_iter().for_each(|figure| figure.set(0));
        self.held.swap(0, Relaxed)
    }

    #[inline]
    pub(super) fn add_held(&self, bytes: usize) {
        let held = self.held.fetch_add(bytes, Relaxed) + bytes;
        raise(&self.most_held, held);
        raise(&self.most_live, held.saturating_sub(self.idle.get()));
    }

    #[inline]
    pub(super) fn remove_held(&self, bytes: usize) {
        self.held.fetch_sub(bytes, Relaxed);
    }

    #[inline]
    pub(crate) fn add_idle(&self, bytes: usize) {
        self.idle.fetch_add(bytes, Relaxed);
    }

    /// Counts idle bytes as live.
    #[inline]
    pub(crate) fn use_idle(&self, bytes: usize) {
        let idle = self.idle.fetch_sub(bytes, Relaxed).wrapping_sub(bytes);
        raise(&self.most_live, self.held.get().saturating_sub(idle));
    }

    /// Stops counting idle bytes whose pages have gone.
    #[inline]
    pub(crate) fn remove_idle(&self, bytes: usize) {
        self.idle.fetch_sub(bytes, Relaxed);
    }
}

/// A mark seldom moves, so it is looked at first.
#[inline]
fn raise(mark: &AtomicUsize, to: usize) {
    if to > mark.get() {
        mark.fetch_max(to, Relaxed);
    }
}

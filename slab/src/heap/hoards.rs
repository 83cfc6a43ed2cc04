//! Keeping a back end that hoards freed objects from raising the heap's peak.
//!
//! The heap has a *ceiling*: a little more than the most pages that it has ever needed. Before it grows
//! past that it calls every hoard in, and the ceiling rises only if it still has to. So the walk over
//! the caches is made once for each thirty-second that the heap grows, and not at every new slab.

#![deny(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use super::Heap;
use crate::api::platform::Platform;
use crate::backend::contract::{Backend, Upkeep};
use crate::raw::cell::PlainAccess;

/// The ceiling is this part above what has been needed.
const HEADROOM: usize = 32;

/// A stock of up to so many pages is no burst. Taking it would only make the CPU fetch it again.
const WORKING_PAGES: usize = 4;

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Comes before the heap takes so many more pages.
    #[inline(always)]
    pub(super) fn keep_under_ceiling(&self, pages: usize) {
        if B::Cache::<P>::HOARDS && self.pages().saturating_add(pages) > self.ceiling.get() && self.could_hold(pages) {
            self.call_hoards_in(WORKING_PAGES * P::PAGE_SIZE);
            self.raise_ceiling(self.pages() / HEADROOM);
        }
    }

    /// Makes room under the ceiling for the pages that the heap holds, and so many more. A large block
    /// is counted only once it has been had, so that a request which fails leaves the ceiling alone.
    #[inline(always)]
    pub(super) fn raise_ceiling(&self, more: usize) {
        if B::Cache::<P>::HOARDS && self.pages() + more > self.ceiling.get() {
            self.ceiling.fetch_max(self.pages() + more, Relaxed);
        }
    }

    /// Empties every CPU's hoard, and those of the calling CPU's stocks that have more bytes than it
    /// `may_keep`, in any context. It runs no destructor,
    /// and leaves a checked cache its freed objects, in which a late write can still be caught.
    #[cold]
    pub(super) fn call_hoards_in(&self, may_keep: usize) {
        for cache in self.caches_where(|cache| cache.owner.dtor.is_none() && !cache.is_checked()) {
            cache.upkeep("call in", || cache.backend.give_up_hoard(cache.watched(), may_keep));
            cache.report_damaged_list();
        }
    }
}

//! Memory that is the arena's for good. Each range is a region of buddy's.
//!
//! ```text
//! │ descriptors │ first range │ theirs │ … │ second range │ third range │
//! ```
//!
//! The first range starts with its own descriptors. Those of later ones are gathered close to it, so that
//! nothing lies between ranges that touch, and blocks can span them.

use core::mem::MaybeUninit;
use core::ops::Range;
use core::slice;

use flagstone_buddy::{Page, Region, Zone};

use super::Shell;
use super::frames::{Frames, Stretch, window};
use crate::adapters::buddy::BuddyPages;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;

/// Frame numbers count from the start of the 2⁵¹ bytes around the arena's memory.
const WINDOW_BITS: u32 = 51;

/// Memory that has been given to an arena.
///
/// Invariant: it is the arena's alone for good.
pub(super) struct Donated(*mut [u8]);

// SAFETY: by the invariant nobody else has the memory, so it may pass between CPUs.
unsafe impl Send for Donated {}

impl Donated {
    /// # Safety
    /// The invariant holds.
    pub(super) const unsafe fn new(memory: *mut [u8]) -> Self {
        Self(memory)
    }
}

impl<P: Shell> Frames<P> {
    /// Adds a range to an arena that has none.
    pub(super) fn add_first(&self, memory: Donated) -> Option<()> {
        self.change(|| self.add_region(self.frames_of(memory)?, None))
    }

    /// Adds a range. It starts with its descriptors only if the arena has no room for them.
    pub(super) fn add(&self, memory: Donated) -> Option<()> {
        self.change(|| {
            let is_new = |frames: &Range<usize>| frames.clone().all(|frame| self.allocator().page(frame).is_none());
            let frames = self.frames_of(memory).filter(is_new)?;
            let near = self.first_range().start.wrapping_sub(self.base()) / P::PAGE_SIZE;
            let room = self.allocator().reserve_near(Self::bookkeeping(frames.len()), near);
            self.add_region(frames, room.ok())
        })
    }

    /// This and the rest are called within [`change`](Self::change).
    fn first_range(&self) -> Stretch {
        // SAFETY: it is written only within `change`.
        unsafe { *self.first.get() }
    }

    /// How many pages it takes to hold the descriptors of a range, and then its region.
    fn bookkeeping(pages: usize) -> usize {
        (pages * size_of::<Page>() + size_of::<Region>()).div_ceil(P::PAGE_SIZE)
    }

    /// The whole frames in some memory, if they are worth having.
    fn frames_of(&self, Donated(memory): Donated) -> Option<Range<usize>> {
        let address = memory.cast::<u8>().expose_provenance();
        let start = address.checked_next_multiple_of(P::PAGE_SIZE)?;
        let end = address.checked_add(memory.len())?;
        if self.first_range().bytes == 0 {
            self.base.set(window(start, WINDOW_BITS));
        }
        let pages = end.checked_sub(start)? / P::PAGE_SIZE;
        let first = start.checked_sub(self.base())? / P::PAGE_SIZE;
        let is_usable = pages > Self::bookkeeping(pages) && window(end, WINDOW_BITS) == self.base();
        is_usable.then_some(first..first + pages)
    }

    /// Makes a region of frames that are new to the arena. Its bookkeeping is in the reserved frames
    /// from `room` on, or else in its own first ones.
    fn add_region(&self, frames: Range<usize>, room: Option<usize>) -> Option<()> {
        let pages = frames.len();
        let start = self.base() + room.unwrap_or(frames.start) * P::PAGE_SIZE;
        // SAFETY: either memory is ours and stays reserved, and the two lie side by side in it, each aligned.
        // Without a first range there is no region, and so no `room`, and `change` keeps other writers away.
        let (descriptors, region) = unsafe {
            if self.first_range().bytes == 0 {
                self.first.get().write(Stretch { start, bytes: pages * P::PAGE_SIZE });
            }
            let region = at::<MaybeUninit<Region>>(start + pages * size_of::<Page>());
            (slice::from_raw_parts_mut(at(start), pages), &mut *region)
        };
        self.allocator().add(region.write(Region::new(frames.start, descriptors, 0, Zone::Normal).ok()?)).ok()?;
        let kept = if room.is_some() { 0 } else { Self::bookkeeping(pages) };
        self.allocator().release(frames.start + kept..frames.end).ok()
    }
}

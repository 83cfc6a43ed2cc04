//! Small blocks that one CPU keeps at hand, so that it seldom needs a zone's lock.

use core::{iter, ptr};

use crate::free_area::FreeArea;
use crate::lock::{Lock, Relax, Spin};
use crate::zone::{ZONES, ZoneId};
use crate::{Event, Page, State};

/// The order of the largest block that a CPU keeps.
#[doc(alias = "PAGE_ALLOC_COSTLY_ORDER")]
pub(crate) const MAX_CPU_ORDER: u8 = 3;

/// One CPU's lists of blocks up to order 3. Give an array of them to
/// [`Buddy::set_cpus`](crate::Buddy::set_cpus).
#[doc(alias = "per_cpu_pages")]
#[repr(align(128))]
pub struct CpuPages<R = Spin>([Aligned<R>; ZONES]);

/// A list that has a cache line to itself, and is found with a shift.
#[repr(align(64))]
struct Aligned<R>(HotList<R>);

impl<R: Relax> CpuPages<R> {
    /// Empty lists.
    pub const fn new() -> Self {
        Self([const { Aligned(Lock::new(Stacks { frames: 0, tops: [None; _] })) }; ZONES])
    }

    #[inline(always)]
    pub(crate) fn list(&self, zone: ZoneId) -> &HotList<R> {
        &self.0[zone.index()].0
    }
}

impl<R: Relax> Default for CpuPages<R> {
    fn default() -> Self {
        Self::new()
    }
}

type Link = Option<&'static Page>;

/// One CPU's blocks of one zone. Another CPU takes the lock only to empty, count or check them.
///
/// The quick paths try it with `try_lock_weak`, which has no loop: with one, the compiler gives
/// them a stack frame.
pub(crate) type HotList<R> = Lock<Stacks, R>;

/// Free blocks of one zone: a stack for each order, with the most recently used on top.
///
/// Invariant: it has the sole use of its blocks' links, each is on the stack of its order, and they
/// have `frames` frames. That holds whenever a watcher is called, since one may panic.
#[repr(C)]
pub(crate) struct Stacks {
    frames: usize,
    tops: [Link; MAX_CPU_ORDER as usize + 1],
}

/// Where a block on a stack says which is below it.
#[inline(always)]
fn below(block: &Page) -> *mut Link {
    block.links().cast()
}

/// Whether `page` is the descriptor that lies `distance` further on in memory than `from`.
#[inline(always)]
fn lies_at(page: &Page, from: &Page, distance: isize) -> bool {
    ptr::eq(page, ptr::from_ref(from).wrapping_offset(distance))
}

impl Stacks {
    #[inline(always)]
    pub(crate) fn frames(&self) -> usize {
        self.frames
    }

    /// The blocks of one stack, from the top down.
    pub(crate) fn blocks(&self, order: u8) -> impl Iterator<Item = &Page> {
        // SAFETY: the list has the sole use of the link of a block that is on it.
        iter::successors(self.tops[usize::from(order)], |block| unsafe { below(block).read() })
    }

    #[inline(always)]
    fn top(&mut self, order: u8) -> &mut Link {
        &mut self.tops[usize::from(order)]
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, order: u8) -> Link {
        let block = (*self.top(order))?;
        // SAFETY: the list has the sole use of the link of a block that is on it.
        *self.top(order) = unsafe { below(block).read() };
        self.frames -= 1 << order;
        block.set(State::Allocated(order));
        Some(block)
    }

    /// # Safety
    /// The block has that order, is of the list's zone, is on no list, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, block: &'static Page, order: u8) {
        block.park(order);
        // SAFETY: nobody has a use for the link of a block that is neither listed nor held.
        unsafe { below(block).write(self.top(order).replace(block)) };
        self.frames += 1 << order;
    }

    /// Takes a batch of blocks from a zone.
    ///
    /// # Safety
    /// `area` is the list's zone.
    #[doc(alias = "rmqueue_bulk")]
    #[inline(always)]
    pub(crate) unsafe fn refill(&mut self, area: &mut FreeArea, order: u8) {
        let (mut top, mut blocks) = (*self.top(order), 0);
        area.take_batch(order, |block| {
            block.park(order);
            // SAFETY: the block has just left the list's zone, so nobody has a use for its link.
            unsafe { below(block).write(top.replace(block)) };
            blocks += 1;
        });
        *self.top(order) = top;
        self.frames += blocks << order;
        if blocks > 0 {
            area.tell(|| Event::Refill { blocks, order });
        }
    }

    /// Gives back all but at most `keep` frames. The hottest blocks stay, and those of the order
    /// `favoured` have first claim, so that an order that is no longer used makes way.
    ///
    /// # Safety
    /// `area` is the list's zone.
    #[doc(alias = "free_pcppages_bulk")]
    pub(crate) unsafe fn spill(&mut self, area: &mut FreeArea, keep: usize, favoured: u8) {
        let before = self.frames;
        let is_alone = self.tops.iter().flatten().count() == usize::from(self.tops[usize::from(favoured)].is_some());
        let mut cold = [None; MAX_CPU_ORDER as usize + 1];
        if is_alone {
            let kept = keep.min(before) >> favoured;
            // SAFETY: by the invariant, the one stack has all the frames that are counted.
            cold[usize::from(favoured)] = unsafe { self.cut_unchecked(favoured, kept) };
            self.frames = kept << favoured;
        } else {
            self.frames = 0;
            for order in (0..MAX_CPU_ORDER + 1).map(|step| (favoured + step) % (MAX_CPU_ORDER + 1)) {
                let (kept, rest) = self.cut(order, (keep - self.frames) >> order);
                cold[usize::from(order)] = rest;
                self.frames += kept << order;
            }
        }
        for (order, chain) in (0..).zip(&cold).filter(|(_, chain)| chain.is_some()) {
            // SAFETY: the blocks were on this list, so they are free and of its zone.
            unsafe { give_back(area, *chain, order) };
        }
        if self.frames < before {
            area.tell(|| Event::Spill { frames: before - self.frames });
        }
    }

    /// Ends a stack after at most so many blocks. Returns how many it has now, and the rest.
    #[inline(always)]
    fn cut(&mut self, order: u8, most: usize) -> (usize, Link) {
        let mut link = self.top(order);
        for kept in 0..most {
            let Some(block) = *link else { return (kept, None) };
            // SAFETY: the list has the sole use of the link of a block that is on it.
            link = unsafe { &mut *below(block) };
        }
        (most, link.take())
    }

    /// Ends a stack after exactly so many blocks, and returns the rest. That is quicker, since the walk
    /// need not look for the stack's end.
    ///
    /// # Safety
    /// The stack has at least so many blocks.
    #[inline(always)]
    unsafe fn cut_unchecked(&mut self, order: u8, kept: usize) -> Link {
        // SAFETY: there is a block for each step, and the list has the sole use of its link.
        let link = (0..kept).fold(self.top(order), |link, _| unsafe { &mut *below(link.unwrap_unchecked()) });
        link.take()
    }

    pub(crate) fn validate(&mut self, zone: ZoneId) -> Result<(), &'static str> {
        let mut frames = 0;
        for order in 0..=MAX_CPU_ORDER {
            let belongs = |block: &&Page| block.is_parked(order) && block.zone_id() == zone;
            // SAFETY: the list has the sole use of the link of a block that is on it.
            let next = |block: &&Page| unsafe { below(block).read() }.filter(belongs);
            let blocks = iter::successors(self.top(order).filter(belongs), next);
            frames += blocks.take(self.frames + 1).count() << order;
        }
        if frames == self.frames { Ok(()) } else { Err("a CPU's list is damaged") }
    }
}

/// Frees a chain of blocks. Those that were freed together are often neighbours, and merge sooner
/// as a run.
///
/// # Safety
/// The blocks have that order, are of that zone, and are on no list but this chain.
#[inline(always)]
unsafe fn give_back(area: &mut FreeArea, mut next: Link, order: u8) {
    let size = 1 << order;
    while let Some(mut first) = next {
        let mut len = 0;
        while let Some(block) = next {
            if lies_at(block, first, -size) {
                first = block;
            } else if !lies_at(block, first, len) {
                break;
            }
            len += size;
            // SAFETY: the link is the chain's until the block goes back to the zone, below.
            next = unsafe { below(block).read() };
            block.set(State::Inside);
        }
        // SAFETY: the descriptors lie side by side, are all `Inside`, and have left the chain.
        unsafe { area.put_run(first, len as usize) };
    }
}

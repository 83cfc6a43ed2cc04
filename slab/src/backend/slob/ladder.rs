//! An allocation and a free, each from the cheapest way down.

use core::mem;
use core::ops::Range;

use super::blocks::{SlobPage, Want};
use super::ledger::Ledger;
use super::pool::ListKind;
use super::{MIN_BLOCK, SlobCache, header};
use crate::api::platform::Platform;
use crate::api::report::BugKind;
use crate::api::spec::WORD;
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::backend::contract::{Allocate, Attempt, Need};
use crate::backend::hooks::Hooks;
use crate::raw::cell::{OnDrop, PlainAccess};
use crate::raw::list::Unlisted;
use crate::raw::machine::Source;
use crate::raw::memory::{align_up, at};
use crate::raw::page::View;
use crate::raw::slot::{Slot, SlotRow};

impl<P: Platform> Allocate for SlobCache<P> {
    /// A block that any free one is aligned for, from its list's first page.
    #[inline(always)]
    fn try_alloc(&self, cx: Context<P, impl Sink>, need: Need) -> Option<Slot> {
        if need.align.wrapping_sub(1) >= WORD && Self::alignment(need) > WORD {
            return None;
        }
        let want = Some(self.want(cx, Need { align: 1, ..need })).filter(|want| want.bytes < P::PAGE_SIZE)?;
        cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock(cx, cpu);
                let usable = |page: &SlobPage| !page.is_reserve() && cx.machine().is_local(cpu, page);
                let block = pool.take_from_first(cx, want, usable)?;
                // SAFETY: the block has just been cut, and the lock is still held.
                Some(unsafe { self.make_slot(cx, block, want, need) })
            },
        )
    }

    /// The first page of its list that has the room, else a new page, or pages to itself.
    #[doc(alias = "slob_alloc")]
    #[inline(always)]
    fn alloc(&self, cx: Context<P, impl Sink>, need: Need, Attempt { source, .. }: Attempt) -> Option<Slot> {
        let want = self.want(cx, need);
        // SAFETY: each of the three gives a block that it has just cut, while the lock is still held.
        let make_slot = |block| unsafe { self.make_slot(cx, block, want, need) };
        let slot =
            if want.start(0) + want.bytes <= P::PAGE_SIZE && want.bytes < P::PAGE_SIZE && want.align <= P::PAGE_SIZE {
                self.take_block(cx, cx.has(Hooks::CHECKED), want, source, make_slot)
            } else {
                self.take_whole_pages(cx, want, source, make_slot)
            }?;
        if cx.has(Hooks::CONSTRUCT) {
            let row = self.row_of(&slot);
            // SAFETY: the slot is new. If the constructor panics, nobody gets it and it goes back.
            unsafe {
                let give_back = OnDrop(|| self.free_block(cx, Slot::new(row.first)));
                cx.construct(row);
                mem::forget(give_back);
            }
        }
        Some(slot)
    }

    /// A block always goes straight back to its page.
    #[inline(always)]
    fn try_free(&self, cx: Context<P, impl Sink>, slot: Slot) -> Result<(), Slot> {
        if cx.has(Hooks::CONSTRUCT) {
            // SAFETY: `alloc` constructed the object, and its holder has given it up.
            unsafe { cx.destruct(self.row_of(&slot)) };
        }
        self.free_block(cx, slot);
        Ok(())
    }

    fn free(&self, cx: Context<P, impl Sink>, slot: Slot) -> Result<(), BugKind> {
        _ = self.try_free(cx, slot);
        Ok(())
    }
}

/// The rungs of an allocation.
impl<P: Platform> SlobCache<P> {
    /// What block an object needs.
    #[inline(always)]
    fn want(&self, cx: Context<P, impl Sink>, need: Need) -> Want {
        let header = self.geometry.header;
        let lead = if cx.has(Hooks::CHECKED) { self.geometry.lead } else { header };
        let overhead = if cx.has(Hooks::CHECKED) { self.geometry.overhead } else { header };
        Want { bytes: align_up(need.size + overhead, WORD).max(MIN_BLOCK), lead, align: Self::alignment(need) }
    }

    #[inline(always)]
    fn alignment(need: Need) -> usize {
        match need.align {
            Need::NATURAL if need.size.is_power_of_two() => need.size,
            align => align.max(1),
        }
    }

    fn row_of(&self, slot: &Slot) -> SlotRow {
        SlotRow { first: slot.address(), size: self.geometry.size, count: 1 }
    }

    /// Cuts a block out of the cache's `own` pool or the shared one, and gives it to `then` under
    /// the lock.
    #[inline(always)]
    fn take_block<T>(
        &self,
        cx: Context<P, impl Sink>,
        own: bool,
        want: Want,
        source: Source,
        then: impl Fn(usize) -> T,
    ) -> Option<T> {
        let found = cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock_pool(cpu, own);
                pool.first_fit(cx, want, source).map(&then).ok_or(pool.holding().0)
            },
        );
        let owner = match found {
            Ok(found) => return Some(found),
            Err(owner) => owner,
        };
        cx.note(Event::NoFit);
        // SAFETY: a pool's owner is a cache, which outlives the pool's pages.
        let page = unsafe { cx.new_slab_for::<SlobPage>(owner, 0, source) }?;
        let page = if own { self.add_ledger(cx, page, source)? } else { page };
        cx.note(Event::Grew { order: 0, node: source.node.number(), colour: None });
        cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock_pool(cpu, own);
                // SAFETY: the page is new, and has just been given a ledger if it needs one.
                unsafe { pool.take_from_new(page, want) }.map(&then)
            },
        )
    }

    /// Gives a new page a ledger out of the shared pool, or else gives the page back.
    #[inline(never)]
    fn add_ledger(
        &self,
        cx: Context<P, impl Sink>,
        page: Unlisted<SlobPage>,
        source: Source,
    ) -> Option<Unlisted<SlobPage>> {
        let want = Want { bytes: Ledger::<P>::BYTES, lead: 0, align: WORD };
        let ledger = self.take_block(cx.unwatched(), false, want, source, core::convert::identity);
        // SAFETY: the block and the page are both new, and ours.
        unsafe {
            let Some(ledger) = ledger else {
                cx.machine().give_slab(&*page);
                return None;
            };
            at::<u8>(ledger).write_bytes(0, want.bytes);
            page.start(ledger);
        }
        Some(page)
    }

    #[inline(always)]
    fn take_whole_pages(
        &self,
        cx: Context<P, impl Sink>,
        want: Want,
        source: Source,
        then: impl Fn(usize) -> Slot,
    ) -> Option<Slot> {
        let order =
            (want.start(0) + want.bytes).max(want.align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8;
        cx.note(Event::NoFit);
        let page = cx.new_slab::<SlobPage>(order, source)?;
        cx.note(Event::Grew { order, node: source.node.number(), colour: None });
        let block = want.start(page.first_slot());
        // SAFETY: the pages are new, and that order leaves room for the block.
        unsafe {
            page.set_first_slot(block);
            page.start(want.bytes);
        }
        cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock(cx, cpu);
                pool.add_whole(page);
                self.whole_pages.set(self.whole_pages.get() + (1 << order));
                Some(then(block))
            },
        )
    }

    /// Gives a block its header or its guards.
    ///
    /// # Safety
    /// The block is new, and the pool's lock is held, so that no walk of the page finds it bare.
    #[inline(always)]
    unsafe fn make_slot(&self, cx: Context<P, impl Sink>, block: usize, want: Want, need: Need) -> Slot {
        self.live.set(self.live.get() + 1);
        let header = self.geometry.header;
        // SAFETY: nobody else has the block.
        unsafe {
            if header > 0 {
                header::write(block, want.bytes);
            }
            if cx.has(Hooks::CHECKED) {
                cx.sink().made(SlotRow { first: block, size: want.bytes, count: 1 }, need.size);
            }
            Slot::new(block + header)
        }
    }
}

/// The rungs of a free.
impl<P: Platform> SlobCache<P> {
    /// The page and the block of a slot.
    ///
    /// # Safety
    /// The slot is this cache's, and stays in use meanwhile.
    #[inline(always)]
    pub(super) unsafe fn block_of(&self, cx: Context<P, impl Sink>, slot: usize) -> (&'static SlobPage, Range<usize>) {
        let start = slot - self.geometry.header;
        // SAFETY: the block keeps its page, and that its ledger. Only a checked slot can start after
        // the first of its pages.
        unsafe {
            if cx.has(Hooks::CHECKED) {
                let (page, base) = cx.machine().slab_of::<SlobPage>(slot);
                let in_ledger = || Ledger::<P>::at(page.ledger_address(), base).blocks_from(slot).next();
                let block = (ListKind::of(page) != ListKind::Whole).then(in_ledger).flatten();
                return (page, block.unwrap_or_else(|| page.whole_block()));
            }
            let bytes = if self.geometry.header == 0 { self.geometry.size } else { header::size_of_block(start) };
            (cx.machine().page(slot).view(), start..start + bytes)
        }
    }

    /// Frees a slot without running the destructor.
    #[inline(always)]
    fn free_block(&self, cx: Context<P, impl Sink>, slot: Slot) {
        // SAFETY: the slot is this cache's, and ours.
        let (page, block) = unsafe { self.block_of(cx, slot.address()) };
        let emptied = cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock(cx, cpu);
                self.live.set(self.live.get().wrapping_sub(1));
                // SAFETY: the block is in that page of the cache's pool, and its slot is given up.
                let page = unsafe {
                    if self.geometry.header > 0 {
                        header::erase(block.start);
                    }
                    pool.put(cx, page, block)
                }?;
                if ListKind::of(&*page) == ListKind::Whole {
                    self.whole_pages.set(self.whole_pages.get() - (1 << page.order()));
                }
                Some(page)
            },
        );
        if let Some(page) = emptied {
            // SAFETY: the pool gives a page up only when it is empty.
            unsafe { self.release(cx, page) };
        }
    }

    /// # Safety
    /// The page has just left the cache's pool, empty.
    #[inline(never)]
    unsafe fn release(&self, cx: Context<P, impl Sink>, page: Unlisted<SlobPage>) {
        cx.note(Event::Emptied);
        let has_ledger = cx.has(Hooks::CHECKED) && ListKind::of(&*page) != ListKind::Whole;
        let ledger = page.ledger_address();
        // SAFETY: nothing in the page is in use, and its ledger is a block of the shared pool's.
        unsafe {
            cx.machine().give_slab(&*page);
            if has_ledger {
                let page = cx.machine().page(ledger).view();
                let block = ledger..ledger + Ledger::<P>::BYTES;
                let emptied = cx.masked(|cpu| self.lock_pool(cpu, false).put(cx.unwatched(), page, block));
                emptied.inspect(|page| cx.machine().give_slab(&**page));
            }
        }
        cx.note(Event::Released);
    }
}

//! An allocation and a free, each from the cheapest way down.

use core::cell::Cell;

use super::blocks::{Block, SlobPage, give_back};
use super::header::Header;
use super::kind::ListKind;
use super::ledger::Ledger;
use super::want::Want;
use super::{Geometry, SlobCache};
use crate::api::platform::Platform;
use crate::api::report::BugKind;
use crate::api::spec::WORD;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, Attempt, Need};
use crate::backend::hooks::Hooks;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::align_up;
use crate::raw::page::View;
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlab;
use crate::raw::slot::{OwnRow, Slot, SlotRow};

impl<P: Platform> Allocate<P> for SlobCache<P> {
    /// A block that any free one is aligned for, from its list's first page.
    #[inline(always)]
    fn try_alloc(&self, cx: Context<P>, need: Need) -> Option<Slot> {
        if need.align.wrapping_sub(1) >= WORD && Self::alignment(need) > WORD {
            return None;
        }
        let want = Some(self.want(cx, Need { align: 1, ..need })).filter(|want| want.size < P::PAGE_SIZE)?;
        cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock(cx, cpu);
                let block = pool.take_from_first(cx, want)?;
                Some(self.make_slot(cx, block, need))
            },
        )
    }

    /// The first page of its list that has the room, else a new page, or pages to itself.
    #[doc(alias = "slob_alloc")]
    #[inline(always)]
    fn alloc(&self, cx: Context<P>, need: Need, attempt: Attempt) -> Option<Slot> {
        let want = self.want(cx, need);
        let make_slot = |block| self.make_slot(cx, block, need);
        let slot = if want.fits_in_a_page::<P>() {
            self.take_block(cx, cx.has(Hooks::CHECKED), want, attempt, make_slot)
        } else {
            self.take_whole_pages(cx, want, attempt.source, make_slot)
        }?;
        if cx.has(Hooks::CONSTRUCT) { self.construct(cx, slot) } else { Some(slot) }
    }

    /// A block always goes straight back to its page.
    #[inline(always)]
    fn try_free(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if cx.has(Hooks::CONSTRUCT) {
            self.destruct_and_free(cx, slot);
        } else {
            self.free_block(cx, slot);
        }
        Ok(())
    }

    fn free(&self, cx: Context<P>, slot: Slot) -> Result<(), BugKind> {
        _ = self.try_free(cx, slot);
        Ok(())
    }
}

/// The rungs of an allocation.
impl<P: Platform> SlobCache<P> {
    /// What block an object needs.
    #[inline(always)]
    fn want(&self, cx: Context<P>, need: Need) -> Want {
        let Geometry { header, lead, overhead, .. } = self.geometry;
        let align = Self::alignment(need);
        if cx.has(Hooks::CHECKED) {
            // Guards are whole words, and reach up to the object's last byte.
            Want { size: align_up(need.size, WORD) + overhead, lead, align }
        } else {
            Want { size: need.size + overhead, lead: header, align }
        }
    }

    #[inline]
    fn alignment(need: Need) -> usize {
        match need.align {
            Need::NATURAL if need.size.is_power_of_two() => need.size,
            align => align.max(1),
        }
    }

    fn row_of(&self, slot: &Slot) -> SlotRow {
        SlotRow { first: slot.address(), size: self.geometry.size, count: 1 }
    }

    /// Runs the constructor. If that panics, the slot goes back.
    fn construct(&self, cx: Context<P>, slot: Slot) -> Option<Slot> {
        let row = self.row_of(&slot);
        let slot = Cell::new(Some(slot));
        scopeguard::defer!(slot.take().into_iter().for_each(|slot| self.free_block(cx, slot)));
        // SAFETY: the row is that one `Slot`, which is ours alone.
        cx.construct(unsafe { OwnRow::claim(row) });
        slot.take()
    }

    /// Cuts a block out of the cache's `own` pool or the shared one, and gives it to `then` under
    /// the lock.
    #[inline(always)]
    fn take_block<T>(
        &self,
        cx: Context<P>,
        own: bool,
        want: Want,
        attempt: Attempt,
        then: impl Fn(Block) -> T,
    ) -> Option<T> {
        let source = attempt.source;
        let found = cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock_pool(cx, cpu, own);
                pool.first_fit(cx, want, attempt).map(&then).ok_or(pool.owner())
            },
        );
        let owner = match found {
            Ok(found) => return Some(found),
            Err(owner) => owner?,
        };
        cx.note(Event::NoFit);
        let page = cx.new_slab_for::<SlobPage>(owner, 0, source)?;
        let ledger = if own { Some(self.take_ledger(cx, attempt)?) } else { None };
        cx.note(Event::Grew { order: 0, node: source.node.number(), colour: None });
        cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock_pool(cx, cpu, own);
                pool.take_from_new(page, ledger, want).map(&then)
            },
        )
    }

    /// A block of the shared pool, for a new page's ledger.
    #[inline(never)]
    fn take_ledger(&self, cx: Context<P>, attempt: Attempt) -> Option<Block> {
        let want = Want { size: Ledger::<P>::BYTES, lead: 0, align: WORD };
        self.take_block(cx.unwatched(), false, want, attempt, core::convert::identity)
    }

    #[inline(always)]
    fn take_whole_pages(
        &self,
        cx: Context<P>,
        want: Want,
        source: Source,
        then: impl Fn(Block) -> Slot,
    ) -> Option<Slot> {
        let order = want.order::<P>();
        cx.note(Event::NoFit);
        let (block, page) = Block::whole(cx, want, source)?;
        cx.note(Event::Grew { order, node: source.node.number(), colour: None });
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

    /// Gives a block its header or its guards. That is done under the pool's lock, so that no walk
    /// of the page finds it bare.
    #[inline(always)]
    fn make_slot(&self, cx: Context<P>, block: Block, need: Need) -> Slot {
        self.live.set(self.live.get() + 1);
        let header = self.geometry.header;
        if header > 0 {
            block.header().set(Header::new(block.start(), block.size()));
        }
        // SAFETY: a `Block` is its holder's alone, and this one was cut to fit that need.
        unsafe {
            if cx.has(Hooks::CHECKED) {
                cx.heap().paint_guards(
                    cx,
                    &mut OwnRow::claim(SlotRow { first: block.start(), size: block.size(), count: 1 }),
                    need.size,
                );
            }
            Slot::new(block.start() + header)
        }
    }
}

/// The rungs of a free.
impl<P: Platform> SlobCache<P> {
    /// The slot is freed even if the destructor panics.
    fn destruct_and_free(&self, cx: Context<P>, slot: Slot) {
        let slot = scopeguard::guard(slot, |slot| self.free_block(cx, slot));
        // SAFETY: `alloc` constructed the object, and its holder has given it up.
        unsafe { cx.destruct(OwnRow::claim(self.row_of(&slot))) };
    }

    /// Frees a slot without running the destructor.
    #[inline(always)]
    fn free_block(&self, cx: Context<P>, slot: Slot) {
        let block = self.block_from(cx, slot);
        let emptied = cx.masked(
            #[inline(always)]
            |cpu| {
                let mut pool = self.lock(cx, cpu);
                self.live.set(self.live.get().wrapping_sub(1));
                if self.geometry.header > 0 {
                    block.header().set(Header::ERASED);
                }
                let emptied = pool.put(cx, block)?;
                if ListKind::of(&*emptied) == ListKind::Whole {
                    self.whole_pages.set(self.whole_pages.get() - (1 << emptied.order()));
                }
                Some(emptied)
            },
        );
        if let Some(page) = emptied {
            self.release(cx, page);
        }
    }

    /// Gives an empty page back, and its ledger to the shared pool.
    #[inline(always)]
    fn release(&self, cx: Context<P>, page: EmptySlab<SlobPage>) {
        cx.note(Event::Emptied);
        if let Some(ledger) = Block::left_by(cx, page)
            && let Some(page) = cx.masked(|cpu| self.lock_pool(cx, cpu, false).put(cx.unwatched(), ledger))
        {
            give_back(cx.machine(), page);
        }
        cx.note(Event::Released);
    }
}

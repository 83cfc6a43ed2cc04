//! What is kept of blocks that are too large for any class: a descriptor, and perhaps a list.
//!
//! The first page of each of a block's [pieces](Cut) leads to the block. So the block around any
//! address is found by looking at one page for each order, with no list and no lock.

use core::convert::Infallible;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;

use crate::api::group::Group;
use crate::api::platform::{MAX_ORDER, Platform};
use crate::api::report::Asked;
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::header::PackedOrigin;
use crate::raw::cell::PlainAccess;
use crate::raw::list::{List, Listed, Unlisted};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::memory::{address_of, at};
use crate::raw::page::{OwnerId, Page, View, page_view};
use crate::raw::pages::{Cut, OwnPages};

page_view! {
    /// The descriptor of a large block's first page. Its charges are the address of its group.
    LargeBlock {
        /// The length of a run, and in the upper half the heap's mark.
        count_and_mark,
        /// Who allocated it, with three more bits in the tag.
        site,
    }
}

page_view! {
    /// The descriptor of a checked block's second page, which it always has: what was asked for. The size is 0
    /// while the block is being made, resized or freed. It changes under the lock of the list of blocks.
    SecondPage { align_code, size }
}

// SAFETY: its fields are written only in a page of a checked block, by that block's holder.
unsafe impl View for SecondPage {
    type Permit = Infallible;
}

impl SecondPage {
    fn of<P: Platform>(machine: &Machine<P>, block: usize) -> Option<&'static Self> {
        machine.try_page(block + P::PAGE_SIZE).map(View::view)
    }
}

/// This module's [permit](View::Permit) to make a [`LargeBlock`].
pub(crate) struct Permit(());

// SAFETY: its fields are written only in a block that is `Unlisted`, or by its holder.
unsafe impl View for LargeBlock {
    type Permit = Permit;
}

/// In the tag: the site's three bits, whether it is a run, whether that is counted in blocks of the top
/// order and not in pages, and whether it has been freed.
const SITE_BITS: u8 = 7;
const RUN: u8 = 1 << 3;
const IN_TOP_BLOCKS: u8 = 1 << 4;
const FREED: u8 = 1 << 5;

/// The longest run that is counted in pages. A longer one is a whole number of blocks of the top order,
/// and no more than this many.
pub(super) const MAX_COUNT: usize = u16::MAX as usize;

impl LargeBlock {
    #[inline]
    fn cut(&self) -> Cut {
        let count = self.count_and_mark.get() as usize & MAX_COUNT;
        match self.tag() {
            tag if tag & IN_TOP_BLOCKS != 0 => Cut::Run { pages: count << MAX_ORDER },
            tag if tag & RUN != 0 => Cut::Run { pages: count },
            _ => Cut::Block { order: self.order() },
        }
    }

    pub(crate) fn size<P: Platform>(&self) -> usize {
        self.cut().pages() * P::PAGE_SIZE
    }

    pub(super) fn range<P: Platform>(&self) -> Range<usize> {
        self.first_slot()..self.first_slot().saturating_add(self.size::<P>())
    }

    /// What was asked for a checked block.
    pub(super) fn asked<P: Platform>(&self, machine: &Machine<P>) -> Option<Asked> {
        let second = SecondPage::of(machine, self.first_slot())?;
        Some(Asked::decode(second.size.get() as usize, second.align_code.get() as u8)).filter(|asked| asked.size > 0)
    }

    /// Whether it is a run whose length can change by single pages.
    pub(super) fn is_resizable(&self) -> bool {
        self.tag() & (RUN | IN_TOP_BLOCKS) == RUN
    }

    /// Records the new length of such a run.
    pub(super) fn set_pages(&self, pages: usize) {
        self.count_and_mark.set(self.count_and_mark.get() & !(MAX_COUNT as u32) | pages as u32);
    }

    /// The block's pages, and the group that pays for them.
    ///
    /// # Safety
    /// It is a live block of that machine's heap, and is the caller's alone.
    pub(super) unsafe fn claim<'m, P: Platform>(
        &self,
        machine: &'m Machine<P>,
    ) -> (OwnPages<'m, P>, Option<&'static Group>) {
        // SAFETY: `add` recorded where the pages start, which is not 0, their cut, and a static group or none.
        unsafe {
            let start = NonZeroUsize::new_unchecked(self.first_slot());
            (OwnPages::claim(machine, start, self.cut()), at::<Group>(self.charges.get()).as_ref())
        }
    }
}

/// What the pages of a heap's large blocks have for an owner. It starts as a cache does.
#[repr(C)]
pub(crate) struct LargeBlocks {
    hooks: HookWord,
    machine: AtomicUsize,
    /// If the heap checks them, every block. It is opened and closed under this lock.
    tracked: Lock<List<LargeBlock>>,
}

impl LargeBlocks {
    pub(super) const fn new() -> Self {
        Self {
            hooks: HookWord::new(Hooks::LARGE, Hooks::empty()),
            machine: AtomicUsize::new(0),
            tracked: Lock::new(List::EMPTY),
        }
    }

    #[inline]
    pub(super) fn owner(&self) -> OwnerId {
        // SAFETY: this starts as a cache does. A heap that takes pages is static, and so is this part of it.
        unsafe { OwnerId::of(self) }
    }

    /// Forgets the blocks of the heap's last life.
    pub(super) fn start<P: Platform>(&self, machine: &Machine<P>) {
        self.machine.set(address_of(machine));
        machine.locked(&self.tracked, |tracked| *tracked = List::EMPTY);
    }

    /// Makes a block of some pages that are marked as ours. One that is checked has a `site`, and goes on the list.
    pub(super) fn add<P: Platform>(
        &self,
        machine: &Machine<P>,
        pages: OwnPages<P>,
        payer: Option<&'static Group>,
        site: Option<PackedOrigin>,
        mark: u16,
    ) -> &'static LargeBlock {
        let (tag, count) = match pages.cut() {
            Cut::Run { pages } if pages > MAX_COUNT => (RUN | IN_TOP_BLOCKS, pages >> MAX_ORDER),
            Cut::Run { pages } => (RUN, pages),
            _ => (0, 0),
        };
        let block: Unlisted<LargeBlock> = pages.into_descriptor(Permit(()));
        block.charges.set(payer.map_or(0, address_of));
        block.count_and_mark.set(count as u32 | u32::from(mark) << 16);
        let added = block.get();
        let Some((site_bits, site)) = site.map(PackedOrigin::parts) else {
            block.open(tag);
            return added;
        };
        block.site.set(site);
        SecondPage::of(machine, block.first_slot()).inspect(|second| second.size.set(0));
        machine.locked(&self.tracked, |tracked| {
            block.open(tag | site_bits);
            tracked.push_front(block);
        });
        added
    }

    /// Changes what was asked for a checked block of the caller's, and returns what that was.
    pub(super) fn replace_asked<P: Platform>(
        &self,
        machine: &Machine<P>,
        block: &LargeBlock,
        asked: Option<Asked>,
    ) -> Option<Asked> {
        let (before, second) = (block.asked(machine), SecondPage::of(machine, block.first_slot())?);
        machine.locked(&self.tracked, |_| {
            second.size.set(asked.map_or(0, |asked| asked.size as u64));
            second.align_code.set(asked.map_or(0, Asked::align_code).into());
        });
        before
    }

    /// Undoes [`add`](Self::add).
    ///
    /// # Safety
    /// The block is a live one of ours, and is the caller's alone. `is_tracked` says whether it had a site.
    pub(super) unsafe fn remove<P: Platform>(
        &self,
        machine: &Machine<P>,
        block: &'static LargeBlock,
        is_tracked: bool,
    ) {
        block.charges.set(0);
        // SAFETY: `add` put it on the list if it had a site, and else on none.
        unsafe {
            if is_tracked {
                machine.locked(&self.tracked, |tracked| tracked.remove(block).close(FREED));
            } else {
                Unlisted::claim(block).close(FREED);
            }
        }
    }

    /// The block that starts at an address, given the descriptor of its page.
    #[inline]
    pub(super) fn starting_at(&self, page: &'static Page, address: usize) -> Option<&'static LargeBlock> {
        (page.is_open_for(self.owner()) && page.first_slot() == address).then(|| page.view())
    }

    /// The block around any address. Unless something keeps it, the answer may be stale.
    pub(super) fn around<P: Platform>(&self, machine: &Machine<P>, address: usize) -> Option<&'static LargeBlock> {
        let mut pages =
            (0..=MAX_ORDER).filter_map(|order| machine.try_page(address & (P::PAGE_SIZE << order).wrapping_neg()));
        let start = pages.find(|page| page.is_owned_by(self.owner()))?.first_slot();
        self.starting_at(machine.try_page(start)?, start).filter(|block| block.range::<P>().contains(&address))
    }

    /// Whether a block that started at an address has been freed, and no heap has had the page since.
    pub(super) fn was_freed_at<P: Platform>(machine: &Machine<P>, address: usize) -> bool {
        machine
            .try_page(address)
            .is_some_and(|page| page.owner() == 0 && page.tag() == FREED && page.first_slot() == address)
    }

    /// Shows `f` who allocated a block or, without one, each block, and under which mark.
    pub(crate) fn each_site<P: Platform>(
        &self,
        machine: &Machine<P>,
        only: Option<&'static LargeBlock>,
        mut f: impl FnMut(&LargeBlock, PackedOrigin, u16),
    ) {
        machine.locked(&self.tracked, |tracked| {
            let one = only.filter(|block| tracked.len() > 0 && block.page().is_open_for(self.owner()));
            let all = tracked.iter().take_while(|_| only.is_none()).map(Listed::get);
            for block in one.into_iter().chain(all) {
                // SAFETY: `add` stored both parts, and the lock keeps the block.
                let origin = unsafe { PackedOrigin::from_parts(block.tag() & SITE_BITS, block.site.get()) };
                f(block, origin, (block.count_and_mark.get() >> 16) as u16);
            }
        });
    }
}

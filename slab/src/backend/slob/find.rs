//! Telling where SLOB's blocks begin and end, as far as it can.

use core::ops::Range;

use super::header::{HEADER, Header};
use super::kind::{ListKind, is_checked};
use super::pool::PageOfPool;
use super::{SlobCache, UNIT};
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::spec::WORD;
use crate::backend::context::Context;
use crate::backend::contract::{Extent, FindSlots, Located, Seeker};
use crate::raw::memory::{align_up, cells_at};
use crate::raw::slot::SlotRef;

/// The blocks that are known to be in use in a page.
fn known_blocks<P: Platform>((page, blocks): &PageOfPool<P>) -> impl Iterator<Item = Range<usize>> {
    let whole = blocks.is_none().then(|| page.whole_block());
    whole.into_iter().chain(blocks.iter().flat_map(|blocks| blocks.in_use()))
}

impl<P: Platform> SlobCache<P> {
    /// Shows `f` the page around an address, under its pool's lock, if it is this cache's.
    pub(super) fn with_page<T>(&self, cx: Context<P>, address: usize, f: impl FnOnce(PageOfPool<P>) -> T) -> Option<T> {
        let page = cx.try_slab_of(address)?;
        cx.masked(|cpu| self.lock_pool(cx, cpu, is_checked(page)).pages_from(page, cx.owner()).next().map(f))
    }
}

// SAFETY: a slot comes from a ledger, a descriptor or a header, in a page that this cache owns.
unsafe impl<P: Platform> FindSlots<P> for SlobCache<P> {
    fn spacing(&self) -> usize {
        // Any page may have the blocks of the smallest cache.
        WORD
    }

    fn extent(&self, cx: Context<P>, slot: SlotRef) -> Extent {
        let (_, start, size) = self.block_of(cx, slot);
        let room =
            if self.geometry.is_kmalloc { align_up(size, UNIT) - self.geometry.overhead } else { cx.object_size() };
        // Nobody else can have its scrap, so that is charged and zeroed with it.
        Extent { block: start..start + align_up(size, WORD), room }
    }

    unsafe fn locate(&self, cx: Context<P>, address: usize) -> Located {
        let header = self.geometry.header;
        let found = self.with_page(cx, address, |page| {
            let (descriptor, blocks) = &page;
            if blocks.is_none() {
                return Located::Slot(descriptor.whole_block().start + header);
            }
            if keeps::<P>(Extras::DEBUGGING) && is_checked(*descriptor) {
                let block = known_blocks(&page).find(|block| block.contains(&address));
                return block.map_or(Located::Gap, |block| Located::Slot(block.start));
            }
            if header != HEADER {
                return Located::Unknown;
            }
            // Blocks without headers lie between, so look back for one that reaches this far.
            let base = address & !(P::PAGE_SIZE - 1);
            // SAFETY: the lock keeps the page, these words lie in it, and `locate` is unsafe so that
            // nobody writes to them meanwhile.
            let words = unsafe { cells_at::<Header>(base, (address - base) / WORD) };
            let found = words.iter().rev().map(|word| (word.address(), word.get_once()));
            let mut blocks =
                found.filter(|&(start, found)| found.is_of(start) && address < start + align_up(found.size(), WORD));
            blocks.next().map_or(Located::Unknown, |(start, _)| Located::Slot(start + header))
        });
        found.unwrap_or(Located::Gap)
    }

    fn visit_slots(&self, cx: Context<P>, from: Option<usize>, seek: Seeker<P, usize>) {
        if !keeps::<P>(Extras::DEBUGGING) {
            return;
        }
        cx.masked(|cpu| {
            let pool = self.lock_pool(cx, cpu, true);
            let mut visit = |page: PageOfPool<P>| known_blocks(&page).try_for_each(|block| seek(cpu, block.start));
            _ = match from.map(|address| cx.try_slab_of(address)) {
                Some(first) => first.into_iter().flat_map(|page| pool.pages_from(page, cx.owner())).try_for_each(visit),
                None => ListKind::ALL.into_iter().try_for_each(|kind| pool.pages_on(kind).try_for_each(&mut visit)),
            };
        });
    }
}

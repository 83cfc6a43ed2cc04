//! The lists of pages, and allocating from and freeing to them.

use core::mem;

use super::blocks::{Blocks, Want};
use super::{MIN_BLOCK, Slob, header};
use crate::address::align_up;
use crate::cache::{Role, hook};
use crate::list::List;
use crate::page::{Page, Source};
use crate::spec::WORD;
use crate::sync::{Relaxed, Undo};
use crate::{AllocFlags, BugKind, Event, KmemCache, Platform};

/// A pool's lists: for blocks under 256 bytes, under 1 KiB and the rest, and of full pages.
pub(super) const LIST_NAMES: [&str; 4] = ["small", "medium", "large", "full"];
const FULL: usize = 3;

/// A page's `tag` is the index of its list: its kind, plus these for its pool.
const DMA_POOL: usize = 4;
pub(super) const DEBUG_POOL: usize = 8;
/// The list of objects that have pages to themselves.
pub(super) const WHOLE: usize = 16;

/// All of a heap's pages.
pub struct Lists {
    pub(super) by_tag: [List; WHOLE + 1],
    /// Whether any page may be one of the reserve's.
    pressure: bool,
}

impl Lists {
    pub(super) const EMPTY: Self = Self { by_tag: [const { List::EMPTY }; _], pressure: false };

    #[inline(always)]
    fn add(&mut self, page: &'static Page, tag: usize) {
        page.tag.set(tag as u8);
        self.by_tag[tag.min(WHOLE)].push_front(page);
    }

    #[inline(always)]
    fn remove(&mut self, page: &Page) {
        self.by_tag[usize::from(page.tag.get()).min(WHOLE)].remove(page);
    }

    /// Moves a page to another list of its pool.
    #[inline(always)]
    fn refile(&mut self, page: &'static Page, kind: usize) {
        self.remove(page);
        self.add(page, usize::from(page.tag.get()) & !FULL | kind);
    }

    /// Notes where a new page came from. If that is not the reserve, the node's pressure is over.
    #[inline(always)]
    fn note_source(&mut self, source: Source) {
        if self.pressure && !source.reserve {
            let pages = || self.by_tag.iter().flat_map(List::iter);
            pages().filter(|page| page.node() == source.node).for_each(|page| page.reserve.set(false));
            self.pressure = pages().any(|page| page.reserve.get());
        }
        self.pressure |= source.reserve;
    }
}

#[inline(always)]
fn kind_for(bytes: usize) -> usize {
    usize::from(bytes >= 256) + usize::from(bytes >= 1024)
}

impl<P: Platform> KmemCache<P, Slob> {
    #[inline(always)]
    pub(super) fn pool(&self) -> usize {
        usize::from(self.allocflags.contains(AllocFlags::DMA)) * DMA_POOL
            + usize::from(self.has(hook::DEBUG)) * DEBUG_POOL
    }

    /// The kmalloc cache that owns the shared pages which this cache draws on.
    #[inline(always)]
    pub(super) fn page_owner(&self) -> &Self {
        self.heap.kmalloc_caches[usize::from(self.allocflags.contains(AllocFlags::DMA))][0].get().unwrap_or(self)
    }

    #[doc(alias = "slob_alloc")]
    #[inline(always)]
    pub(super) fn alloc_from(&self, size: usize, align: usize, source: Source) -> Option<usize> {
        let header = self.header_size();
        let natural = if self.role == Role::Kmalloc && size.is_power_of_two() { size } else { WORD };
        let bytes = (header + align_up(self.guards.slot_size(size), WORD)).max(MIN_BLOCK);
        let want = Want { bytes, lead: header + self.guards.obj_offset, align: align.max(natural).max(WORD) };
        let slot = self.heap.locked(&self.heap.backend, |lists| {
            let block = self.first_fit(lists, want, source)?;
            // SAFETY: the block has just been cut out.
            Some(unsafe { self.hand_over(block, want, size) })
        });
        let slot = slot.or_else(|| self.alloc_on_new_pages(want, size, source))?;
        if self.ctor.is_some() {
            // SAFETY: the slot is new.
            unsafe { self.construct_one(slot) };
        }
        Some(slot)
    }

    #[inline(always)]
    fn first_fit(&self, lists: &mut Lists, want: Want, source: Source) -> Option<usize> {
        let kind = kind_for(want.bytes);
        let list = &mut lists.by_tag[self.pool() + kind];
        let fits = |page: &Page| {
            page.active.get() as usize >= want.bytes
                && page.node() == source.node
                && (!page.reserve.get() || source.reserve)
        };
        let (skipped, page, block) =
            list.iter().enumerate().filter(|(_, page)| fits(page)).find_map(|(skipped, page)| {
                // SAFETY: the page is on one of the lists, whose lock is held.
                let blocks = unsafe { Blocks::<P>::of(page) };
                if self.has(hook::DEBUG)
                    && let Some(address) = blocks.damage()
                {
                    self.corrupt.set(address);
                    blocks.abandon();
                }
                blocks.take(want).map(|block| (skipped, page, block))
            })?;
        list.rotate_to(page);
        // SAFETY: likewise.
        if unsafe { Blocks::<P>::of(page) }.is_full() {
            lists.refile(page, FULL);
        }
        self.note(Event::FirstFit { list: LIST_NAMES[kind], skipped });
        Some(block)
    }

    /// Makes a block a slot. This is done under the lock, where a walk of the page can see it.
    ///
    /// # Safety
    /// The block is new, and the caller's.
    #[inline(always)]
    unsafe fn hand_over(&self, block: usize, want: Want, size: usize) -> usize {
        self.backend.live.set(self.backend.live.get() + 1);
        // SAFETY: the caller's promise.
        unsafe {
            let slot = self.write_header(block, want.lead - self.guards.obj_offset, want.bytes);
            self.add_guards(slot, 1, size);
            slot
        }
    }

    #[inline(never)]
    fn alloc_on_new_pages(&self, want: Want, size: usize, source: Source) -> Option<usize> {
        let end = want.start(0) + want.bytes;
        let shared = end <= P::PAGE_SIZE && want.bytes < P::PAGE_SIZE;
        let order = end.max(want.align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8;
        let owner = if shared { self.page_owner() } else { self };
        self.note(Event::NoFit);
        let page = owner.new_slab(order, source)?;
        self.note(Event::Grew { order, node: source.node, colour: None });
        self.heap.locked(&self.heap.backend, |lists| {
            lists.note_source(source);
            owner.backend.pages.set(owner.backend.pages.get() + (1 << order));
            let (block, tag) = if shared {
                // SAFETY: the page is new.
                let blocks = unsafe { Blocks::<P>::of(page) };
                blocks.init();
                (blocks.take(want)?, self.pool() + if blocks.is_full() { FULL } else { kind_for(want.bytes) })
            } else {
                page.s_mem.set(want.start(page.s_mem.get()));
                (page.s_mem.get(), WHOLE)
            };
            lists.add(page, tag);
            // SAFETY: the block is new.
            Some(unsafe { self.hand_over(block, want, size) })
        })
    }

    /// # Safety
    /// The slot is new, and the caller's.
    #[inline(never)]
    unsafe fn construct_one(&self, slot: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            let undo = Undo(|| _ = self.free_block(slot));
            self.construct(slot, 1);
            mem::forget(undo);
        }
    }

    /// Frees a slot without running the destructor.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up.
    #[inline(always)]
    pub(super) unsafe fn free_block(&self, slot: usize) -> Result<(), BugKind> {
        let header = self.header_size();
        // SAFETY: the caller's promise.
        let (page, block, bytes) = unsafe { (self.heap.slab_of(slot), slot - header, self.block_size(slot, header)) };
        let emptied = self.heap.locked(&self.heap.backend, |lists| {
            self.backend.live.set(self.backend.live.get().wrapping_sub(1));
            if header > 0 {
                // SAFETY: the caller's promise.
                unsafe { header::erase(block) };
            }
            let tag = usize::from(page.tag.get());
            if tag != WHOLE {
                // SAFETY: the page is a shared one, and the lock is held.
                let blocks = unsafe { Blocks::<P>::of(page) };
                if self.has(hook::DEBUG) && blocks.damage().is_some() {
                    blocks.abandon();
                    return Err(BugKind::FreelistCorrupt);
                }
                // SAFETY: the caller's promise.
                if let (neighbours, false) = unsafe { blocks.put(block, bytes) } {
                    if tag & FULL == FULL {
                        lists.refile(page, kind_for(bytes));
                    }
                    self.note(Event::Coalesced { neighbours });
                    return Ok(None);
                }
            }
            lists.remove(page);
            let owner = if tag == WHOLE { self } else { self.page_owner() };
            owner.backend.pages.set(owner.backend.pages.get() - (1 << page.order.get()));
            Ok(Some(owner))
        })?;
        if let Some(owner) = emptied {
            // SAFETY: the page is empty, and off its list.
            unsafe { self.release_page(owner, page) };
        }
        Ok(())
    }

    /// # Safety
    /// The page is `owner`'s, is empty, and is on no list.
    #[inline(never)]
    unsafe fn release_page(&self, owner: &Self, page: &Page) {
        self.note(Event::Emptied);
        // SAFETY: the caller's promise.
        unsafe { owner.free_slab(page) };
        self.note(Event::Released);
    }
}

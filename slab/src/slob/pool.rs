//! The lists of pages, and allocating from and freeing to them.

use super::blocks::{Blocks, Want};
use super::{MIN_BLOCK, Slob, header};
use crate::address::align_up;
use crate::cache::{Role, hook};
use crate::list::List;
use crate::page::{Page, Source};
use crate::spec::WORD;
use crate::sync::Relaxed;
use crate::{AllocFlags, BugKind, Event, KmemCache, Platform};

/// A pool's lists: for blocks under 256 bytes, under 1 KiB and the rest, and of full pages.
pub(super) const LIST_NAMES: [&str; 4] = ["small", "medium", "large", "full"];
const FULL: usize = 3;

/// A page's `tag` is the index of its list: its kind, plus these for its pool.
pub(super) const DMA_POOL: usize = 4;
pub(super) const DEBUG_POOL: usize = 8;
/// The list of objects that have pages to themselves.
pub(super) const WHOLE: usize = 16;

/// Added to the tag while the page is on its list. Before and after, its fields mean nothing.
pub(super) const LISTED: u8 = 0x80;

#[inline(always)]
pub(super) fn tag_of(page: &Page) -> usize {
    (page.tag.get() & !LISTED).into()
}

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
        page.tag.set(tag as u8 | LISTED);
        self.by_tag[tag.min(WHOLE)].push_front(page);
    }

    #[inline(always)]
    fn remove(&mut self, page: &Page) {
        self.by_tag[tag_of(page).min(WHOLE)].remove(page);
        page.tag.set(0);
    }

    /// Moves a page to another list of its pool.
    #[inline(always)]
    fn refile(&mut self, page: &'static Page, kind: usize) {
        let tag = tag_of(page) & !FULL | kind;
        self.remove(page);
        self.add(page, tag);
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
    /// The kmalloc cache that owns the shared pages which this cache draws on.
    #[inline(always)]
    pub(super) fn page_owner(&self) -> &Self {
        self.heap.kmalloc_caches[usize::from(self.allocflags.contains(AllocFlags::DMA))][0].get().unwrap_or(self)
    }

    /// What block an object needs. Without `CARE`, the cache is known to have no hook set.
    #[inline(always)]
    fn want<const CARE: bool>(&self, size: usize, align: usize) -> Want {
        let (header, guards) = (self.backend.header, self.guards);
        let (slot, lead) = if CARE { (guards.slot_size(size), header + guards.obj_offset) } else { (size, header) };
        // Any block is aligned to a word, so a smaller alignment asks for nothing.
        let natural = if header > 0 && self.role == Role::Kmalloc && size.is_power_of_two() { size } else { 0 };
        Want { bytes: align_up(header + slot, WORD).max(MIN_BLOCK), lead, align: align.max(natural) }
    }

    /// Allocates a slot, without running the constructor.
    #[doc(alias = "slob_alloc")]
    #[inline(always)]
    pub(super) fn alloc_from<const CARE: bool>(&self, size: usize, align: usize, source: Source) -> Option<usize> {
        let want = self.want::<CARE>(size, align);
        let slot = self.heap.locked(
            &self.heap.backend,
            #[inline(always)]
            |lists| {
                let block = self.first_fit::<CARE>(lists, want, source)?;
                // SAFETY: the block has just been cut out.
                Some(unsafe { self.hand_over::<CARE>(block, want, size) })
            },
        );
        slot.or_else(|| self.alloc_on_new_pages(size, align, source))
    }

    #[inline(always)]
    fn first_fit<const CARE: bool>(&self, lists: &mut Lists, want: Want, source: Source) -> Option<usize> {
        let kind = kind_for(want.bytes);
        let list = &mut lists.by_tag[(self.backend.pool + kind) % WHOLE];
        let (mut page, mut skipped) = (list.first()?, 0);
        let (block, full) = loop {
            if page.active.get() as usize >= want.bytes
                && page.node() == source.node
                && (!page.reserve.get() || source.reserve)
            {
                // SAFETY: the page is on one of the lists, whose lock is held.
                let blocks = unsafe { Blocks::<P>::of(page) };
                if CARE
                    && self.has(hook::DEBUG)
                    && let Some(address) = blocks.damage()
                {
                    self.corrupt.set(address);
                    blocks.abandon();
                }
                if let Some(block) = blocks.take(want) {
                    break (block, blocks.is_full());
                }
            }
            (page, skipped) = (page.next.get()?, skipped + 1);
        };
        list.rotate_to(page);
        if full {
            lists.refile(page, FULL);
        }
        self.note_if::<CARE>(Event::FirstFit { list: LIST_NAMES[kind], skipped });
        Some(block)
    }

    /// Makes a block a slot. This is done under the lock, where a walk of the page can see it.
    ///
    /// # Safety
    /// The block is new, and the caller's.
    #[inline(always)]
    unsafe fn hand_over<const CARE: bool>(&self, block: usize, want: Want, size: usize) -> usize {
        self.backend.live.set(self.backend.live.get() + 1);
        // SAFETY: the caller's promise.
        unsafe {
            let slot = self.write_header(block, self.backend.header, want.bytes);
            if CARE {
                self.add_guards(slot, 1, size);
            }
            slot
        }
    }

    #[inline(never)]
    fn alloc_on_new_pages(&self, size: usize, align: usize, source: Source) -> Option<usize> {
        let want = self.want::<true>(size, align);
        let end = want.start(0) + want.bytes;
        let shared = end <= P::PAGE_SIZE && want.bytes < P::PAGE_SIZE && want.align <= P::PAGE_SIZE;
        let order = end.max(want.align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8;
        let owner = if shared { self.page_owner() } else { self };
        self.note(Event::NoFit);
        let (page, base) = owner.new_slab(order, source)?;
        self.note(Event::Grew { order, node: source.node, colour: None });
        self.heap.locked(&self.heap.backend, |lists| {
            lists.note_source(source);
            owner.backend.pages.set(owner.backend.pages.get() + (1 << order));
            let (block, tag) = if shared {
                // SAFETY: the page is new.
                let blocks = unsafe { Blocks::<P>::of(page) };
                blocks.init();
                (blocks.take(want)?, self.backend.pool + if blocks.is_full() { FULL } else { kind_for(want.bytes) })
            } else {
                page.s_mem.set(want.start(base));
                (page.s_mem.get(), WHOLE)
            };
            lists.add(page, tag);
            // SAFETY: the block is new.
            Some(unsafe { self.hand_over::<true>(block, want, size) })
        })
    }

    /// Frees a slot without running the destructor.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up.
    #[inline(always)]
    pub(super) unsafe fn free_block<const CARE: bool>(&self, slot: usize) -> Result<(), BugKind> {
        let header = self.backend.header;
        // SAFETY: the caller's promise.
        let (page, block, bytes) = unsafe { (self.heap.slab_of(slot).0, slot - header, self.block_size(slot, header)) };
        let emptied = self.heap.locked(
            &self.heap.backend,
            #[inline(always)]
            |lists| {
                self.backend.live.set(self.backend.live.get().wrapping_sub(1));
                if header > 0 {
                    // SAFETY: the caller's promise.
                    unsafe { header::erase(block) };
                }
                let tag = tag_of(page);
                if tag != WHOLE {
                    // SAFETY: the page is a shared one, and the lock is held.
                    let blocks = unsafe { Blocks::<P>::of(page) };
                    if CARE && self.has(hook::DEBUG) && blocks.damage().is_some() {
                        blocks.abandon();
                        return Err(BugKind::FreelistCorrupt);
                    }
                    // SAFETY: the caller's promise.
                    if let (neighbours, false) = unsafe { blocks.put(block, bytes) } {
                        if tag & FULL == FULL {
                            lists.refile(page, kind_for(bytes));
                        }
                        self.note_if::<CARE>(Event::Coalesced { neighbours });
                        return Ok(None);
                    }
                }
                lists.remove(page);
                let owner = if tag == WHOLE { self } else { self.page_owner() };
                owner.backend.pages.set(owner.backend.pages.get() - (1 << page.order.get()));
                Ok(Some(owner))
            },
        )?;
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

//! Allocation: from a list's first page, from a later one, or from new pages.

use super::blocks::{Blocks, Want};
use super::lists::{FULL, LIST_NAMES, Lists, WHOLE, kind_for};
use super::{MIN_BLOCK, Slob};
use crate::address::align_up;
use crate::cache::{Role, hook};
use crate::event::Event;
use crate::page::{Page, Source};
use crate::spec::WORD;
use crate::sync::Relaxed;
use crate::{AllocFlags, KmemCache, Platform};

impl<P: Platform> KmemCache<P, Slob> {
    /// The kmalloc cache that owns the shared pages which this cache draws on.
    #[inline(always)]
    pub(super) fn page_owner(&self) -> &Self {
        self.heap.kmalloc_caches[usize::from(self.allocflags.contains(AllocFlags::DMA))][0].get().unwrap_or(self)
    }

    /// What block an object needs.
    #[inline(always)]
    fn want<const CARE: bool>(&self, size: usize, align: usize) -> Want {
        let (header, guards) = (self.header::<CARE>(), self.guards);
        let (slot, lead) = if CARE { (guards.slot_size(size), header + guards.obj_offset) } else { (size, header) };
        let is_kmalloc = if CARE { self.role == Role::Kmalloc } else { header > 0 };
        let natural = if is_kmalloc && size.is_power_of_two() { size } else { 0 };
        Want { bytes: align_up(header + slot, WORD).max(MIN_BLOCK), lead, align: align.max(natural) }
    }

    #[inline(always)]
    fn tag_for(&self, want: Want) -> usize {
        (self.backend.pool + kind_for(want.bytes)) % WHOLE
    }

    /// The fast path: a block that any free one is aligned for, from its list's first page.
    #[inline(always)]
    pub(super) fn alloc_from_first_page(&self, size: usize, align: usize) -> Option<usize> {
        let want =
            Some(self.want::<false>(size, align)).filter(|want| want.align <= WORD && want.bytes < P::PAGE_SIZE)?;
        let (want, tag) = (Want { align: 1, ..want }, self.tag_for(want));
        self.heap.masked(
            #[inline(always)]
            |cpu| {
                let mut lists = self.heap.backend.lock(cpu);
                let page =
                    lists.by_tag[tag].first().filter(|page| !page.reserve.get() && self.heap.is_local(cpu, page))?;
                // SAFETY: the page is on that list, whose lock is held.
                unsafe {
                    let block = Blocks::<P>::of(page).take(want).ok()?;
                    Some(self.hand_over::<false>(&mut lists, page, block, want, size))
                }
            },
        )
    }

    /// Allocates a slot, without running the constructor.
    #[doc(alias = "slob_alloc")]
    #[inline(always)]
    pub(super) fn alloc_from<const CARE: bool>(&self, size: usize, align: usize, source: Source) -> Option<usize> {
        let want = self.want::<CARE>(size, align);
        let search = |lists: &mut Lists| {
            let (page, block) = self.first_fit::<CARE>(lists, want, source)?;
            // SAFETY: the block has just been cut out of that page.
            Some(unsafe { self.hand_over::<CARE>(lists, page, block, want, size) })
        };
        let slot = if want.bytes < P::PAGE_SIZE { self.heap.locked(&self.heap.backend, search) } else { None };
        slot.or_else(|| self.alloc_on_new_pages::<CARE>(want, size, source))
    }

    /// Cuts a block out of the first page that has the room, and turns the list to that page.
    #[inline(always)]
    fn first_fit<const CARE: bool>(
        &self,
        lists: &mut Lists,
        want: Want,
        source: Source,
    ) -> Option<(&'static Page, usize)> {
        let (tag, mut largest, mut tried_all) = (self.tag_for(want), 0, true);
        let mut next = lists.by_tag[tag].first();
        for skipped in 0.. {
            let Some(page) = next else { break };
            if page.node() != source.node || page.reserve.get() && !source.reserve {
                tried_all = false;
            // SAFETY: the page is on one of the lists, whose lock is held.
            } else if let Some(block) = unsafe { self.cut::<CARE>(page, want) } {
                if skipped > 0 {
                    lists.turn_to::<P>(page, tag);
                }
                self.note_if::<CARE>(Event::FirstFit { list: LIST_NAMES[tag % 4], skipped });
                return Some((page, block));
            }
            if skipped == 0 && !lists.rest[tag].may_fit(want) {
                return None;
            }
            (next, largest) = (page.next.get(), largest.max(page.active.get() as usize));
        }
        lists.rest[tag].limit_to(largest);
        if tried_all {
            lists.rest[tag].rule_out(want);
        }
        None
    }

    /// # Safety
    /// The page is a shared one, and the lock is held.
    #[inline(always)]
    unsafe fn cut<const CARE: bool>(&self, page: &Page, want: Want) -> Option<usize> {
        // SAFETY: the caller's promise.
        let blocks = Some(unsafe { Blocks::<P>::of(page) }).filter(|blocks| blocks.bound() >= want.bytes)?;
        if CARE
            && self.has(hook::DEBUG)
            && let Some(address) = blocks.damage()
        {
            self.corrupt.set(address);
            blocks.abandon();
        }
        blocks.take(want).inspect_err(|&largest| page.active.set(largest as u32)).ok()
    }

    /// Makes a block of a shared page a slot, and files the page as full if it now is.
    ///
    /// # Safety
    /// The block has just been cut out of that page, which is on the list for it.
    #[inline(always)]
    unsafe fn hand_over<const CARE: bool>(
        &self,
        lists: &mut Lists,
        page: &'static Page,
        block: usize,
        want: Want,
        size: usize,
    ) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            if Blocks::<P>::of(page).is_full() {
                lists.remove(page);
                lists.link(page, self.backend.pool + FULL);
            }
            self.make_slot::<CARE>(block, want, size)
        }
    }

    /// Gives a block its header. This is done under the lock, where a walk of the page can see it.
    ///
    /// # Safety
    /// The block is new, and the caller's.
    #[inline(always)]
    unsafe fn make_slot<const CARE: bool>(&self, block: usize, want: Want, size: usize) -> usize {
        self.backend.live.set(self.backend.live.get() + 1);
        // SAFETY: the caller's promise.
        unsafe {
            let slot = self.write_header::<CARE>(block, want.bytes);
            if CARE {
                self.add_guards(slot, 1, size);
            }
            slot
        }
    }

    #[inline(always)]
    fn alloc_on_new_pages<const CARE: bool>(&self, want: Want, size: usize, source: Source) -> Option<usize> {
        let end = want.start(0) + want.bytes;
        let shared = end <= P::PAGE_SIZE && want.bytes < P::PAGE_SIZE && want.align <= P::PAGE_SIZE;
        let order = end.max(want.align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8;
        let owner = if shared { self.page_owner() } else { self };
        self.note_if::<CARE>(Event::NoFit);
        let (page, base) = owner.new_slab(order, source)?;
        self.note_if::<CARE>(Event::Grew { order, node: source.node, colour: None });
        // SAFETY: the pages are new, and so is any block of them.
        self.heap.locked(
            &self.heap.backend,
            #[inline(always)]
            |lists| unsafe {
                lists.note_source(source);
                owner.backend.pages.set(owner.backend.pages.get() + (1 << order));
                if shared {
                    let blocks = Blocks::<P>::of(page);
                    blocks.init();
                    lists.add_new::<P>(page, self.tag_for(want));
                    Some(self.hand_over::<CARE>(lists, page, blocks.take(want).ok()?, want, size))
                } else {
                    page.s_mem.set(want.start(base));
                    lists.link(page, WHOLE);
                    Some(self.make_slot::<CARE>(want.start(base), want, size))
                }
            },
        )
    }
}

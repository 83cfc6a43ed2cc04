//! Showing and checking SLOB's pages.

use core::ops::Range;

use super::Slob;
use super::blocks::Blocks;
use super::header::{self, DEBUGGED, SIZED};
use super::lists::{DEBUG_POOL, LIST_NAMES, LISTED, Lists, WHOLE, tag_of};
use crate::backend::{Fault, FreeView, SlabView, Visitor};
use crate::page::Page;
use crate::spec::WORD;
use crate::sync::{Cpu, Relaxed};
use crate::{KmemCache, Place, Platform};

/// The live blocks of a page of debugged ones, and their caches, as far as the headers are sound.
///
/// # Safety
/// The page is on one of the lists, whose lock is held.
unsafe fn debugged_blocks<P: Platform>(page: &Page) -> impl Iterator<Item = (Range<usize>, usize)> {
    let (mut address, end) = (page.s_mem.get(), page.s_mem.get() + P::PAGE_SIZE);
    // SAFETY: the caller's promise.
    let mut free = unsafe { Blocks::<P>::of(page) }.free().map_while(Result::ok).peekable();
    core::iter::from_fn(move || {
        address = free.next_if(|block| block.start == address).map_or(address, |block| block.end);
        // SAFETY: the header lies in the page, and its first half vouches for the second.
        unsafe {
            let size = (address + DEBUGGED <= end).then(|| header::size_at(address))??;
            address += size;
            Some((address - size..address, header::cache_at(address - size)))
        }
    })
}

impl<P: Platform> KmemCache<P, Slob> {
    /// Shows `f` every page, with its tag, under the lock.
    fn each_page(&self, mut f: impl FnMut(Cpu<P>, usize, &'static Page)) {
        self.heap.masked(|cpu| {
            for (tag, list) in self.heap.backend.lock(cpu).by_tag.iter().enumerate() {
                list.iter().for_each(|page| f(cpu, tag, page));
            }
        });
    }

    fn owns(&self, page: &Page) -> bool {
        page.slab_cache.get() == self.address()
    }

    /// The shared pages that the cache draws on, and those that its objects have to themselves.
    pub(super) fn visit_slabs(&self, visit: Visitor<P, SlabView>) {
        self.each_page(|cpu, tag, page| match tag {
            WHOLE if self.owns(page) => {
                let span = page.base::<P>() + page.slab_bytes::<P>() - page.s_mem.get();
                visit(cpu, SlabView { page, list: "whole", cpu: None, span });
            }
            _ if tag / 4 * 4 == self.backend.pool => {
                visit(cpu, SlabView { page, list: LIST_NAMES[tag % 4], cpu: None, span: P::PAGE_SIZE })
            }
            _ => {}
        });
    }

    pub(super) fn visit_free(&self, visit: Visitor<P, FreeView>) {
        self.each_page(|cpu, tag, page| {
            if tag != WHOLE && self.owns(page) {
                // SAFETY: the page is a shared one, and the lock is held.
                let blocks = unsafe { Blocks::<P>::of(page) };
                blocks.free().map_while(Result::ok).for_each(|block| visit(cpu, (Place::Slab, block)));
            }
        });
    }

    pub(super) fn visit_slots(&self, visit: Visitor<P, usize>) {
        self.each_page(|cpu, tag, page| match tag {
            WHOLE if self.owns(page) => visit(cpu, page.s_mem.get() + DEBUGGED),
            DEBUG_POOL..WHOLE => {
                // SAFETY: the page is of that pool, and the lock is held.
                let ours = unsafe { debugged_blocks::<P>(page) }.filter(|&(_, cache)| cache == self.address());
                ours.for_each(|(block, _)| visit(cpu, block.start + DEBUGGED));
            }
            _ => {}
        });
    }

    pub(super) fn slot_at(&self, address: usize) -> Option<(usize, usize)> {
        let bytes = self.heap.try_page(address)?.slab_bytes::<P>();
        let page = self.heap.try_page(address & bytes.wrapping_neg())?;
        self.heap.locked(&self.heap.backend, |_: &mut Lists| match tag_of(page) {
            _ if !self.owns(page) || page.tag.get() & LISTED == 0 => None,
            WHOLE => Some((page.s_mem.get() + self.backend.header, self.address())),
            DEBUG_POOL.. => {
                // SAFETY: the page is of that pool, and the lock is held.
                let found = unsafe { debugged_blocks::<P>(page) }.find(|(block, _)| block.contains(&address));
                found.map(|(block, cache)| (block.start + DEBUGGED, cache))
            }
            // Blocks without headers lie between, so look back for one that reaches this far.
            _ => (page.s_mem.get()..=(address - SIZED) & !(WORD - 1)).rev().step_by(WORD).find_map(|block| {
                // SAFETY: the word is in the page.
                unsafe { header::size_at(block) }
                    .filter(|size| address < block + size)
                    .map(|_| (block + SIZED, self.address()))
            }),
        })
    }

    pub(super) fn check(&self) -> Result<(), Fault> {
        if !self.heap.locked(&self.heap.backend, |lists| lists.by_tag.iter().all(|list| list.is_sound())) {
            return Err(Fault { address: 0, what: "a list of pages is broken" });
        }
        if !self.heap.locked(&self.heap.backend, |lists| lists.bounds_hold::<P>()) {
            return Err(Fault { address: 0, what: "a free block is larger than its list says" });
        }
        let mut result = Ok(());
        self.each_page(|_, tag, page| {
            if self.owns(page) {
                // SAFETY: the page is on that list, and the lock is held.
                result = result.and_then(|()| unsafe { check_page::<P>(tag, page) });
            }
        });
        result
    }
}

/// # Safety
/// The page is on the list of that tag, and the lock is held.
unsafe fn check_page<P: Platform>(tag: usize, page: &Page) -> Result<(), Fault> {
    let fault = |what| Err(Fault { address: page.s_mem.get(), what });
    if tag_of(page) != tag {
        return fault("a page is on the wrong list");
    }
    if tag == WHOLE {
        return Ok(());
    }
    // SAFETY: the caller's promise.
    let blocks = unsafe { Blocks::<P>::of(page) };
    if let Some(address) = blocks.damage() {
        return Err(Fault { address, what: "a free block's size or link is bad" });
    }
    let sizes = || blocks.free().flatten().map(|block| block.len());
    if sizes().any(|size| size > page.active.get() as usize || size == P::PAGE_SIZE) {
        return fault("a free block is larger than its page says");
    }
    // SAFETY: the caller's promise.
    let live = || unsafe { debugged_blocks::<P>(page) }.map(|(block, _)| block.len());
    if tag >= DEBUG_POOL && sizes().chain(live()).sum::<usize>() != P::PAGE_SIZE {
        return fault("a page's blocks do not add up");
    }
    Ok(())
}

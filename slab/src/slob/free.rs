//! Freeing a block, and the page that it leaves empty.

use super::blocks::Blocks;
use super::lists::{FULL, WHOLE, tag_of};
use super::{Slob, header};
use crate::cache::hook;
use crate::event::Event;
use crate::page::Page;
use crate::sync::Relaxed;
use crate::{BugKind, KmemCache, Platform};

impl<P: Platform> KmemCache<P, Slob> {
    /// Frees a slot without running the destructor.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up.
    #[inline(always)]
    pub(super) unsafe fn free_block<const CARE: bool>(&self, slot: usize) -> Result<(), BugKind> {
        let header = self.header::<CARE>();
        // SAFETY: the caller's promise. Only a debugged slot can start after its slab's first page.
        let (page, block, bytes) = unsafe {
            (
                if CARE { self.heap.slab_of(slot).0 } else { self.heap.page(slot) },
                slot - header,
                self.block_size(slot, header),
            )
        };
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
                if tag < WHOLE {
                    // SAFETY: the page is a shared one, and the lock is held.
                    let blocks = unsafe { Blocks::<P>::of(page) };
                    if CARE && self.has(hook::DEBUG) && blocks.damage().is_some() {
                        blocks.abandon();
                        return Err(BugKind::FreelistCorrupt);
                    }
                    // SAFETY: the caller's promise.
                    let (neighbours, size) = unsafe { blocks.put(block, bytes) };
                    if size < P::PAGE_SIZE {
                        if tag & FULL == FULL {
                            lists.reopen(page, bytes);
                        } else if page.prev.is_some() {
                            lists.rest[tag].cover_size(size);
                        }
                        self.note_if::<CARE>(Event::Coalesced { neighbours });
                        return Ok(None);
                    }
                }
                lists.remove(page);
                let owner = if tag < WHOLE { self.page_owner() } else { self };
                owner.backend.pages.set(owner.backend.pages.get() - (1 << page.order.get()));
                Ok(Some(owner))
            },
        )?;
        if let Some(owner) = emptied {
            // SAFETY: the page is empty, and off its list.
            unsafe { self.release_page::<CARE>(owner, page) };
        }
        Ok(())
    }

    /// # Safety
    /// The page is `owner`'s, is empty, and is on no list.
    #[inline(never)]
    unsafe fn release_page<const CARE: bool>(&self, owner: &Self, page: &Page) {
        self.note_if::<CARE>(Event::Emptied);
        // SAFETY: the caller's promise.
        unsafe { owner.free_slab(page) };
        self.note_if::<CARE>(Event::Released);
    }
}

//! The watched path for blocks of any size: an object of the smallest class that holds one, or else
//! whole pages.

use core::ptr::NonNull;

use super::create::Home;
use super::ownership::Ownership;
use super::pointers::Block;
use super::reports::Audience;
use super::request::{Allocated, Request, ZERO_SIZE};
use super::state::{AnyCache, AnyHeap};
use crate::api::error::{AllocError, Error};
use crate::api::flags::AllocFlags;
use crate::api::info::SlabState;
use crate::api::platform::{Platform, finds_bugs};
use crate::api::site::Origin;
use crate::backend::classes::{ClassState, StandIn};
use crate::backend::contract::Need;
use crate::backend::hooks::Hooks;
use crate::backend::setup::Role;
use crate::raw::memory::at;
use crate::raw::slot::SlotRef;

/// What became of a block that was to be resized where it is.
pub(crate) enum Resized {
    InPlace,
    /// A new block is needed, with these flags, and so many bytes are to be copied to it.
    MustMove {
        flags: AllocFlags,
        kept: usize,
    },
}

/// An allocation.
impl<P: Platform> AnyHeap<P> {
    /// Serves any request.
    #[inline(never)]
    pub(crate) fn serve_block(&self, request: &Request) -> Allocated {
        let need = request.need;
        let dma = request.flags.contains(AllocFlags::DMA);
        if let Some(cache) = self.kmalloc_cache(need, dma) {
            return cache.serve(request);
        }
        match need.size {
            0 if need.align <= ZERO_SIZE.get() => Ok(NonNull::without_provenance(ZERO_SIZE)),
            0 => self.serve_block(&Request { need: Need { size: 1, ..need }, ..*request }),
            _ if self.slab_state() < SlabState::Up => Err(AllocError::NotStarted),
            _ if dma && !self.machine.platform.has_dma_zone() => Err(AllocError::NotDma),
            size => match self.class_of(need.padded_size().max(size)) {
                Some(class) if let Some(cache) = self.stand_in_for(class, request.flags)? => cache.serve(request),
                _ => self.alloc_large(request),
            },
        }
    }

    /// The cache that the back end wants for a class which has none, unless it wants a large block.
    #[cold]
    fn stand_in_for(&self, class: usize, flags: AllocFlags) -> Result<Option<&'static AnyCache<P>>, AllocError> {
        let dma = flags.contains(AllocFlags::DMA);
        let classes = self.allocator().classes;
        let state = |class| match self.kmalloc_caches.of_class(class, dma).map(AnyCache::counts) {
            None => ClassState::NotMade,
            Some(info) if info.active_objects < info.total_objects => ClassState::HasFreeObject,
            Some(_) => ClassState::Full,
        };
        let chosen = match classes.stand_in(class, self.machine.pages_in_all(), &state) {
            StandIn::LargeBlock => return Ok(None),
            StandIn::Lender(lender) => return Ok(self.kmalloc_caches.of_class(lender, dma)),
            StandIn::Class(chosen) => chosen,
        };
        // Only a cache knows that its heap is static.
        let heap = self.kmem_cache.get().ok_or(AllocError::NotStarted)?.heap;
        let existing = self.kmalloc_caches.of_class(chosen, dma);
        let cache =
            match existing.map_or_else(|| heap.create_class(chosen, dma, Role::Kmalloc, Home::Allocated(flags)), Ok) {
                Ok(cache) => cache,
                Err(Error::Alloc(cause)) => return Err(cause),
                Err(_) => return Err(AllocError::TooLarge),
            };
        // A class that has just been made serves its own sizes already.
        if chosen != class || existing.is_some() {
            self.kmalloc_caches.publish(classes, class, dma, Some(cache));
        }
        Ok(Some(cache))
    }
}

/// Whether a pointer owns no memory, and so may be freed without effect.
fn is_empty_block(address: usize) -> bool {
    address == 0 || address == ZERO_SIZE.get()
}

/// Freeing, measuring and resizing a block, from its pointer alone.
///
/// # Safety
/// For each of these, the address is one that [`Heap::kfree`](crate::Heap::kfree) could be given.
impl<P: Platform> AnyHeap<P> {
    /// What a pointer leads to: nothing if it owns no memory, or has just been reported as bad.
    unsafe fn block_at(&self, address: usize, origin: Origin, audience: Audience) -> Option<Block<P>> {
        // SAFETY: the block is live, or else the heap has been told to check it.
        unsafe {
            if let Some(page) = self.trusted_page(address) {
                if let Some(cache) = Ownership::of(page).and_then(|owner| owner.cache_with(!Hooks::CHECKED)) {
                    return Some(Block::Object(cache));
                }
                if let Some(block) = self.large.starting_at(page, address) {
                    return Some(Block::Large(block));
                }
            }
            if !finds_bugs::<P>() || is_empty_block(address) {
                return None;
            }
            let found = self.identify(address);
            if found.is_none() {
                self.report_bad_pointer(address, None, origin, audience);
            }
            found
        }
    }

    /// Frees any block.
    #[inline(never)]
    pub(crate) unsafe fn take_block_back(&self, address: usize, origin: Origin) {
        // SAFETY: `block_at` gives only the object or large block that starts at the address.
        unsafe {
            match self.block_at(address, origin, Audience::Observer) {
                Some(Block::Object(cache) | Block::Guarded(cache)) => cache.take_back_identified(address, origin),
                Some(Block::Large(block)) => self.free_large(block, origin),
                None => {}
            }
        }
    }

    pub(crate) unsafe fn ksize(&self, address: usize) -> usize {
        // SAFETY: the block is live, and so is an object of the cache that it leads to.
        unsafe {
            match self.block_at(address, Origin::Heap, Audience::Observer) {
                Some(Block::Object(cache)) => cache.usable(SlotRef::new(address - cache.owner.obj_offset)),
                Some(Block::Guarded(_)) => self.guarded_at(address).map_or(0, |occupant| occupant.size()),
                Some(Block::Large(block)) => self.usable_of_large(block),
                None => 0,
            }
        }
    }

    /// Whether a block that is shrunk to this gives its spare pages back without moving.
    pub(crate) unsafe fn shrinks_in_place(&self, address: usize, need: Need) -> bool {
        // Only a heap that finds bugs is ever given a stray pointer.
        let _look = finds_bugs::<P>().then(|| self.machine.look());
        let block = self.machine.try_page(address).and_then(|page| self.large.starting_at(page, address));
        block.is_some_and(|block| block.is_resizable())
            // SAFETY: the block is live.
            && self.machine.platform.elastic().is_none_or(|elastic| unsafe { elastic.can_shrink(address) })
            && self.allocator().facts.cuts_exactly
            && self.class_of(need.padded_size()).is_none()
    }

    /// Makes a block fit a request where it is, if it can.
    pub(crate) unsafe fn resize_in_place(&self, address: usize, request: &Request) -> Result<Resized, AllocError> {
        let Request { need: Need { size, .. }, mut flags, origin, .. } = *request;
        // The global allocator would turn a bad pointer into a mere lack of memory.
        let audience = if origin == Origin::Global { Audience::Observer } else { Audience::CallerToo };
        let may_stay = request.need.may_stay_at(address);
        // SAFETY: the block is live and the caller's, and has `before` bytes.
        unsafe {
            let found = self.block_at(address, origin, audience);
            let (before, stays) = match found {
                Some(Block::Object(cache)) => {
                    let slot = SlotRef::new(address - cache.owner.obj_offset);
                    let room = cache.backend.extent(cache.context(), slot).room;
                    let fits = may_stay && size <= room;
                    if fits {
                        cache.fail_if_injected(flags)?;
                        flags |= AllocFlags::SPARED;
                    }
                    if cache.is_checked() {
                        cache.resize_checked(slot, fits.then_some(request.asked()), origin, audience)?
                    } else {
                        (room, fits)
                    }
                }
                Some(Block::Guarded(cache)) => {
                    cache.fail_if_injected(flags)?;
                    flags |= AllocFlags::SPARED;
                    self.shrink_guarded(address, may_stay.then_some(request.asked()), origin)
                }
                Some(Block::Large(block)) => {
                    let before = self.usable_of_large(block);
                    if may_stay {
                        self.fail_large_if_injected(flags)?;
                        flags |= AllocFlags::SPARED;
                    }
                    (before, may_stay && self.resize_large(block, request))
                }
                None if is_empty_block(address) => (0, false),
                None => return Err(AllocError::BadPointer),
            };
            let kept = before.min(size);
            if !stays {
                return Ok(Resized::MustMove { flags, kept });
            }
            if flags.contains(AllocFlags::ZERO) || self.own_hooks().contains(Hooks::INIT_ON_ALLOC) {
                at::<u8>(address + kept).write_bytes(0, self.ksize(address).saturating_sub(kept));
            }
            self.sample_again(address, found.and_then(Block::cache), request);
            Ok(Resized::InPlace)
        }
    }
}

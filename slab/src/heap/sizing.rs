//! What follows from how much memory a heap has, when it starts and when it is given more.

use super::request::Request;
use super::state::{AnyCache, AnyHeap, Tender};
use crate::api::flags::AllocFlags;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::backend::context::FrontEnd;
use crate::backend::contract::Need;
use crate::raw::own_block::OwnBlock;

/// The [classes' room](super::class_room) is at most this part of all memory. A smaller heap does without.
const ROOM_SHARE: usize = 64;

/// The pages that a new heap may need besides its caches' own structures: a few slabs of a high order.
#[cfg(feature = "buddy")]
const FIRST_SLABS: usize = 24;

impl<P: Platform> AnyHeap<P> {
    /// Sets memory aside for so many classes that come late, if the heap can afford it.
    pub(super) fn set_class_room_aside(&self, classes: usize) {
        let (Some(descriptors), Some(nodes)) = (self.kmem_cache.get(), self.node_cache.get()) else { return };
        let size = classes * (Self::room_for(descriptors) + Self::room_for(nodes));
        if size > 0
            && !self.class_room.exists()
            && self.machine.could_hold(size / P::PAGE_SIZE * ROOM_SHARE)
            // It is whole pages however small it is, since an object would need a class.
            && let Ok(block) = self.alloc_large(&Request::own(Need { size, align: 1 }, AllocFlags::NOWAIT, Some(0)))
            // SAFETY: the block is new, and has that size.
            && let Some(block) = unsafe { OwnBlock::claim(block.addr().get(), size) }
            && let Some(unwanted) = self.class_room.adopt(block)
        {
            self.free_own(unwanted);
        }
    }

    /// This is [`Heap::memory_was_added`](crate::Heap::memory_was_added).
    pub(crate) fn memory_was_added(&self, tend: Tender<P>) {
        if self.slab_state() < SlabState::Up {
            return;
        }
        let classes = self.allocator().classes;
        self.set_class_room_aside(classes.late());
        self.caches().for_each(|cache| tend(&cache).suit_memory(cache.context(), cache.role));
        for (class, dma) in (0..classes.late()).flat_map(|class| [(class, false), (class, true)]) {
            let stands_in = |cache: &AnyCache<P>| cache.need.size != classes.describe(class).size;
            if self.kmalloc_caches.of_class(class, dma).is_some_and(stands_in) {
                self.kmalloc_caches.publish(classes, class, dma, None);
            }
        }
    }

    /// How many pages are enough for a heap that has tried to start to do so, and to serve a block.
    #[cfg(feature = "buddy")]
    pub(crate) fn pages_to_start(&self) -> usize {
        let caches = self.allocator().classes.initial().len() + 4;
        // Slabs are not filled to the last byte.
        2 * caches * (self.descriptor_size() + self.allocator().node_size) / P::PAGE_SIZE + FIRST_SLABS
    }
}

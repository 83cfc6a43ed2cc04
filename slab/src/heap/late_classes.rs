//! kmalloc classes that are made when they are first used.

#![deny(unsafe_code)]

use super::Heap;
use super::alloc::Request;
use super::cache::KmemCache;
use crate::api::error::{AllocError, Error};
use crate::api::flags::AllocFlags;
use crate::api::info::{CacheInfo, SlabState};
use crate::api::platform::Platform;
use crate::backend::classes::{MAX_CLASSES, SizeClasses};
use crate::backend::contract::{Backend, Inspect, Role, Setup};

/// A small heap lends a block from a class of up to so many times its size, or of up to so many bytes.
const LENDER_RATIO: usize = 4;
const LENDER_BYTES: usize = 128;

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The cache for a request whose class has none yet, unless it is one for a large block.
    #[cold]
    pub(super) fn late_class(&self, request: &Request) -> Result<Option<&'static KmemCache<P, B>>, AllocError> {
        let classes = B::Cache::<P>::CLASSES;
        let dma = request.flags.contains(AllocFlags::DMA);
        let can_be_made = self.state() >= SlabState::Up && (!dma || self.platform().has_dma_zone());
        let (Some(exact), Some(descriptors), true) =
            (classes.class_of(request.need.padded_size()), self.kmem_cache.get(), can_be_made)
        else {
            return Ok(None);
        };
        let pages = self.machine.pages_in_all();
        let coarse = classes.coarsened(exact, pages);
        // Rounded up, a block of several pages would waste more than it does as a large one.
        if coarse.is_some_and(|class| classes.describe(class).size > P::PAGE_SIZE) {
            return Ok(None);
        }
        let class = coarse.unwrap_or(exact);
        let cache = match self.kmalloc_caches.of_class(class, dma) {
            Some(cache) => cache,
            None if classes.borrows(pages)
                && let Some(lender) = self.lender(class, dma) =>
            {
                return Ok(Some(lender));
            }
            None => descriptors.heap.create_class(class, dma, Role::Kmalloc, None, request.flags).map_err(cause)?,
        };
        self.kmalloc_caches.publish(exact, dma, cache);
        Ok(Some(cache))
    }

    /// A somewhat larger class that has an object to spare. In a small heap, using that is better
    /// than giving a page to a size that may be rare.
    fn lender(&self, class: usize, dma: bool) -> Option<&'static KmemCache<P, B>> {
        let wanted = B::Cache::<P>::CLASSES.describe(class);
        let largest = LENDER_BYTES.max(LENDER_RATIO * wanted.size);
        let larger = (class..MAX_CLASSES).filter_map(|class| self.kmalloc_caches.of_class(class, dma));
        larger.take_while(|cache| cache.object_size() <= largest).find(|cache| {
            let mut info = CacheInfo::default();
            cache.backend.count(cache.watched(), &mut info);
            cache.alignment >= wanted.align && info.active_objects < info.total_objects
        })
    }
}

/// Why an allocation fails if its class cannot be made.
fn cause(error: Error) -> AllocError {
    if let Error::Alloc(cause) = error { cause } else { AllocError::TooLarge }
}

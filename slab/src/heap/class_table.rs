//! Which cache serves which of kmalloc's sizes.

#![deny(unsafe_code)]

use crate::api::spec::WORD;
use crate::backend::classes::{MAX_CLASSES, SizeClasses};
use crate::backend::contract::Need;
use crate::raw::cell::Link;

/// Blocks of up to this size find their cache with one load.
const SMALL: usize = 1024;

/// The caches are `C`s.
#[doc(alias = "kmalloc_caches")]
#[repr(C)]
pub(crate) struct ClassTable<C> {
    /// For each 8 bytes of a small size, its normal cache.
    by_size: [Link<C>; SMALL / WORD],
    /// The normal caches, and then those for DMA.
    by_class: [[Link<C>; MAX_CLASSES]; 2],
}

impl<C: Sync + 'static> ClassTable<C> {
    pub(super) const fn new() -> Self {
        Self { by_size: [const { Link::none() }; _], by_class: [const { [const { Link::none() }; _] }; 2] }
    }

    /// The cache for a block, if it is not empty and not large, and its class has been made.
    #[doc(alias = "kmalloc_slab")]
    #[inline(always)]
    pub(crate) fn find(&self, classes: &(impl SizeClasses + ?Sized), need: Need, dma: bool) -> Option<&'static C> {
        let last = need.last_padded_byte();
        if last < SMALL && !dma {
            let link = &self.by_size[last / WORD];
            return if classes.late() > 0 { link.acquire() } else { link.get() };
        }
        self.of_class(classes.class_of(last.wrapping_add(1))?, dma)
    }

    #[inline]
    pub(super) fn of_class(&self, class: usize, dma: bool) -> Option<&'static C> {
        self.by_class[usize::from(dma)].get(class)?.acquire()
    }

    /// Has a cache serve a class from now on. With none, the class's next request chooses again.
    pub(super) fn publish(&self, classes: &dyn SizeClasses, class: usize, dma: bool, cache: Option<&'static C>) {
        let point = |link: &Link<C>| cache.map_or_else(|| link.set(None), |cache| link.publish(cache));
        point(&self.by_class[usize::from(dma)][class]);
        // An allocation may be waiting for this, so only the sizes from the class's own down are looked at.
        let up_to_class = self.by_size.iter().enumerate().take(classes.describe(class).size / WORD);
        let served = up_to_class.rev().take_while(|(n, _)| !dma && classes.class_of((n + 1) * WORD) == Some(class));
        served.for_each(|(_, link)| point(link));
    }

    pub(super) fn clear(&self) {
        self.by_size.iter().chain(self.by_class.as_flattened()).for_each(|link| link.set(None));
    }
}

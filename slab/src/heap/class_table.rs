//! Which cache serves which of kmalloc's sizes.

#![deny(unsafe_code)]

use super::cache::KmemCache;
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::classes::{MAX_CLASSES, SizeClasses};
use crate::backend::contract::{Backend, Need, Setup};
use crate::raw::cell::Link;

/// Blocks of up to this size find their cache with one load.
const SMALL: usize = 1024;

type Found<P, B> = Option<&'static KmemCache<P, B>>;

#[repr(C)]
pub(super) struct ClassTable<P: Platform, B: Backend> {
    /// For each 8 bytes of a small size, its normal cache.
    by_size: [Link<KmemCache<P, B>>; SMALL / WORD],
    /// The normal caches, and then those for DMA.
    by_class: [[Link<KmemCache<P, B>>; MAX_CLASSES]; 2],
}

impl<P: Platform, B: Backend> ClassTable<P, B> {
    pub(super) const fn new() -> Self {
        Self { by_size: [const { Link::none() }; _], by_class: [const { [const { Link::none() }; _] }; 2] }
    }

    /// The cache for a block, if it is not empty and not large, and its class has been made.
    #[doc(alias = "kmalloc_slab")]
    #[inline(always)]
    pub(super) fn find(&self, need: Need, dma: bool) -> Found<P, B> {
        let last = need.last_padded_byte();
        if last < SMALL && !dma {
            return Self::follow(&self.by_size[last / WORD]);
        }
        self.of_class(B::Cache::<P>::CLASSES.class_of(last.wrapping_add(1))?, dma)
    }

    #[inline(always)]
    pub(super) fn of_class(&self, class: usize, dma: bool) -> Found<P, B> {
        Self::follow(self.by_class[usize::from(dma)].get(class)?)
    }

    #[inline(always)]
    fn follow(link: &Link<KmemCache<P, B>>) -> Found<P, B> {
        if <B::Cache<P> as Setup>::Classes::MADE_ON_DEMAND { link.acquire() } else { link.get() }
    }

    /// Has a cache serve a class from now on.
    pub(super) fn publish(&self, class: usize, dma: bool, cache: &'static KmemCache<P, B>) {
        self.by_class[usize::from(dma)][class].publish(cache);
        for (words, link) in (1..).zip(&self.by_size) {
            if !dma && B::Cache::<P>::CLASSES.class_of(words * WORD) == Some(class) {
                link.publish(cache);
            }
        }
    }

    pub(super) fn clear(&self) {
        self.by_size.iter().chain(self.by_class.as_flattened()).for_each(|link| link.set(None));
    }
}

//! kmalloc's size classes.

#![deny(unsafe_code)]

use core::fmt;

use crate::api::flags::CacheFlags;
use crate::api::spec::Name;

/// Every class has a number below this.
pub(crate) const MAX_CLASSES: usize = 56;

/// What a class's cache is to be.
pub(crate) struct Class {
    /// Without the `dma-` that a DMA class has in front.
    pub(crate) name: Name,
    pub(crate) size: usize,
    pub(crate) align: usize,
    pub(crate) flags: CacheFlags,
}

/// A way of rounding kmalloc's sizes up.
pub(crate) trait SizeClasses {
    /// Whether a class that the heap does not start with is made when it is first used.
    const MADE_ON_DEMAND: bool = false;

    /// Whether a block that is too large for any class gets exactly the pages that it needs, where
    /// the platform can give those. Otherwise it gets a power of two of them, as in Linux.
    const EXACT_LARGE_BLOCKS: bool = false;

    /// The class for a size, unless that is 0. The size has been rounded up to its alignment, and
    /// the class's objects have that. A class that has no cache means a large block.
    fn class_of(&self, size: usize) -> Option<usize>;

    /// The classes that the heap starts with, from the smallest up.
    fn initial(&self) -> impl Iterator<Item = usize>;

    fn describe(&self, class: usize) -> Class;

    /// If a heap of so many pages is too small for all classes, the one that stands in for this.
    fn coarsened(&self, _class: usize, _pages: usize) -> Option<usize> {
        None
    }

    /// Whether in a heap of so many pages a size that has no class yet borrows from a larger one. That
    /// saves a page, but each such request takes the slow path.
    fn borrows(&self, _pages: usize) -> bool {
        false
    }
}

/// That of 4 MiB, which is the largest that any back end with Linux's classes has.
const LARGEST_CLASS: usize = 22;

/// Linux's classes, with Linux's numbers: 1 is 96 bytes, 2 is 192, and from 3 on class *n* is 2ⁿ.
pub(crate) struct Doubling {
    min: usize,
    max: usize,
    flags: CacheFlags,
}

impl Doubling {
    /// The classes of `min` to `max` bytes.
    pub(crate) const fn new(min: usize, max: usize, flags: CacheFlags) -> Self {
        Self { min, max, flags }
    }

    #[doc(alias = "kmalloc_size")]
    fn size(class: usize) -> usize {
        match class {
            1 => 96,
            2 => 192,
            _ => 1 << class,
        }
    }
}

impl SizeClasses for Doubling {
    #[doc(alias = "kmalloc_index")]
    #[inline(always)]
    fn class_of(&self, size: usize) -> Option<usize> {
        match size {
            0 => None,
            65..=96 => Some(1),
            129..=192 => Some(2),
            _ => Some((size.max(self.min) - 1).ilog2() as usize + 1).filter(|&class| class <= LARGEST_CLASS),
        }
    }

    fn initial(&self) -> impl Iterator<Item = usize> {
        let ascending = [3, 4, 5, 6, 1, 7, 2].into_iter().chain(8..=self.max.ilog2() as usize);
        ascending.filter(|&class| Self::size(class) >= self.min)
    }

    fn describe(&self, class: usize) -> Class {
        Class::of_size(Self::size(class), self.flags)
    }
}

impl fmt::Display for Doubling {
    /// The line for the log of a bootstrap.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "kmalloc has its classes, from {} to {} bytes", self.min, self.max)
    }
}

impl Class {
    /// A class with Linux's kind of name. It is aligned to the largest power of two that divides
    /// its size, so a size that has been rounded up to an alignment finds a class that has it.
    pub(crate) fn of_size(size: usize, flags: CacheFlags) -> Self {
        let (number, unit) = match size.trailing_zeros() {
            20.. => (size >> 20, "M"),
            10.. => (size >> 10, "k"),
            _ => (size, ""),
        };
        let name = Name::made_of(&["kmalloc-", &Name::number(number), unit]);
        Self { name, size, align: 1 << size.trailing_zeros(), flags }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_finds_the_smallest_class_that_holds_it() {
        for min in [8, 32] {
            let classes = Doubling::new(min, 4 << 20, CacheFlags::empty());
            for size in (1..=9000).chain((13..22).flat_map(|n| [1 << n, (1 << n) + 1])) {
                let smallest = classes.initial().find(|&class| Doubling::size(class) >= size);
                assert_eq!(classes.class_of(size), smallest, "size {size}");
            }
        }
    }

    #[test]
    fn classes_have_linuxs_names() {
        let names = [96, 512, 1024, 1 << 19, 4 << 20].map(|size| Class::of_size(size, CacheFlags::empty()).name);
        assert_eq!(names, ["kmalloc-96", "kmalloc-512", "kmalloc-1k", "kmalloc-512k", "kmalloc-4M"]);
    }
}

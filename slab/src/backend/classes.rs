//! kmalloc's size classes.

#![deny(unsafe_code)]

use core::fmt;
use core::ops::RangeInclusive;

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
pub(crate) trait SizeClasses: Sync {
    /// The class for a size, unless that is 0 or needs a large block. The size has been rounded up to
    /// its alignment, and the class's objects have that.
    fn class_of(&self, size: usize) -> Option<usize>;

    /// The classes that the heap starts with, from the smallest up.
    fn initial(&self) -> &'static [usize];

    /// The classes below this number are made while the heap is in use, when they are first needed.
    fn late(&self) -> usize {
        0
    }

    fn describe(&self, class: usize) -> Class;

    /// The least size that a class serves, in a heap of so many pages.
    fn smallest_in(&self, class: usize, pages: usize) -> usize;

    /// What serves the sizes of a class that has no cache, in a heap of so many pages. `state` tells of
    /// any class.
    fn stand_in(&self, _class: usize, _pages: usize, _state: &dyn Fn(usize) -> ClassState) -> StandIn {
        StandIn::LargeBlock
    }
}

/// How things are with a class's cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClassState {
    NotMade,
    Full,
    HasFreeObject,
}

/// What serves a size whose class has no cache.
pub(crate) enum StandIn {
    LargeBlock,
    /// This class, from now on. It is made if need be.
    Class(usize),
    /// This class, for one request.
    Lender(usize),
}

/// Linux's numbers for its classes of 8 bytes to 128 KiB, from the smallest up.
const ASCENDING: [usize; 17] = [3, 4, 5, 6, 1, 7, 2, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17];

/// Every class that Linux may have: the largest is two pages of 64 KiB.
const LINUX: Doubling = Doubling::new(8, 128 << 10, CacheFlags::empty());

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
            _ if size > self.max => None,
            _ => Some((size.max(self.min) - 1).ilog2() as usize + 1),
        }
    }

    fn initial(&self) -> &'static [usize] {
        let smaller_than = |size: usize| ASCENDING.iter().take_while(|&&class| Self::size(class) < size).count();
        &ASCENDING[smaller_than(self.min)..smaller_than(self.max + 1)]
    }

    fn describe(&self, class: usize) -> Class {
        Class::of_size(Self::size(class), self.flags)
    }

    fn smallest_in(&self, class: usize, _: usize) -> usize {
        self.initial().iter().take_while(|&&other| other != class).last().map_or(0, |&below| Self::size(below)) + 1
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
        let (number, unit) = if size.is_multiple_of(1024) { (size / 1024, "k") } else { (size, "") };
        let name = Name::made_of(&["kmalloc-", &Name::number(number), unit]);
        Self { name, size, align: 1 << size.trailing_zeros(), flags }
    }
}

/// The sizes that each of Linux's classes serves, if a pattern names it. Its name is `prefix` and then
/// `kmalloc-8k`, say, which older kernels spelt `kmalloc-8192`.
pub(crate) fn sizes_called(prefix: &str, pattern: &str) -> impl Iterator<Item = RangeInclusive<usize>> {
    LINUX.initial().iter().filter_map(move |&class| {
        let Class { name, size, .. } = LINUX.describe(class);
        let old_name = Name::made_of(&[prefix, "kmalloc-", &Name::number(size)]);
        let is_called = Name::made_of(&[prefix, &name]).matches(pattern) || old_name == pattern;
        is_called.then(|| LINUX.smallest_in(class, 0)..=size)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_finds_the_smallest_class_that_holds_it() {
        for min in [8, 32] {
            let classes = Doubling::new(min, 128 << 10, CacheFlags::empty());
            for size in (1..=9000).chain((13..=17).flat_map(|n| [1 << n, (1 << n) + 1])) {
                let smallest = classes.initial().iter().copied().find(|&class| Doubling::size(class) >= size);
                assert_eq!(classes.class_of(size), smallest, "size {size}");
            }
        }
    }

    #[test]
    fn classes_have_linuxs_names() {
        let names = [96, 512, 1024, 8192, 128 << 10].map(|size| Class::of_size(size, CacheFlags::empty()).name);
        assert_eq!(names, ["kmalloc-96", "kmalloc-512", "kmalloc-1k", "kmalloc-8k", "kmalloc-128k"]);
    }
}

//! kmalloc's size classes, numbered as in Linux: 1 is 96 bytes, 2 is 192, and from 3 on class *n*
//! is 2ⁿ bytes.

use core::fmt::Write;

use crate::spec::Name;

/// One more than the number of the largest class, 4 MiB.
pub(crate) const CLASSES: usize = 23;

/// Requests up to this size find their class in a table.
pub(crate) const TABLE_MAX: usize = 192;

/// For each 8 bytes of size, the class.
pub(crate) type SizeIndex = [u8; TABLE_MAX / 8];

pub(crate) const fn kmalloc_size(index: usize) -> usize {
    match index {
        1 => 96,
        2 => 192,
        _ => 1 << index,
    }
}

/// The smallest class that holds `size` bytes, where none is smaller than `min`.
pub(crate) const fn kmalloc_index(size: usize, min: usize) -> usize {
    match size {
        65..=96 => 1,
        129..=192 => 2,
        _ if size <= min => min.ilog2() as usize,
        _ => (size - 1).ilog2() as usize + 1,
    }
}

pub(crate) const fn size_index(min: usize) -> SizeIndex {
    let (mut table, mut n) = ([0; _], 0);
    while n < table.len() {
        table[n] = kmalloc_index(8 * (n + 1), min) as u8;
        n += 1;
    }
    table
}

/// [`kmalloc_index`] as the fast path finds it; none for a size of 0, or beyond the classes.
#[inline(always)]
pub(crate) fn lookup(size: usize, table: &SizeIndex) -> Option<usize> {
    let last = size.wrapping_sub(1);
    if last < TABLE_MAX {
        // No entry is above 8, and saying so spares the caller a check of its bounds.
        return Some(usize::from(table[last / 8]) % 16);
    }
    Some((usize::BITS - last.leading_zeros()) as usize).filter(|&index| index < CLASSES)
}

/// The classes of `min` to `max` bytes, from the smallest up.
pub(crate) fn ascending(min: usize, max: usize) -> impl DoubleEndedIterator<Item = usize> {
    let all = [3, 4, 5, 6, 1, 7, 2].into_iter().chain(8..CLASSES);
    all.filter(move |&index| (min..=max).contains(&kmalloc_size(index)))
}

pub(crate) fn name(index: usize, dma: bool) -> Name {
    let (number, unit) = match kmalloc_size(index) {
        size @ 0x10_0000.. => (size >> 20, "M"),
        size @ 0x400.. => (size >> 10, "k"),
        size => (size, ""),
    };
    let mut name = Name::default();
    // The longest, dma-kmalloc-512k, fits.
    _ = write!(name.0, "{}kmalloc-{number}{unit}", if dma { "dma-" } else { "" });
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn index_size_and_table_agree_on_the_smallest_class_for_every_size() {
        for min in [8, 32] {
            let table = size_index(min);
            for size in (1..=9000).chain((13..22).flat_map(|n| [1 << n, (1 << n) + 1])) {
                let smallest = ascending(min, usize::MAX).find(|&index| kmalloc_size(index) >= size);
                assert_eq!(Some(kmalloc_index(size, min)), smallest, "size {size}");
                assert_eq!(lookup(size, &table), smallest, "size {size}");
            }
        }
    }

    #[test]
    fn classes_have_linuxs_names() {
        let names = [(1, false), (9, false), (10, false), (19, true), (22, false)].map(|(n, dma)| name(n, dma));
        let expected = ["kmalloc-96", "kmalloc-512", "kmalloc-1k", "dma-kmalloc-512k", "kmalloc-4M"];
        assert_eq!(names.each_ref().map(|name| &**name), expected);
    }
}

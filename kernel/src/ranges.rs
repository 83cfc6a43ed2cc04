//! The RAM that is still spoken for by nobody, before there is a page allocator.

use alloc::vec::Vec;
use core::ops::Range;

use flagstone_boot::Ram;

const PAGE: usize = 4096;

/// Ranges of whole pages, in ascending order.
#[doc(alias = "memblock")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranges(pub Vec<Ram>);

impl Ranges {
    /// Removes every page that `hole` touches.
    pub fn remove(&mut self, hole: &Range<usize>) {
        if !hole.is_empty() {
            self.cut(hole.start / PAGE * PAGE, hole.end.next_multiple_of(PAGE));
        }
    }

    /// Splits the range that has `address` inside it, if one does.
    pub fn split_at(&mut self, address: usize) {
        self.cut(address, address);
    }

    fn cut(&mut self, from: usize, to: usize) {
        let touches = |ram: &Ram| ram.range.start < to && from < ram.range.end;
        while let Some(index) = self.0.iter().position(touches) {
            let Ram { range, node } = self.0[index].clone();
            let left = [range.start..from, to..range.end].into_iter().filter(|part| !part.is_empty());
            self.0.splice(index..=index, left.map(|range| Ram { range, node }));
        }
    }

    /// Takes `bytes` in one piece that starts `offset` past a multiple of `align`, as high as
    /// possible and from `node` if that can.
    pub fn take(&mut self, bytes: usize, align: usize, offset: usize, node: usize) -> Option<usize> {
        let place = |ram: &Ram| {
            let start = ram.range.end.checked_sub(bytes + offset)? / align * align + offset;
            (start >= ram.range.start).then_some((ram.node == node, start))
        };
        let (_, start) = self.0.iter().filter_map(place).max()?;
        self.remove(&(start..start + bytes));
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(ranges: &[(usize, usize, usize)]) -> Ranges {
        Ranges(ranges.iter().map(|&(start, end, node)| Ram { range: start * PAGE..end * PAGE, node }).collect())
    }

    #[test]
    fn a_hole_takes_whole_pages_from_every_range_that_it_touches() {
        let mut ranges = pages(&[(0, 10, 0), (10, 12, 1), (20, 30, 1)]);
        ranges.remove(&(5 * PAGE + 1..21 * PAGE + 1));
        ranges.remove(&(PAGE + 8..PAGE + 8));
        ranges.split_at(25 * PAGE);
        ranges.split_at(30 * PAGE);
        assert_eq!(ranges, pages(&[(0, 5, 0), (22, 25, 1), (25, 30, 1)]));
    }

    #[test]
    fn memory_is_taken_from_the_top_of_the_wanted_node_or_else_of_another() {
        let mut ranges = pages(&[(0, 10, 0), (10, 30, 1)]);
        assert_eq!(ranges.take(2 * PAGE, 4 * PAGE, PAGE, 0), Some(5 * PAGE));
        assert_eq!(ranges.take(6 * PAGE, PAGE, 0, 0), Some(24 * PAGE));
        assert_eq!(ranges.take(15 * PAGE, PAGE, 0, 0), None);
        assert_eq!(ranges, pages(&[(0, 5, 0), (7, 10, 0), (10, 24, 1)]));
    }
}

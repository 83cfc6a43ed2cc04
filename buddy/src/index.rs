//! A radix tree that finds the region around a frame, however many regions there are.
//!
//! Its keys are the regions' first frames, read as digits of 6 bits (5 on a 32-bit machine). It has
//! a branch only where keys differ, so *n* regions need fewer than *n* branches, and each region
//! brings the memory for one. No path is longer than a frame number has digits: seven.
//!
//! ```text
//! root ── branch on the digit 0x3_f000 ─┬─ 0 ── branch on 0xfc0 ─┬─ 0 ── region at 0x0
//!                                       │                        └─ 4 ── region at 0x100
//!                                       └─ 9 ── region at 0x9000
//! ```
//!
//! The tree only grows, and each step of that is one store, so readers take no lock.

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::Region;

/// How many children a branch can have: one for each bit of `Branch::used`.
const FAN: usize = usize::BITS as usize;

const DIGIT_BITS: u32 = FAN.ilog2();

/// The low bit of a slot, which says that it leads to a branch.
const IS_BRANCH: usize = 1;

/// A tree, or a part of one.
///
/// Invariant: it holds null, a `&'static Region`, or a `&'static Branch` plus [`IS_BRANCH`].
pub(crate) struct Slot(AtomicPtr<()>);

#[derive(Clone, Copy)]
enum Node {
    Region(&'static Region),
    Branch(&'static Branch),
}

/// The keys from `base` on that agree in every digit above the one at `shift`.
pub(crate) struct Branch {
    base: usize,
    shift: u32,
    /// A bit for each child that is not empty.
    used: AtomicUsize,
    children: [Slot; FAN],
}

impl Slot {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// The last region that starts at or before `frame`.
    pub(crate) fn at_or_before(&self, frame: usize) -> Option<&'static Region> {
        #[cfg(test)]
        crate::steps::note();
        let branch = match self.get()? {
            Node::Region(region) => return (region.frames().start <= frame).then_some(region),
            Node::Branch(branch) => branch,
        };
        let digit = (frame.checked_sub(branch.base)? >> branch.shift).min(FAN - 1);
        branch.children[digit].at_or_before(frame).or_else(|| {
            // Every key under an earlier child is below the frame, so this search cannot fail.
            let earlier = branch.used.load(Acquire) & ((1 << digit) - 1);
            branch.children[earlier.checked_ilog2()? as usize].at_or_before(frame)
        })
    }

    /// Adds a region whose first frame is no other's. The caller keeps other writers away.
    pub(crate) fn insert(&self, region: &'static mut Region) -> &'static Region {
        let key = region.frames().start;
        match self.get() {
            None => {
                self.set(Node::Region(region));
                region
            }
            Some(Node::Branch(branch)) if branch.covers(key) => {
                let region = branch.children[branch.digit(key)].insert(region);
                branch.used.fetch_or(1 << branch.digit(key), Release);
                region
            }
            Some(other) => {
                region.branch = Branch::between(key, other.key());
                let region = &*region;
                region.branch.adopt(other);
                region.branch.adopt(Node::Region(region));
                self.set(Node::Branch(&region.branch));
                region
            }
        }
    }

    #[inline]
    fn get(&self) -> Option<Node> {
        let pointer = self.0.load(Acquire);
        // SAFETY: by the slot's invariant, the low bit tells which kind of reference it is.
        unsafe {
            if pointer.addr() & IS_BRANCH == 0 {
                pointer.cast::<Region>().as_ref().map(Node::Region)
            } else {
                Some(Node::Branch(&*pointer.byte_sub(IS_BRANCH).cast()))
            }
        }
    }

    fn set(&self, node: Node) {
        let pointer: *const () = match node {
            Node::Region(region) => ptr::from_ref(region).cast(),
            Node::Branch(branch) => ptr::from_ref(branch).wrapping_byte_add(IS_BRANCH).cast(),
        };
        self.0.store(pointer.cast_mut(), Release);
    }
}

impl Node {
    /// A frame that shares its leading digits with every key under the node.
    fn key(self) -> usize {
        match self {
            Self::Region(region) => region.frames().start,
            Self::Branch(branch) => branch.base,
        }
    }
}

impl Branch {
    pub(crate) const fn unused() -> Self {
        Self { base: 0, shift: 0, used: AtomicUsize::new(0), children: [const { Slot::new() }; FAN] }
    }

    /// An empty branch on the highest digit in which two keys differ.
    fn between(one: usize, other: usize) -> Self {
        let shift = (one ^ other).ilog2() / DIGIT_BITS * DIGIT_BITS;
        Self { base: (one >> shift & !(FAN - 1)) << shift, shift, ..Self::unused() }
    }

    fn covers(&self, key: usize) -> bool {
        (key ^ self.base) >> self.shift < FAN
    }

    fn digit(&self, key: usize) -> usize {
        (key >> self.shift) % FAN
    }

    fn adopt(&self, child: Node) {
        let digit = self.digit(child.key());
        self.children[digit].set(child);
        self.used.fetch_or(1 << digit, Release);
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::boxed::Box;

    use crate::steps::count as steps;
    use crate::{Buddy, Region, Zone};

    /// The most steps that it takes to add one of so many regions, and to find a frame in one.
    fn worst_steps(regions: usize, stride: usize) -> (usize, usize) {
        let buddy: Buddy = Buddy::new();
        let starts = (0..regions).map(|n| 0x1234_5678 + n * stride);
        let add = |first| {
            let region = Region::new(first, Box::leak(Box::new_uninit_slice(5)), 0, Zone::Normal).unwrap();
            buddy.add(Box::leak(Box::new(region))).unwrap();
            buddy.release(first..first + 5).unwrap();
        };
        let find = |frame| assert_eq!(buddy.page(frame).unwrap().frame(), frame);
        let adding = starts.clone().map(|first| steps(|| add(first))).max();
        let finding = starts.flat_map(|first| first..first + 5).map(|frame| steps(|| find(frame))).max();
        (adding.unwrap(), finding.unwrap())
    }

    #[test]
    fn a_frame_of_the_first_region_is_found_without_the_tree() {
        assert_eq!(worst_steps(1, 5).1, 0);
    }

    #[test]
    fn the_steps_for_a_region_do_not_grow_with_the_number_of_regions() {
        // Narrower digits make a deeper tree.
        let most = if usize::BITS == 64 { 8 } else { 12 };
        for regions in [10, 100, 1000, 10_000] {
            for stride in [5, 16, 257, 100_003] {
                let (adding, finding) = worst_steps(regions, stride);
                assert!(
                    adding <= 20 * most && (2..=most).contains(&finding),
                    "{regions} x {stride}: {adding} and {finding}"
                );
            }
        }
    }
}

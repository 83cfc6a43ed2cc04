//! Workloads that are each made to hurt one kind of allocator. Their dice are seeded, so they never vary.

use fastrand::Rng;

use crate::PAGE_SIZE;
use crate::workload::{WORD, Workload};

type Recipe = fn(&mut Workload);

/// Each one's name, what it does, and how it is made.
pub const ALL: [(&str, &str, Recipe); 5] = [
    ("sizes", "sizes on both sides of every likely class, from 1 byte to 1 MiB", sizes),
    ("aligned", "alignments up to a page, often above the size", aligned),
    ("churn", "random sizes, freed in random order", churn),
    ("holes", "thousands of holes that are too small, which hurt a search", holes),
    ("phases", "one size after another, which hurts if empty pages are kept", phases),
];

/// Finds the errors by one at the edge of a class or of a page. A size gets enough blocks to fill a page and go on.
fn sizes(workload: &mut Workload) {
    let edges = (3..=20).map(|bits| 1 << bits).flat_map(|size| [size * 3 / 4, size]);
    for size in [1].into_iter().chain(edges.flat_map(|edge| [edge - 1, edge, edge + 1])) {
        let first = workload.slots();
        let slots = first..first + PAGE_SIZE / size.max(16) + 2;
        slots.clone().for_each(|slot| workload.alloc(slot, size, WORD));
        // The neighbours of these stay live, so that a link which does not fit its block lands in one.
        slots.step_by(2).for_each(|slot| workload.free(slot));
    }
}

fn aligned(workload: &mut Workload) {
    replace_at_random(workload, 500, 2000, |dice| (dice.u32(1..=600), WORD << dice.u32(0..=9)));
}

/// Small blocks are the more common, as in a kernel.
fn churn(workload: &mut Workload) {
    replace_at_random(workload, 2000, 8000, |dice| {
        let bits = dice.u32(4..=13);
        (dice.u32(1..=1 << bits), WORD)
    });
}

/// Puts new blocks, of the size and alignment that `request` gives, in the place of old ones.
fn replace_at_random(workload: &mut Workload, slots: u32, times: usize, request: fn(&mut Rng) -> (u32, usize)) {
    let mut dice = Rng::with_seed(1);
    for _ in 0..times {
        let (slot, (size, align)) = (dice.u32(..slots) as usize, request(&mut dice));
        workload.free(slot);
        workload.alloc(slot, size as usize, align);
    }
}

/// A search of the free blocks, or of the pages, passes every hole for each of the larger requests.
fn holes(workload: &mut Workload) {
    const BLOCKS: usize = 10_000;
    (0..BLOCKS).for_each(|slot| workload.alloc(slot, 48, WORD));
    (0..BLOCKS).step_by(2).for_each(|slot| workload.free(slot));
    (0..BLOCKS).step_by(2).for_each(|slot| workload.alloc(slot, 120, WORD));
}

/// Each size could have the pages of the one before.
fn phases(workload: &mut Workload) {
    for size in [64, 128, 256, 512, 1024, 2048] {
        let slots = 0..(512 << 10) / size;
        slots.clone().for_each(|slot| workload.alloc(slot, size, WORD));
        slots.for_each(|slot| workload.free(slot));
    }
}

//! Wall time on real threads, which sees what instruction counts cannot: cache misses, and what
//! atomics and shared lines cost.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::spin_loop;
use std::ptr::null_mut;
use std::sync::Barrier;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use flagstone_slab::{Sheaves, Slab, Slob, Slub, Tuned};

use crate::{memory, threads};

const STEPS: usize = 1_000_000;
const ROUNDS: usize = 21;

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).expect("the size is small")
}

#[inline(never)]
fn alloc(heap: &impl GlobalAlloc, size: usize) -> *mut u8 {
    // SAFETY: the size is not 0, and the byte that is written is the block's.
    unsafe {
        let block = heap.alloc(layout(size));
        assert!(!block.is_null());
        block.write_volatile(1);
        block
    }
}

/// # Safety
/// The block is null, or is live and has that size.
#[inline(never)]
unsafe fn free(heap: &impl GlobalAlloc, block: *mut u8, size: usize) {
    if !block.is_null() {
        // SAFETY: the caller's promise.
        unsafe { heap.dealloc(block, layout(size)) };
    }
}

/// The kernel's `churn`, with each block touched.
fn churn(heap: &impl GlobalAlloc) {
    let (mut slots, mut x) = (vec![(null_mut(), 0); 4096], 88_172_645_463_325_252_u64);
    for _ in 0..STEPS {
        x ^= x << 13;
        x ^= x >> 7;
        x ^= x << 17;
        let (slot, size) = (&mut slots[x as usize & 4095], 1 + (x >> 16 & ((16 << (x >> 12 & 7)) - 1)) as usize);
        // SAFETY: a slot is null, or has a live block and its size.
        unsafe { free(heap, slot.0, slot.1) };
        *slot = (alloc(heap, size), size);
    }
    // SAFETY: likewise.
    slots.into_iter().for_each(|(block, size)| unsafe { free(heap, block, size) });
}

/// Thread 0 allocates 64-byte blocks, and thread 1 frees them.
fn pass(heap: &impl GlobalAlloc, ring: &[AtomicPtr<u8>], thread: usize) {
    for place in ring.iter().cycle().take(STEPS) {
        while place.load(Acquire).is_null() == (thread == 1) {
            spin_loop();
        }
        // SAFETY: the place is null for the producer, and has a live block for the consumer.
        unsafe { free(heap, place.load(Acquire), 64) };
        place.store(if thread == 0 { alloc(heap, 64) } else { null_mut() }, Release);
    }
}

/// Millions of allocations, each with its free, a second. Both threads call it together. They last
/// from one round to the next, since some allocators hand a dead thread's memory to others.
fn rate(pairs: usize, work: impl FnOnce()) -> f64 {
    static BOTH: Barrier = Barrier::new(2);
    BOTH.wait();
    let start = Instant::now();
    work();
    BOTH.wait();
    pairs as f64 / start.elapsed().as_secs_f64() / 1e6
}

/// A row of the table.
struct Subject {
    name: &'static str,
    churn: Box<dyn Fn() + Sync>,
    pass: Box<dyn Fn(usize) + Sync>,
}

impl Subject {
    fn new(name: &'static str, heap: &'static (impl GlobalAlloc + Sync)) -> Self {
        let ring: Vec<_> = (0..1024).map(|_| AtomicPtr::default()).collect();
        Self { name, churn: Box::new(|| churn(heap)), pass: Box::new(move |thread| pass(heap, &ring, thread)) }
    }

    /// The rates of `churn` on one thread, and on two.
    fn churn_rates(&self, thread: usize) -> [f64; 2] {
        [1, 2].map(|threads| rate(threads * STEPS, || _ = (thread < threads).then(&self.churn)))
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

pub fn print() {
    let talc = memory::talc(memory::leak(128 << 20));
    let subjects = [
        Subject::new("talc", talc),
        Subject::new("mimalloc", &mimalloc::MiMalloc),
        Subject::new("snmalloc", &snmalloc_rs::SnMalloc),
        Subject::new("system", &System),
        Subject::new("slab", threads::heap::<Slab>(1)),
        Subject::new("slub", threads::heap::<Slub>(1)),
        Subject::new("slob", threads::heap::<Slob>(1)),
        Subject::new("sheaves", threads::heap::<Sheaves>(1)),
        Subject::new("tuned", threads::heap::<Tuned>(1)),
        // With a node for each thread, no list hands one thread's slabs to the other.
        Subject::new("slab 2 nodes", threads::heap::<Slab>(2)),
        Subject::new("slub 2 nodes", threads::heap::<Slub>(2)),
    ];
    // The subjects take turns, and ratios are taken within a round, so that a busy spell on the
    // machine is not one allocator's alone.
    let rounds: Vec<_> = threads::run(|thread| {
        (0..ROUNDS).map(|_| subjects.each_ref().map(|subject| subject.churn_rates(thread))).collect()
    });

    println!("Millions of allocations and frees a second, and ratios: the medians of {ROUNDS} rounds");
    let heading = ["churn 1", "churn 2", "2 / 1", "2 / talc", "2 / mimalloc", "best 2 / 1", "passed"];
    println!("{:<12}{}", "", heading.map(|column| format!("{column:>13}")).concat());
    for (row, subject) in subjects.iter().enumerate() {
        let figures = |round: &[[f64; 2]]| {
            let ([one, two], [_, talc], [_, mimalloc]) = (round[row], round[0], round[1]);
            [one, two, two / one, two / talc, two / mimalloc]
        };
        let churned = (0..5).map(|column| median(rounds.iter().map(|round| figures(round)[column])));
        // Other work on the machine only ever slows a round, so the best ones show it least.
        let [one, two] = [0, 1].map(|column| rounds.iter().map(|round| round[row][column]).fold(0.0, f64::max));
        let passed = threads::run(|thread| median((0..ROUNDS).map(|_| rate(STEPS, || (subject.pass)(thread)))));
        let cells: String = churned.chain([two / one, passed]).map(|figure| format!("{figure:>13.2}")).collect();
        println!("{:<12}{cells}", subject.name);
    }
}

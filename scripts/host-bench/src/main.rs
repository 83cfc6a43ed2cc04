//! Wall time on real threads, which sees what instruction counts cannot: cache misses, and what
//! atomics and shared lines cost.

mod threads;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::spin_loop;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use flagstone_slab::{Backend, Slab, Slob, Slub};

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

/// Millions of allocations, each with its free, a second.
fn rate(threads: usize, pairs: usize, work: impl Fn(usize) + Sync) -> f64 {
    let start = Instant::now();
    threads::run(threads, work);
    pairs as f64 / start.elapsed().as_secs_f64() / 1e6
}

/// A row of the table.
struct Subject {
    name: &'static str,
    /// Runs `churn` as one of the two threads.
    churn: Box<dyn Fn(usize) + Sync>,
    /// Runs `pass` likewise, if the threads share a heap.
    pass: Option<Box<dyn Fn(usize) + Sync>>,
}

impl Subject {
    fn shared(name: &'static str, heap: &'static (impl GlobalAlloc + Sync)) -> Self {
        let ring: Vec<_> = (0..1024).map(|_| AtomicPtr::default()).collect();
        let pass = Box::new(move |thread| pass(heap, &ring, thread));
        Self { name, churn: Box::new(|_| churn(heap)), pass: Some(pass) }
    }

    /// With a heap for each thread nothing is shared, so this shows what the machine allows.
    fn apart<B: Backend>(name: &'static str) -> Self {
        let heaps = [threads::heap::<B>(), threads::heap::<B>()];
        Self { name, churn: Box::new(move |thread| churn(heaps[thread])), pass: None }
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn main() {
    let talc = Box::leak(Box::new(talc::TalcLock::<spin::mutex::SpinMutex<()>, _>::new(talc::source::Manual)));
    let memory = vec![0u8; 128 << 20].leak();
    // SAFETY: the memory is leaked.
    unsafe { talc.lock().claim(memory.as_mut_ptr(), memory.len()) }.expect("it is large enough");
    let subjects = [
        Subject::shared("talc", talc),
        Subject::shared("mimalloc", &mimalloc::MiMalloc),
        Subject::shared("system", &System),
        Subject::shared("slab", threads::heap::<Slab>()),
        Subject::shared("slub", threads::heap::<Slub>()),
        Subject::shared("slob", threads::heap::<Slob>()),
        Subject::apart::<Slab>("slab apart"),
        Subject::apart::<Slub>("slub apart"),
    ];
    // The subjects take turns, and ratios are taken within a round, so that a busy spell on the
    // machine is not one allocator's alone.
    let churn = |subject: &Subject| [1, 2].map(|threads| rate(threads, threads * STEPS, &subject.churn));
    let rounds: Vec<_> = (0..ROUNDS).map(|_| subjects.each_ref().map(churn)).collect();

    println!("Millions of allocations and frees a second, and ratios: the medians of {ROUNDS} rounds");
    let heading = ["churn 1", "churn 2", "2 / 1", "2 / talc", "2 / mimalloc", "passed"];
    println!("{:<12}{}", "", heading.map(|column| format!("{column:>14}")).concat());
    for (row, subject) in subjects.iter().enumerate() {
        let figures = |round: &[[f64; 2]]| {
            let ([one, two], [_, talc], [_, mimalloc]) = (round[row], round[0], round[1]);
            [one, two, two / one, two / talc, two / mimalloc]
        };
        let churned = (0..5).map(|column| median(rounds.iter().map(|round| figures(round)[column])));
        let passed = subject.pass.iter().map(|pass| median((0..ROUNDS).map(|_| rate(2, STEPS, pass))));
        let cells: String = churned.chain(passed).map(|figure| format!("{figure:>14.2}")).collect();
        println!("{:<12}{cells}", subject.name);
    }
}

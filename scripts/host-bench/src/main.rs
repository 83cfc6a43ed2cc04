//! Wall time on real threads, which sees what instruction counts cannot: cache misses, and what
//! atomics and shared lines cost.

mod threads;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::spin_loop;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use flagstone_slab::{Slab, Slob, Slub};

const STEPS: usize = 4_000_000;
const ROUNDS: usize = 7;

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

type Measure<'a> = Box<dyn Fn() -> [f64; 3] + 'a>;

fn measure(heap: &(impl GlobalAlloc + Sync)) -> Measure<'_> {
    let ring: Vec<_> = (0..1024).map(|_| AtomicPtr::default()).collect();
    Box::new(move || {
        [
            rate(1, STEPS, |_| churn(heap)),
            rate(2, 2 * STEPS, |_| churn(heap)),
            rate(2, STEPS, |thread| pass(heap, &ring, thread)),
        ]
    })
}

fn main() {
    let talc = talc::TalcLock::<spin::mutex::SpinMutex<()>, _>::new(talc::source::Manual);
    let memory = vec![0u8; 128 << 20].leak();
    // SAFETY: the memory is leaked.
    unsafe { talc.lock().claim(memory.as_mut_ptr(), memory.len()) }.expect("it is large enough");
    let subjects = [
        ("slab", measure(threads::heap::<Slab>())),
        ("slub", measure(threads::heap::<Slub>())),
        ("slob", measure(threads::heap::<Slob>())),
        ("talc", measure(&talc)),
        ("mimalloc", measure(&mimalloc::MiMalloc)),
        ("system", measure(&System)),
    ];
    // The rounds take turns, so that a busy spell on the machine is not one allocator's alone.
    let rounds: Vec<_> = (0..ROUNDS).map(|_| subjects.each_ref().map(|(_, measure)| measure())).collect();
    let median = |subject: usize, column: usize| {
        let mut rates: Vec<_> = rounds.iter().map(|round| round[subject][column]).collect();
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    };
    println!("Millions of allocations and frees a second: the median of {ROUNDS} rounds");
    let heading = ["churn 1", "churn 2", "passed", "2 / 1", "2 / talc", "2 / mimalloc"];
    println!("{:<10}{}", "", heading.map(|column| format!("{column:>14}")).concat());
    for (subject, (name, _)) in subjects.iter().enumerate() {
        let [one, two, passed] = [0, 1, 2].map(|column| median(subject, column));
        let row = [one, two, passed, two / one, two / median(3, 1), two / median(4, 1)];
        println!("{name:<10}{}", row.map(|figure| format!("{figure:>14.2}")).concat());
    }
}

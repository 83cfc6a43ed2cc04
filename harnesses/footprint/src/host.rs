//! `host smallest` prints the least memory, in KiB, from which a heap serves 64 bytes, and the
//! size of the allocator itself.
//! `host PLATFORM COUNT` allocates and frees 64 bytes so many times, for callgrind.
//! `host pinned` prints the MiB that an arena keeps of its source's after a burst.

mod chosen;
#[path = "../../host-bench/src/threads.rs"]
mod threads;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::hint::black_box;
use std::ptr::slice_from_raw_parts_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_slab::{Arena, Extras, PerCpu, Processor};

use self::chosen::Chosen;

const LAYOUT: Layout = Layout::new::<[u64; 8]>();
const MIB: usize = 1 << 20;

thread_local!(static CPU: Cell<Option<usize>> = const { Cell::new(None) });

/// Finds its number as the hand-written platform in `threads` does.
struct Thread<const SMALL: bool>;

impl<const SMALL: bool> Processor for Thread<SMALL> {
    const WITHOUT: Extras = if SMALL { Extras::all() } else { Extras::empty() };

    fn number() -> usize {
        CPU.get().unwrap_or(0)
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        f()
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Memory that starts at a multiple of 1 MiB.
fn memory(bytes: usize) -> *mut [u8] {
    let start = vec![0u8; bytes + MIB].leak().as_mut_ptr();
    slice_from_raw_parts_mut(start.wrapping_add(start.align_offset(MIB)), bytes)
}

fn smallest(heap: impl Fn(*mut [u8]) -> &'static dyn GlobalAlloc) {
    // SAFETY: the layout is not empty.
    let serves = |bytes: usize| !unsafe { heap(memory(bytes)).alloc(LAYOUT) }.is_null();
    let least = (1..=256).find(|kib| serves(kib << 10)).expect("256 KiB are enough");
    println!("{least} {:.1}", size_of_val(heap(memory(0))) as f64 / 1024.0);
}

fn talc(memory: *mut [u8]) -> &'static dyn GlobalAlloc {
    let talc = leak(talc::TalcLock::<spin::mutex::SpinMutex<()>, _>::new(talc::source::Manual));
    // SAFETY: the memory is leaked.
    _ = unsafe { talc.lock().claim(memory.cast(), memory.len()) };
    talc
}

fn pairs(heap: &(dyn GlobalAlloc + Sync), count: &str) {
    let count: usize = count.parse().expect("the count is a number");
    // SAFETY: the layout is not empty. This block keeps SLOB from giving its page back each time.
    black_box(unsafe { heap.alloc(LAYOUT) });
    threads::run(|cpu| {
        CPU.set(Some(cpu));
        for _ in 0..if cpu == 0 { count } else { 0 } {
            let (heap, layout) = black_box((heap, LAYOUT));
            // SAFETY: the layout is not empty, and the block is freed once.
            unsafe { heap.dealloc(heap.alloc(layout), layout) };
        }
    });
}

/// Fills several pieces, so that the next small block lies in a later one than the first.
fn filled<A: GlobalAlloc>(arena: A) -> &'static A {
    let arena = leak(arena);
    // SAFETY: the layout is not empty.
    (0..4096).for_each(|_| _ = black_box(unsafe { arena.alloc(Layout::new::<[u8; 4096]>()) }));
    arena
}

/// The system's allocator, and how many bytes it has given out.
struct Counted(AtomicUsize);

// SAFETY: the memory is the system's.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        // SAFETY: the condition is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, piece: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the conditions are the same.
        unsafe { System.dealloc(piece, layout) }
    }
}

/// Frees 150 MiB of blocks of 256 bytes in the order of their allocation, then in a random one, and then trims.
fn pinned() {
    let (source, layout) = (leak(Counted(AtomicUsize::new(0))), Layout::new::<[u64; 32]>());
    let show = || print!("{:.0} ", source.0.load(Relaxed) as f64 / MIB as f64);
    // SAFETY: the arena is leaked, its source does not use it, and each block is freed once.
    unsafe {
        let arena = leak(Arena::<Chosen, PerCpu<Thread<false>, 4>>::over(source));
        for is_shuffled in [false, true] {
            let mut blocks = Vec::from_iter((0..150 * MIB / layout.size()).map(|_| arena.alloc(layout)).zip(0_u64..));
            if is_shuffled {
                blocks.sort_by_cached_key(|(_, number)| BuildHasherDefault::<DefaultHasher>::new().hash_one(number));
            }
            blocks.into_iter().for_each(|(block, _)| arena.dealloc(block, layout));
            show();
        }
        arena.trim();
    }
    show();
    println!();
}

fn main() {
    let words: Vec<_> = std::env::args().skip(1).collect();
    // SAFETY: each arena is leaked, and so is its memory.
    unsafe {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["smallest"] => smallest(|memory| leak(Arena::<Chosen, PerCpu<Thread<true>, 1>>::new(memory))),
            ["smallest-talc"] => smallest(talc),
            ["by-hand", count] => pairs(threads::heap::<Chosen>(1), count),
            ["per-cpu", count] => pairs(leak(Arena::<Chosen, PerCpu<Thread<false>, 4>>::new(memory(MIB))), count),
            ["one-lock", count] => pairs(leak(Arena::<Chosen>::new(memory(MIB))), count),
            ["over", count] => pairs(leak(Arena::<Chosen, PerCpu<Thread<false>, 4>>::over(&System)), count),
            ["later-piece", count] => pairs(filled(Arena::<Chosen, PerCpu<Thread<false>, 4>>::over(&System)), count),
            ["pinned"] => pinned(),
            _ => {
                panic!("expected: smallest, smallest-talc, pinned, or by-hand|per-cpu|one-lock|over|later-piece COUNT")
            }
        }
    }
}

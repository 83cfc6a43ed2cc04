//! Each thread is a CPU: of an arena, which takes that CPU's lock for each call, or of a heap with a
//! platform of its own, which like a kernel's needs none.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{ptr, slice};

use flagstone_buddy::{Buddy, CpuPages, Page, Region, Relax, Zone};
use flagstone_slab::{BuddyPages, Config, Cpus, Heap, Processor, Tuned};

pub const CPUS: usize = 8;
const PAGE: usize = 4096;
const TOP_BLOCK: usize = 4 << 20;

pub struct Thread;

impl Processor for Thread {
    #[inline(always)]
    fn number() -> usize {
        thread_local!(static NUMBER: Cell<usize> = const { Cell::new(usize::MAX) });

        #[cold]
        fn take_number() {
            static THREADS: AtomicUsize = AtomicUsize::new(0);
            NUMBER.set(THREADS.fetch_add(1, Relaxed));
            assert!(NUMBER.get() < CPUS);
        }

        if NUMBER.get() == usize::MAX {
            take_number();
        }
        NUMBER.get()
    }

    #[inline(always)]
    fn masked<T>(f: impl FnOnce() -> T) -> T {
        f()
    }
}

pub struct Threads {
    buddy: Buddy,
    /// Where frame 0 is, which starts with the descriptors.
    base: AtomicUsize,
}

pub static HEAP: Heap<Threads, Tuned> = Heap::new(Threads { buddy: Buddy::new(), base: AtomicUsize::new(0) });

// SAFETY: each thread has a number of its own, and no caller may wait for another CPU.
unsafe impl Cpus for Threads {
    fn cpu_count(&self) -> usize {
        CPUS
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        f(Thread::number())
    }

    fn may_wait(&self) -> bool {
        false
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        f();
    }
}

// SAFETY: `start` puts the frames at `base`, and their descriptors in one array there.
unsafe impl BuddyPages for Threads {
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    fn base(&self) -> usize {
        self.base.load(Relaxed)
    }

    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the caller's promise.
        unsafe { &*ptr::with_exposed_provenance::<Page>(self.base()).add((address - self.base()) / PAGE) }
    }
}

/// Starts the heap, without allocating.
///
/// # Safety
/// It is called once, before there is a second thread, and nothing else ever uses the memory.
pub unsafe fn start(memory: *mut u8, bytes: usize) {
    static mut REGION: MaybeUninit<Region> = MaybeUninit::uninit();
    static mut LISTS: [CpuPages; CPUS] = [const { CpuPages::new() }; _];
    let Threads { buddy, base } = HEAP.platform();
    let first = memory.wrapping_add(memory.align_offset(TOP_BLOCK));
    let pages = (bytes - TOP_BLOCK) / PAGE;
    base.store(first.expose_provenance(), Relaxed);
    let (region, lists) = (&raw mut REGION, &raw mut LISTS);
    // SAFETY: the caller's promise. The frames that hold the descriptors are never released.
    unsafe {
        let frames = Region::new(0, slice::from_raw_parts_mut(first.cast(), pages), 0, Zone::Normal);
        buddy.add((*region).write(frames.expect("it has frames"))).expect("it is the only region");
        buddy.release((pages * size_of::<Page>()).div_ceil(PAGE)..pages).expect("the region covers them");
        buddy.set_cpus(&mut *lists).expect("it has none yet");
        HEAP.init(Config::new()).expect("there is memory enough");
    }
}

//! A platform on which each thread is a CPU.

use std::alloc::{Layout, alloc};
use std::cell::Cell;

use flagstone_buddy::{Buddy, CpuPages, Page, Region, Relax, Zone};
use flagstone_slab::{Backend, BuddyPages, Config, Cpus, Heap};

const PAGES: usize = 32 << 10;

thread_local!(static CPU: Cell<Option<usize>> = const { Cell::new(None) });

/// Runs `work` on so many threads, each as the CPU of its number.
pub fn run(threads: usize, work: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let work = &work;
            scope.spawn(move || {
                CPU.set(Some(thread));
                work(thread);
            });
        }
    });
}

pub struct Threads {
    buddy: Buddy,
    base: usize,
    descriptors: usize,
}

// SAFETY: `run` gives each thread a number of its own. The main thread uses a heap only while no
// other runs, so it may stand in for any.
unsafe impl Cpus for Threads {
    fn cpu_count(&self) -> usize {
        2
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        f(CPU.get().unwrap_or(0))
    }

    fn may_wait(&self) -> bool {
        CPU.get().is_none()
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        f();
    }
}

// SAFETY: `heap` puts the frames at `base`, and their descriptors in one array.
unsafe impl BuddyPages for Threads {
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    fn base(&self) -> usize {
        self.base
    }

    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the caller's promise.
        unsafe { &*std::ptr::with_exposed_provenance::<Page>(self.descriptors).add((address - self.base) / 4096) }
    }
}

pub fn heap<B: Backend>() -> &'static Heap<Threads, B> {
    let layout = Layout::from_size_align(PAGES * 4096, 4 << 20).expect("it is a power of two");
    // SAFETY: the size is not 0.
    let base = unsafe { alloc(layout) }.expose_provenance();
    let (buddy, pages) = (Buddy::new(), Box::leak(Box::new_uninit_slice(PAGES)));
    let descriptors = pages.as_ptr().addr();
    let region = Region::new(0, pages, 0, Zone::Normal).expect("it has frames");
    buddy.add(Box::leak(Box::new(region))).and_then(|()| buddy.release(0..PAGES)).expect("it is the only region");
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new(), CpuPages::new()]))).expect("it has none yet");
    let heap = Box::leak(Box::new(Heap::new(Threads { buddy, base, descriptors })));
    // SAFETY: nobody else has the heap yet.
    unsafe { heap.init(Config::new()) }.and_then(|()| heap.init_late()).expect("there is memory enough");
    heap
}

//! A platform on which each thread is a CPU.

use std::alloc::{Layout, alloc};
use std::cell::Cell;

use flagstone_buddy::{Buddy, CpuPages, Page, Region, Relax, Zone};
use flagstone_slab::{Backend, BuddyPages, Config, Cpus, Heap};

const PAGES: usize = 32 << 10;

thread_local!(static CPU: Cell<Option<usize>> = const { Cell::new(None) });

/// Runs `work` on two threads, each as the CPU of its number, and returns what the first found.
pub fn run<T: Send>(work: impl Fn(usize) -> T + Sync) -> T {
    let as_cpu = |cpu| {
        CPU.set(Some(cpu));
        work(cpu)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| as_cpu(1));
        scope.spawn(|| as_cpu(0)).join().expect("the thread panicked")
    })
}

pub struct Threads {
    buddy: Buddy,
    base: usize,
    descriptors: usize,
    nodes: usize,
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

    fn node_of(&self, cpu: usize) -> usize {
        cpu.min(self.nodes - 1)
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

    fn node_count(&self) -> usize {
        self.nodes
    }

    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the caller's promise.
        unsafe { &*std::ptr::with_exposed_provenance::<Page>(self.descriptors).add((address - self.base) / 4096) }
    }
}

pub fn heap<B: Backend>(nodes: usize) -> &'static Heap<Threads, B> {
    let layout = Layout::from_size_align(PAGES * 4096, 4 << 20).expect("it is a power of two");
    // SAFETY: the size is not 0.
    let base = unsafe { alloc(layout) }.expose_provenance();
    let (buddy, pages) = (Buddy::new(), Box::leak(Box::new_uninit_slice(PAGES)));
    let descriptors = pages.as_ptr().addr();
    for (node, pages) in pages.chunks_mut(PAGES / nodes).enumerate() {
        let region = Region::new(node * PAGES / nodes, pages, node, Zone::Normal).expect("it has frames");
        buddy.add(Box::leak(Box::new(region))).expect("it overlaps no other");
    }
    buddy.release(0..PAGES).expect("the regions cover them");
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new(), CpuPages::new()]))).expect("it has none yet");
    let heap = Box::leak(Box::new(Heap::new(Threads { buddy, base, descriptors, nodes })));
    // SAFETY: nobody else has the heap yet.
    unsafe { heap.init(Config::new()) }.and_then(|()| heap.init_late()).expect("there is memory enough");
    heap
}

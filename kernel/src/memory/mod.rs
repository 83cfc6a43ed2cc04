//! The kernel's heap, and the platform under it.

pub mod early;
pub mod pages;
pub mod reaper;
pub mod spare;
pub mod watch;

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use flagstone_boot::layout::{DESCRIPTORS, IMAGE, LINEAR, PAGE_SIZE};
use flagstone_boot::{cpu, smp};
use flagstone_buddy::{Buddy, Page, Relax};
use flagstone_slab::{BuddyPages, Cpus, Error, Group, SlabState, Whatis};

use crate::cores;

cfg_select! {
    feature = "slob" => { pub use flagstone_slab::Slob as Allocator; }
    feature = "slub" => { pub use flagstone_slab::Slub as Allocator; }
    _ => { pub use flagstone_slab::Slab as Allocator; }
}

pub type Heap<B = Allocator> = flagstone_slab::Heap<Virt, B>;
pub type Cache<B = Allocator> = flagstone_slab::Cache<Virt, B>;
pub type CacheRef<B = Allocator> = flagstone_slab::CacheRef<Virt, B>;
pub type KmemCache<B = Allocator> = flagstone_slab::KmemCache<Virt, B>;
pub type TypedCache<T> = flagstone_slab::TypedCache<T, Virt, Allocator>;
pub type CacheBox<T> = flagstone_slab::CacheBox<'static, T, Virt, Allocator>;

/// The heap. The boot cache `kmem_cache` and the static nodes are inside it.
#[unsafe(no_mangle)]
pub static HEAP: Heap = Heap::new(Virt);

/// Who pays for accounted allocations.
static GROUP: AtomicPtr<Group> = AtomicPtr::new(ptr::null_mut());

/// Makes a group the current one on every core, and returns the one that was.
pub fn select_group(group: Option<&'static Group>) -> Option<&'static Group> {
    let before = Virt.current_group();
    GROUP.store(group.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    before
}

/// A pointer to any address. What is done with it is the caller's affair.
pub fn pointer(address: usize) -> *mut u8 {
    ptr::with_exposed_provenance_mut(address)
}

/// The node of a block from any heap.
pub fn node_of(block: NonNull<u8>) -> Option<usize> {
    pages::descriptor(block.addr().get()).map(Page::node)
}

/// What is at an address of the heap.
pub fn whatis(address: usize) -> Result<Option<Whatis>, Error> {
    // SAFETY: the monitor and the self-tests ask while the other cores are idle. What still runs
    // there is the tick, which writes to no object, and the reaper, which only SLAB starts.
    unsafe { HEAP.whatis(address) }
}

/// The number of free pages once the heap has given back all that it can.
pub fn settled_pages() -> usize {
    let _paused = reaper::pause();
    // A cache that is released by the first pass leaves its descriptor for the second.
    (0..2).for_each(|_| HEAP.shrink().expect("the caller is a thread"));
    pages::free_pages()
}

/// Whether a megabyte can be had without the reserve.
pub fn has_room() -> bool {
    settled_pages() >= pages::zones().map(|zone| zone.reserve).sum::<usize>() + 256
}

/// QEMU's `virt` board, as the slab crate sees it.
pub struct Virt;

// SAFETY: a core's number is its own, and with interrupts masked nothing else runs there.
// `smp::call` runs its closure in a handler, or under a lock for a core that is off.
unsafe impl Cpus for Virt {
    fn cpu_count(&self) -> usize {
        cores::areas().len()
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        cpu::masked(
            #[inline(always)]
            || f(cpu::id()),
        )
    }

    /// Handlers always run with interrupts masked, and a thread that has masked them may hold a lock.
    fn may_wait(&self) -> bool {
        cpu::interrupts_enabled()
    }

    fn on_cpu(&self, cpu: usize, f: &mut (dyn FnMut() + Send)) {
        smp::call(cpu, f);
    }

    fn node_of(&self, cpu: usize) -> usize {
        cores::node(cpu)
    }

    fn current_group(&self) -> Option<&'static Group> {
        // SAFETY: `select_group` stored a static reference, or null.
        unsafe { GROUP.load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn relax() {
        cpu::relax();
    }
}

impl Relax for Virt {
    #[inline(always)]
    fn relax() {
        cpu::relax();
    }
}

// SAFETY: `pages::init` maps every frame that it releases, and the rest of the kernel takes frames
// through `pages`, which masks interrupts and leaves payloads alone.
unsafe impl BuddyPages for Virt {
    #[inline(always)]
    fn buddy(&self) -> &Buddy<impl Relax> {
        &pages::BUDDY
    }

    #[inline(always)]
    fn base(&self) -> usize {
        LINEAR
    }

    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // Where the descriptor of virtual page 0 would be, so that this is one shift and one addition.
        let origin = ptr::with_exposed_provenance::<Page>(DESCRIPTORS).wrapping_sub(LINEAR / PAGE_SIZE);
        // SAFETY: the caller's promise, and `pages::init` put each frame's descriptor there.
        unsafe { &*origin.wrapping_add(address / PAGE_SIZE) }
    }

    fn node_count(&self) -> usize {
        pages::machine().nodes
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        pages::machine().distances[from][to].into()
    }

    fn has_dma_zone(&self) -> bool {
        pages::machine().memory[0].range.start < pages::DMA_LIMIT
    }
}

/// kmalloc, or the early heap until there is one.
struct Global;

#[global_allocator]
static GLOBAL: Global = Global;

// SAFETY: both heaps honour layouts. Early blocks lie in the image, above all others.
unsafe impl GlobalAlloc for Global {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        let block = unsafe { HEAP.alloc(layout) };
        if block.is_null() && HEAP.state() == SlabState::Down { early::alloc(layout) } else { block }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { if block.addr() >= IMAGE { early::free(block, layout) } else { HEAP.dealloc(block, layout) } }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            if block.addr() < IMAGE {
                return HEAP.realloc(block, layout, size);
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                early::free(block, layout);
            }
            new
        }
    }
}

//! The heap that serves the boot until buddy and slab do: page tables, the description of the
//! machine, the per-CPU areas. It lies inside the image.

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use flagstone_boot::cpu::Mutex;
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{cpu, mmu, symbols};
use linked_list_allocator::Heap;

use super::pages::{self, pointer};

static EARLY: Mutex<Heap> = Mutex::new(Heap::empty());

fn with<T>(f: impl FnOnce(&mut Heap) -> T) -> T {
    cpu::masked(|| f(&mut EARLY.lock()))
}

pub fn init() {
    let memory = symbols::spare_memory();
    // SAFETY: that part of the image is for this heap, which is given it only once.
    with(|heap| (heap.size() == 0).then(|| unsafe { heap.init(pointer(memory.start), memory.len()) }));
}

pub fn alloc(layout: Layout) -> *mut u8 {
    with(|heap| heap.allocate_first_fit(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
}

/// # Safety
/// The block came from [`alloc`] with this layout.
pub unsafe fn free(block: *mut u8, layout: Layout) {
    // SAFETY: the caller's promise.
    with(|heap| NonNull::new(block).map(|block| unsafe { heap.deallocate(block, layout) }));
}

/// Gives every whole page that is still free to the page allocator, and returns how many.
pub fn hand_over() -> usize {
    let page = Layout::from_size_align(PAGE_SIZE, PAGE_SIZE).expect("a page is a power of two");
    let pages = core::iter::from_fn(|| NonNull::new(alloc(page)));
    let frames = pages.map(|page| mmu::image_physical(page.addr().get()) / PAGE_SIZE);
    // It fails for a page that the device tree has no memory for, or reserves.
    frames.filter(|&frame| pages::release(frame)).count()
}

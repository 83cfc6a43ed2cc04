//! The least program that uses a heap, to be linked for a microcontroller and measured.

#![no_std]
#![no_main]

#[cfg(not(heap = "talc"))]
mod chosen;
mod heap;

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;

static mut MEMORY: [u8; 128 << 10] = [0; _];

#[unsafe(no_mangle)]
extern "C" fn _start() {
    let layout = black_box(Layout::new::<u64>());
    // SAFETY: nothing runs this. It only has to refer to each of the calls.
    unsafe {
        let block = heap::HEAP.realloc(heap::HEAP.alloc(layout), layout, black_box(16));
        heap::HEAP.dealloc(black_box(block), layout);
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

//! The least program that uses a heap, to be linked for a microcontroller and measured.
//!
//! `--cfg whole` keeps the extras.

#![no_std]
#![no_main]

#[cfg(not(heap = "talc"))]
mod chosen;

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;

static mut MEMORY: [u8; 128 << 10] = [0; _];

#[cfg(not(heap = "talc"))]
mod heap {
    use flagstone_slab::{Arena, Extras, PerCpu, Processor};

    pub struct Core;

    impl Processor for Core {
        const WITHOUT: Extras = if cfg!(whole) { Extras::empty() } else { Extras::all() };

        fn number() -> usize {
            0
        }

        fn masked<T>(f: impl FnOnce() -> T) -> T {
            f()
        }
    }

    #[global_allocator]
    // SAFETY: the arena is a static, and nothing else uses the memory.
    pub static HEAP: Arena<super::chosen::Chosen, PerCpu<Core, 1>> = unsafe { Arena::new(&raw mut super::MEMORY) };
}

#[cfg(heap = "talc")]
mod heap {
    use talc::{TalcLock, source::Claim};

    #[global_allocator]
    // SAFETY: nothing else uses the memory.
    pub static HEAP: TalcLock<spin::mutex::SpinMutex<()>, Claim> =
        TalcLock::new(unsafe { Claim::array(&raw mut super::MEMORY) });
}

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

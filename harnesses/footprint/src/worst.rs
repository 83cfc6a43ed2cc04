//! The most instructions that one call takes on a Cortex-M4, among mixed sizes on a new heap.
//!
//! It runs on QEMU's `mps2-an386` with `-icount shift=10`, where SysTick's count gives the instructions.

#![no_std]
#![no_main]

#[cfg(not(heap = "talc"))]
mod chosen;
mod heap;

use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;

use cortex_m::peripheral::{Peripherals, SYST, syst::SystClkSource};
use cortex_m_semihosting::{debug, hprintln};

use self::heap::HEAP;

static mut MEMORY: [u8; 2 << 20] = [0; _];

/// SysTick counts down from this, and goes round.
const RELOAD: u32 = (1 << 24) - 1;
const NANOSECONDS_A_TICK: u32 = 40;
const NANOSECONDS_AN_INSTRUCTION: u32 = 1 << 10;

/// Makes a call, and raises `worst` to its instructions.
fn counted<T>(worst: &mut u32, call: impl FnOnce() -> T) -> T {
    let before = SYST::get_current();
    let result = black_box(call());
    let ticks = before.wrapping_sub(SYST::get_current()) & RELOAD;
    *worst = (ticks * NANOSECONDS_A_TICK / NANOSECONDS_AN_INSTRUCTION).max(*worst);
    result
}

#[cortex_m_rt::entry]
fn main() -> ! {
    let mut timer = Peripherals::take().expect("nothing else has taken them").SYST;
    timer.set_clock_source(SystClkSource::Core);
    timer.set_reload(RELOAD);
    timer.enable_counter();

    let (mut blocks, mut dice, mut worst) = ([None; 1000], fastrand::Rng::with_seed(1), 0);
    // SAFETY: no size is 0, and each block is freed once, with its layout.
    unsafe {
        // The first call starts the heap.
        HEAP.alloc(Layout::new::<u64>());
        for _ in 0..20_000 {
            let slot = &mut blocks[dice.usize(..1000)];
            if let Some((block, layout)) = slot.take() {
                counted(&mut worst, || HEAP.dealloc(block, layout));
            }
            let doublings = dice.u32(..10);
            let layout = Layout::from_size_align_unchecked(dice.usize(8..16 << doublings), 8);
            let block = counted(&mut worst, || HEAP.alloc(layout));
            assert!(!block.is_null());
            *slot = Some((block, layout));
        }
    }
    hprintln!("{}", worst);
    exit(debug::EXIT_SUCCESS)
}

fn exit(status: debug::ExitStatus) -> ! {
    loop {
        debug::exit(status);
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    exit(debug::EXIT_FAILURE)
}

//! The global allocator: whichever one the environment names. Each pays for the same choice in each call.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_slab::{Arena, PerCpu, Tuned};
use spin::mutex::SpinMutex;
use talc::{TalcLock, source::Manual};

use crate::platform::{self, Thread};

/// Tuned in a per-CPU arena, Tuned on a platform like a kernel's, and the peers.
pub const NAMES: [&str; 5] = ["arena", "heap", "talc", "mimalloc", "snmalloc"];

/// The variable that has one of those names. Without it, the allocator is the system's.
pub const VARIABLE: &CStr = c"ALLOCATOR";

const BYTES: usize = 256 << 20;
const HUGE_PAGE: usize = 2 << 20;

/// For whichever of the first three is chosen.
static mut MEMORY: [u8; BYTES] = [0; BYTES];

// SAFETY: the arena is a static, and is used only if it is the one that is chosen.
static ARENA: Arena<Tuned, PerCpu<Thread, { platform::CPUS }>> = unsafe { Arena::new(&raw mut MEMORY) };
static TALC: TalcLock<SpinMutex<()>, Manual> = TalcLock::new(Manual);

/// The place of the allocator's name, once the first allocation has looked it up.
static CHOICE: AtomicUsize = AtomicUsize::new(usize::MAX);

/// The first allocation comes before there is a second thread.
#[cold]
fn choose() -> usize {
    // SAFETY: nothing changes the environment. The advice changes no byte, and only one allocator has the memory.
    unsafe {
        let name = libc::getenv(VARIABLE.as_ptr()).as_ref().map(|name| CStr::from_ptr(name).to_bytes());
        let choice = NAMES.iter().position(|known| name == Some(known.as_bytes())).unwrap_or(NAMES.len());
        // mimalloc asks for huge pages itself, and a kernel's own map has them.
        let memory = (&raw mut MEMORY).cast::<u8>();
        libc::madvise(memory.add(memory.align_offset(HUGE_PAGE)).cast(), BYTES - HUGE_PAGE, libc::MADV_HUGEPAGE);
        match NAMES.get(choice) {
            Some(&"heap") => platform::start(memory, BYTES),
            Some(&"talc") => _ = TALC.lock().claim(memory, BYTES),
            _ => {}
        }
        CHOICE.store(choice, Relaxed);
        choice
    }
}

macro_rules! on_chosen {
    ($($call:tt)*) => {
        match CHOICE.load(Relaxed) {
            0 => ARENA.$($call)*,
            1 => platform::HEAP.$($call)*,
            2 => TALC.$($call)*,
            3 => mimalloc::MiMalloc.$($call)*,
            4 => snmalloc_rs::SnMalloc.$($call)*,
            _ => first_or_system().$($call)*,
        }
    };
}

#[cold]
fn first_or_system() -> &'static dyn GlobalAlloc {
    if CHOICE.load(Relaxed) == usize::MAX && choose() < NAMES.len() { &Chosen } else { &System }
}

struct Chosen;

#[global_allocator]
static GLOBAL: Chosen = Chosen;

// SAFETY: every call goes to the same allocator.
unsafe impl GlobalAlloc for Chosen {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { on_chosen!(alloc(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { on_chosen!(alloc_zeroed(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { on_chosen!(dealloc(block, layout)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { on_chosen!(realloc(block, layout, size)) }
    }
}

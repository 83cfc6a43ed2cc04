//! What becomes of a bug, or of a lack of memory, when there is nobody to tell or telling needs memory.
//! A logger and the end of a program are a whole process's, so each case runs in one of its own.

#![cfg(all(feature = "buddy", not(loom)))]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::process::Command;
use std::ptr::slice_from_raw_parts_mut;

use allocator_api2::alloc::Allocator;
use flagstone_slab::*;

const KERNEL: AllocFlags = AllocFlags::KERNEL;
const BYTES: usize = 1 << 20;

thread_local! {
    /// The arena that stands in for the system's allocator on this thread.
    static GLOBAL: Cell<Option<&'static dyn GlobalAlloc>> = const { Cell::new(None) };
    static MASKING_PANICS: Cell<bool> = const { Cell::new(false) };
}

struct Switch;

#[global_allocator]
static SWITCH: Switch = Switch;

// SAFETY: every block comes from an allocator that honours its layout, and none is used twice.
unsafe impl GlobalAlloc for Switch {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is not empty.
        unsafe { GLOBAL.get().unwrap_or(&System).alloc(layout) }
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

/// A processor for heaps that are built without the extras that have these bits.
struct Core<const WITHOUT: u32 = 0>;

impl<const WITHOUT: u32> Processor for Core<WITHOUT> {
    const WITHOUT: Extras = Extras::from_bits_retain(WITHOUT);

    fn number() -> usize {
        0
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        let result = f();
        assert!(!MASKING_PANICS.replace(false));
        result
    }
}

fn arena<B: Backend, C: Processor>(change: impl FnOnce(&mut Config)) -> &'static Arena<B, PerCpu<C, 1>> {
    let mut config = Config::new();
    change(&mut config);
    let memory = slice_from_raw_parts_mut(vec![0u8; BYTES].leak().as_mut_ptr(), BYTES);
    // SAFETY: the arena and its memory are leaked.
    Box::leak(Box::new(unsafe { Arena::new(memory).with_config(config) }))
}

/// Runs each case in a process of its own, and returns whether that ended well and what it said.
fn apart(cases: &[fn()]) -> Vec<(bool, String)> {
    if let Ok(number) = std::env::var("CASE") {
        cases[number.parse::<usize>().unwrap()]();
        std::process::exit(0);
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let run = |number: usize| {
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child
            .args([&test, "--exact", "--nocapture"])
            .env("CASE", number.to_string())
            .env("RUST_BACKTRACE", "0")
            .output()
            .unwrap();
        // A failed assertion has a status of its own, and an abort has none.
        assert!(matches!(output.status.code(), None | Some(0)), "{}", String::from_utf8_lossy(&output.stderr));
        (output.status.success(), String::from_utf8_lossy(&output.stderr).into_owned())
    };
    (0..cases.len()).map(run).collect()
}

macro_rules! on_all {
    ($case:ident) => {
        &[$case::<Slab>, $case::<Slub>, $case::<Slob>, $case::<Sheaves>, $case::<Tuned>]
    };
}

#[test]
fn a_full_global_allocator_calls_no_logger() {
    struct Hungry;
    impl log::Log for Hungry {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }

        fn log(&self, record: &log::Record) {
            std::hint::black_box(format!("{:2000}", record.args().to_string()));
        }

        fn flush(&self) {}
    }
    fn case<B: Backend>() {
        log::set_logger(&Hungry).unwrap();
        log::set_max_level(log::LevelFilter::Trace);
        let arena = arena::<B, Core>(|_| {});
        let heap = arena.heap().unwrap();
        GLOBAL.set(Some(arena));
        while Vec::<u8>::new().try_reserve_exact(2000).is_ok() {}
        let of_the_vector = heap.last_failure();
        let directly = heap.kmalloc(3000, KERNEL);
        GLOBAL.set(None);
        assert_eq!(of_the_vector.map(|failure| (failure.bytes, failure.flags)), Some((2000, KERNEL)));
        assert!(of_the_vector.unwrap().pages > 240);
        assert_eq!((directly, heap.last_failure().unwrap().bytes), (Err(AllocError::OutOfMemory), 3000));
    }
    assert!(apart(on_all!(case)).iter().all(|(ended_well, _)| *ended_well));
}

#[test]
fn with_nobody_to_tell_a_bug_ends_the_program_with_its_report() {
    fn case<B: Backend>() {
        let heap = arena::<B, Core>(|config| config.debug = CacheFlags::RED_ZONE).heap().unwrap();
        let cache = heap.create(Spec::new("packet", 100)).unwrap();
        let packet = cache.alloc(KERNEL).unwrap();
        // SAFETY: the byte is in the red zone, and the object is live.
        _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| unsafe {
            packet.add(100).write(0);
            cache.free(packet);
        }));
    }
    for (ended_well, said) in apart(on_all!(case)) {
        assert!(!ended_well && said.contains("BUG packet: redzone-overwritten\n  object=0x"), "{said}");
    }
}

#[test]
fn so_does_one_that_only_hardening_finds_or_that_a_dropped_cache_has() {
    fn double_free() {
        let heap = arena::<Slub, Core<{ Extras::DEBUGGING.bits() }>>(|config| config.harden = Some(1)).heap().unwrap();
        let block = heap.kmalloc(64, KERNEL).unwrap().as_ptr();
        // SAFETY: the heap has been told to catch this.
        (0..2).for_each(|_| unsafe { heap.kfree(block) });
    }
    fn leak() {
        let heap = arena::<Slub, Core>(|config| config.debug = CacheFlags::DEBUG).heap().unwrap();
        heap.create(Spec::new("leaky", 100)).unwrap().alloc(KERNEL).unwrap();
    }
    let reports = ["BUG kmalloc-64: double-free", "BUG leaky: objects-remaining"];
    for ((ended_well, said), report) in apart(&[double_free, leak]).into_iter().zip(reports) {
        assert!(!ended_well && said.contains(report), "{said}");
    }
}

#[test]
fn a_bug_that_the_call_returns_ends_nothing() {
    fn case<B: Backend>() {
        let heap = arena::<B, Core>(|config| config.debug = CacheFlags::RED_ZONE).heap().unwrap();
        let cache = heap.create(Spec::new("packet", 100)).unwrap();
        let packet = cache.alloc(KERNEL).unwrap();
        // SAFETY: the byte is in the red zone, and the heap has been told to catch the pointer.
        unsafe {
            packet.add(100).write(0);
            assert_eq!((heap.validate(), heap.check_usercopy(packet.as_ptr(), 1)), (Ok(1), Err(Error::Usercopy)));
            assert_eq!(heap.krealloc(packet.as_ptr().add(8), 200, KERNEL), Err(AllocError::BadPointer));
        }
        assert_eq!(cache.destroy().map_err(Error::from), Err(Error::InUse(1)));
    }
    assert!(apart(on_all!(case)).iter().all(|(ended_well, _)| *ended_well));
}

/// A collection whose `deallocate` unwound would keep a block that is free.
#[test]
fn a_panic_in_a_collections_free_ends_the_program() {
    fn case<const OF_CACHE: bool>() {
        let heap = arena::<Slab, Core>(|_| {}).heap().unwrap();
        let cache = heap.create(Spec::new("bytes", 8)).unwrap();
        let boxed = allocator_api2::boxed::Box::new_in(0u8, if OF_CACHE { &*cache as &dyn Allocator } else { heap });
        MASKING_PANICS.set(true);
        drop(boxed);
    }
    assert!(apart(&[case::<false>, case::<true>]).iter().all(|(ended_well, _)| !ended_well));
}

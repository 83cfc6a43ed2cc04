//! An arena over somebody else's pages. Threads are its CPUs.

#![cfg(all(feature = "buddy", unix, not(loom)))]

mod source;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{iter, thread};

use flagstone_slab::*;

use self::source::Source;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// A piece of the usual size, with its descriptors and the page table.
const PIECE: usize = 2 * MIB + 64 * KIB;

/// Makes a test for each back end out of each generic function.
macro_rules! on_all {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            on_all!(@each $test slab: Slab, slub: Slub, sheaves: Sheaves, tuned: Tuned, slob: Slob);
        }
    )*};
    (@each $test:ident $($name:ident: $backend:ident),*) => {$(
        #[test]
        fn $name() {
            super::$test::<flagstone_slab::$backend>();
        }
    )*};
}

on_all!(
    a_burst_goes_back_unasked_and_the_rest_when_trimmed,
    the_settings_say_how_much_stays_idle,
    large_blocks_go_back_when_they_are_freed,
    a_request_that_fails_takes_nothing,
    pieces_get_as_small_as_the_source_needs,
    a_source_may_refuse_at_any_point,
    a_source_that_is_short_may_trim_the_arena,
    pieces_go_while_other_cpus_look_into_them,
);

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static MASKED: Cell<bool> = const { Cell::new(false) };
}

struct Core<const PAGE: usize = 4096>;

impl<const PAGE: usize> Processor for Core<PAGE> {
    const PAGE_SIZE: usize = PAGE;

    fn number() -> usize {
        CPU.get()
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        let before = MASKED.replace(true);
        let result = f();
        MASKED.set(before);
        result
    }

    fn relax() {
        thread::yield_now();
    }
}

/// An arena, and its source.
struct Over<B: Backend, P: ArenaPlatform = PerCpu<Core, 4>> {
    arena: &'static Arena<B, P>,
    source: &'static Source,
}

/// A live block. Its first and last words hold its address.
struct Block(NonNull<usize>, Layout);

// SAFETY: any CPU may free a block.
unsafe impl Send for Block {}

impl<B: Backend, P: ArenaPlatform> Over<B, P> {
    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let source: &'static Source = Box::leak(Box::default());
        let mut config = Config::new();
        change(&mut config);
        // SAFETY: the arena is leaked, the source only ever trims it, and no observer uses it.
        Self { arena: Box::leak(Box::new(unsafe { Arena::over(source).with_config(config) })), source }
    }

    fn heap(&self) -> &'static Heap<P, B> {
        self.arena.heap().unwrap()
    }

    fn aligned(&self, size: usize, align: usize) -> Option<Block> {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: the layout is whole words, and the block is new.
        unsafe {
            let block = NonNull::new(self.arena.alloc(layout))?.cast::<usize>();
            assert!(block.addr().get().is_multiple_of(align));
            [block, block.byte_add(size).sub(1)].iter().for_each(|word| word.write(block.addr().get()));
            Some(Block(block, layout))
        }
    }

    fn alloc(&self, size: usize) -> Option<Block> {
        self.aligned(size, 8)
    }

    fn burst(&self, bytes: usize, size: usize) -> Vec<Block> {
        Vec::from_iter((0..bytes / size).map(|_| self.alloc(size).unwrap()))
    }

    fn free(&self, blocks: impl IntoIterator<Item = Block>) {
        for Block(block, layout) in blocks {
            // SAFETY: the block is live, and is given up.
            unsafe {
                assert_eq!([block.read(), block.byte_add(layout.size()).sub(1).read()], [block.addr().get(); 2]);
                self.arena.dealloc(block.as_ptr().cast(), layout);
            }
        }
    }

    /// Checks that nothing is lost, once all blocks have been freed: without its heap, the arena holds nothing.
    fn finish(&self) {
        assert_eq!(self.heap().validate(), Ok(0));
        // SAFETY: nobody uses the heap again.
        assert_eq!(unsafe { self.heap().teardown() }, 0);
        self.arena.trim();
        assert_eq!(self.source.held(), 0);
    }
}

fn over<B: Backend>() -> Over<B> {
    Over::with(|_| ())
}

/// Rolls a number below the one that it is given.
fn dice(mut seed: u64) -> impl FnMut(usize) -> usize + Send {
    move |below| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 33) as usize % below
    }
}

fn a_burst_goes_back_unasked_and_the_rest_when_trimmed<B: Backend>() {
    let over = over::<B>();
    MASKED.set(true);
    assert_eq!((over.arena.trim(), over.source.held()), (0, 0));
    let first = over.alloc(64);
    assert!(over.source.held() <= PIECE);
    let blocks = over.burst(48 * MIB, 2000);
    assert!((46 * MIB..54 * MIB).contains(&over.source.held()));
    CPU.set(1);
    over.free(blocks);
    // Besides what is idle, there are the first piece and those that the stocks keep.
    let held = over.source.held();
    assert!(held <= 8 * MIB + 3 * PIECE, "{held}");
    assert_eq!(over.arena.trim(), held - over.source.held());
    assert!(over.source.held() <= 2 * PIECE && over.arena.trim() == 0, "{}", over.source.held());
    over.free(first);
    over.finish();
}

fn the_settings_say_how_much_stays_idle<B: Backend>() {
    let kept = |idle_bytes, idle_percent, live| {
        let over = Over::<B>::with(|config| (config.idle_bytes, config.idle_percent) = (idle_bytes, idle_percent));
        let mut live = over.burst(live, 4 * MIB);
        live.extend(over.alloc(8));
        let before = over.source.held();
        over.free(over.burst(40 * MIB, 16 * KIB));
        let (kept, calls) = (over.source.held() - before, over.source.calls());
        over.free(over.burst(kept / 2, 16 * KIB));
        assert_eq!(over.source.calls(), calls, "what is kept is used again");
        over.free(live);
        over.finish();
        kept / MIB
    };
    // SLAB keeps some blocks of this size in its arrays, and they keep their pieces.
    let pinned = kept(0, 0, 0);
    assert!(pinned <= 4, "{pinned}");
    assert!((4..=8).contains(&(kept(8 * MIB, 12, 0) - pinned)));
    assert!((38..=42).contains(&kept(100 * MIB, 0, 0)));
    assert!((16..=20).contains(&(kept(0, 12, 160 * MIB) - pinned)));
}

fn large_blocks_go_back_when_they_are_freed<B: Backend>() {
    let over = over::<B>();
    over.heap();
    let before = over.source.held();
    for (size, align) in (5..40).map(|mib| (mib * MIB, 8)).chain([(5 * MIB, 8 * MIB), (4096, 16 * MIB)]) {
        let block = over.aligned(size, align).unwrap();
        // SAFETY: no other thread uses the heap.
        let whatis = |address| unsafe { over.heap().whatis(address) }.unwrap().and_then(|found| found.object);
        let start = block.0.addr().get();
        assert_eq!(whatis(start + size - 1), Some(start));
        over.free([block]);
        assert_eq!((over.source.held(), whatis(start)), (before, None), "{size} bytes");
    }
    let Block(block, layout) = over.alloc(32 * MIB).unwrap();
    // SAFETY: the block is live, and then the one that replaces it.
    unsafe {
        let shrunk = over.arena.realloc(block.as_ptr().cast(), layout, 100 * KIB);
        assert_eq!((shrunk.cast::<usize>().read(), over.source.held()), (block.addr().get(), before));
        over.heap().kfree(shrunk);
    }
    over.finish();
}

fn a_request_that_fails_takes_nothing<B: Backend>() {
    let over = over::<B>();
    over.source.refuse(|layout, _| layout.size() > 4 * MIB);
    let first = over.alloc(8);
    let before = over.source.held();
    assert!((0..300).all(|_| over.alloc(5 * MIB).is_none()));
    // The block itself can be had, but not all its bookkeeping.
    for spare in (0..40).map(|pages| pages * 4096) {
        over.source.limit(before + 12 * MIB + spare);
        assert!(over.alloc(12 * MIB).is_none());
    }
    assert_eq!(over.source.held(), before);

    // Idle pieces are given back for a block that needs their memory.
    over.source.limit(before + 13 * MIB);
    over.free(over.burst(10 * MIB, 64 * KIB));
    over.free([over.alloc(12 * MIB).unwrap()].into_iter().chain(first));
    over.finish();
}

fn pieces_get_as_small_as_the_source_needs<B: Backend>() {
    let over = over::<B>();
    over.source.refuse(|layout, held| layout.size() > 64 * KIB || held + layout.size() > 3 * MIB);
    let whole = over.alloc(64 * KIB).unwrap();
    let blocks = Vec::from_iter(iter::from_fn(|| over.alloc(1000)));
    assert!(over.source.held() > 3 * MIB - 32 * KIB && blocks.len() > 2000, "{}", blocks.len());
    // The freed blocks are in the stocks, until the next request has reclaimed them.
    over.free(blocks);
    let larger = over.burst(2 * MIB, 32 * KIB);
    over.free(larger.into_iter().chain([whole]));
    over.finish();
}

fn a_source_may_refuse_at_any_point<B: Backend>() {
    for seed in 0..15 {
        let over = Over::<B>::with(|config| config.idle_bytes = MIB);
        let (mut roll, mut refusal) = (dice(seed), dice(!seed));
        over.source
            .refuse(move |layout, _| refusal(100) < 6 * seed as usize || layout.size() > 256 * KIB && seed % 2 == 0);
        while over.arena.heap().is_err() {
            assert_eq!(over.source.held(), 0, "a start that fails keeps nothing");
            if roll(20) == 0 {
                over.source.refuse(|_, _| false);
            }
        }
        let mut blocks = Vec::new();
        for _ in 0..150 {
            let (size, before) = (8 << roll(21), over.source.held());
            match over.alloc(size + 8 * roll(size / 8)) {
                Some(block) => blocks.push(block),
                None => assert!(over.source.held() <= before, "{size} bytes with the seed {seed}"),
            }
            if roll(3) == 0 && !blocks.is_empty() {
                over.free([blocks.swap_remove(roll(blocks.len()))]);
            }
        }
        over.free(blocks);
        over.finish();
    }
}

fn a_source_that_is_short_may_trim_the_arena<B: Backend>() {
    let trims: &AtomicUsize = Box::leak(Box::default());
    let over = Over::<B, PerCpu<Core<16384>, 1>>::with(|_| ());
    let arena = over.arena;
    _ = over.source.when_short.set(Box::new(|| {
        arena.trim();
        trims.fetch_add(1, Relaxed);
    }));
    over.source.limit(0);
    assert!(over.alloc(8).is_none());
    over.source.limit(12 * MIB);
    for size in [3000, 40 * KIB, 500, MIB] {
        let blocks = Vec::from_iter(iter::from_fn(|| over.alloc(size)));
        assert!(blocks.len() * size > 7 * MIB, "{} of {size} bytes", blocks.len());
        over.free(blocks);
    }
    assert!(trims.load(Relaxed) > 4);
    over.finish();
}

fn pieces_go_while_other_cpus_look_into_them<B: Backend>() {
    struct Quiet;
    impl Observer for Quiet {
        fn report(&self, _: &Report) {}
    }
    let over = &Over::<B>::with(|config| {
        (config.idle_bytes, config.idle_percent, config.observer) = (0, 0, &Quiet);
        config.debug = CacheFlags::CONSISTENCY_CHECKS;
    });
    over.source.refuse(|layout, _| layout.size() > 256 * KIB);
    let heap = over.heap();
    let (latest, is_done, passed) = (&AtomicUsize::new(0), &AtomicBool::new(false), &Mutex::new(Vec::new()));
    let work = |cpu| {
        CPU.set(cpu);
        for round in 0..150 {
            let block = over.alloc(70 * KIB).unwrap();
            latest.store(block.0.addr().get(), Relaxed);
            thread::yield_now();
            over.free([block]);
            let theirs = std::mem::replace(&mut *passed.lock().unwrap(), over.burst(8 * KIB, 1024));
            over.free(theirs);
            if round % 4 == 0 {
                over.arena.trim();
            }
        }
    };
    let look = |cpu| {
        CPU.set(cpu);
        for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
            let address = latest.load(Relaxed);
            // SAFETY: every object is checked, so SLOB reads none, and no cache is destroyed.
            unsafe {
                heap.whatis(address).unwrap();
                _ = heap.check_usercopy(std::ptr::without_provenance(address + 8), 8);
            }
            if round % 64 == 0 {
                assert_eq!(heap.validate(), Ok(0));
                thread::yield_now();
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| look(2));
        let workers = [0, 1].map(|cpu| scope.spawn(move || work(cpu))).map(|worker| worker.join());
        is_done.store(true, Relaxed);
        assert!(workers.iter().all(Result::is_ok));
    });
    over.free(passed.lock().unwrap().drain(..));
    over.finish();
}

/// The observer runs in the middle of the check of a bad pointer, and frees the only block of that piece.
#[test]
fn a_piece_stays_until_a_look_into_it_has_ended() {
    struct Frees(Mutex<Option<(&'static Over<Tuned>, Block)>>);
    impl Observer for Frees {
        fn report(&self, _: &Report) {
            let (over, block) = self.0.lock().unwrap().take().unwrap();
            over.free([block]);
            assert!(over.source.held() > 8 * MIB);
        }
    }
    static FREES: Frees = Frees(Mutex::new(None));
    let over = Box::leak(Box::new(Over::<Tuned>::with(|config| (config.harden, config.observer) = (Some(1), &FREES))));
    let block = over.alloc(8 * MIB).unwrap();
    let stray = block.0.as_ptr().cast::<u8>().wrapping_add(MIB);
    *FREES.0.lock().unwrap() = Some((over, block));
    // SAFETY: a hardened heap checks the pointer.
    unsafe { over.arena.dealloc(stray, Layout::new::<u8>()) };
    assert!(FREES.0.lock().unwrap().is_none() && over.source.held() <= PIECE);
}

#[test]
fn a_second_free_into_a_piece_that_has_gone_is_reported() {
    struct Counts(AtomicUsize);
    impl Observer for Counts {
        fn report(&self, _: &Report) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    static BUGS: Counts = Counts(AtomicUsize::new(0));
    let over = Over::<Tuned>::with(|config| (config.harden, config.observer) = (Some(1), &BUGS));
    let Block(block, layout) = over.alloc(8 * MIB).unwrap();
    // SAFETY: a hardened heap checks the pointer.
    (0..2).for_each(|_| unsafe { over.arena.dealloc(block.as_ptr().cast(), layout) });
    assert_eq!(BUGS.0.load(Relaxed), 1);
}

#[test]
fn tuned_starts_as_a_large_heap_and_bounds_its_hoards() {
    let over = over::<Tuned>();
    let blocks = over.burst(32 * MIB, 520);
    let class = over.heap().find("kmalloc-640").unwrap();
    assert_eq!(class.info().policy.sheaf_capacity, Some(124));
    over.free(blocks);
    assert!(class.census().unwrap().parked_bytes < 2 * MIB + 256 * KIB);
    // SAFETY: there is no memory to give.
    let added = unsafe { over.arena.add(&mut []) };
    assert!(matches!(added, Err(Error::Unsupported(..))));
}

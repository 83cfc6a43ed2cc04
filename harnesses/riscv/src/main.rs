//! A RISC-V kernel that allocates on four harts and in their timer interrupts, and checks the heap.
//!
//! `heap.rs` is all that adopting the allocator takes, besides one line in the frame allocator that trims it.

#![no_std]
#![no_main]

extern crate alloc;

mod board;
mod frames;
mod heap;

use alloc::{collections::BTreeMap, format, string::String, vec, vec::Vec};
use core::alloc::{GlobalAlloc, Layout};
use core::fmt::Write;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use flagstone_slab::{AllocFlags, CacheBox, CacheFlags, Error, PerCpu, ShrinkRequest, Shrinker, StaticCache, Tuned};
use spin::mutex::SpinMutex;

use self::board::{Console, HARTS, hart_id, without_interrupts};
use self::frames::{FRAMES, PAGE, PAGES};
use self::heap::{ARENA, Hart};

/// Each hart works until it has done so many rounds, and has been interrupted as often.
const ROUNDS: usize = 200;

struct Message {
    number: usize,
    text: String,
}

type Harts = PerCpu<Hart, HARTS>;
static MESSAGES: StaticCache<Message, Harts, Tuned> =
    StaticCache::new(|| ARENA.heap(), "message", CacheFlags::NO_MERGE);
static INBOXES: [SpinMutex<Vec<CacheBox<Message, Harts, Tuned>>>; HARTS] = [const { SpinMutex::new(Vec::new()) }; _];
static TICKS: [AtomicUsize; HARTS] = [const { AtomicUsize::new(0) }; _];
static SENT: AtomicUsize = AtomicUsize::new(0);
static RECEIVED: AtomicUsize = AtomicUsize::new(0);
static FINISHED: AtomicUsize = AtomicUsize::new(0);

/// Allocates a message, which the next hart frees.
fn send(flags: AllocFlags) -> Result<(), Error> {
    let number = SENT.fetch_add(1, SeqCst);
    let message = MESSAGES.alloc(Message { number, text: format!("message {number}") }, flags)?;
    without_interrupts(|| INBOXES[(hart_id() + 1) % HARTS].lock().push(message));
    Ok(())
}

fn receive(hart: usize) {
    for message in without_interrupts(|| core::mem::take(&mut *INBOXES[hart].lock())) {
        assert_eq!(message.text, format!("message {}", message.number));
        RECEIVED.fetch_add(1, SeqCst);
    }
}

fn on_tick() {
    if TICKS[hart_id()].load(SeqCst) < ROUNDS {
        send(AllocFlags::ATOMIC).expect("a handler can allocate");
        TICKS[hart_id()].fetch_add(1, SeqCst);
    }
}

fn work(hart: usize) -> Result<(), Error> {
    let heap = ARENA.heap()?;
    for round in (0..).take_while(|&round| round < ROUNDS || TICKS[hart].load(SeqCst) < ROUNDS) {
        let blocks: BTreeMap<_, _> = (0..15).map(|n| (n, vec![hart as u8 + n; (1 << n) + round % 64])).collect();
        send(AllocFlags::KERNEL)?;
        receive(hart);
        assert!(blocks.iter().all(|(n, block)| block.iter().step_by(8).all(|&byte| byte == hart as u8 + n)));
        if round % 50 == 0 {
            // As in a system call of a kernel that never unmasks. The other harts go on meanwhile.
            assert_eq!(without_interrupts(|| heap.shrink().and_then(|()| heap.validate()))?, 0);
        }
    }
    Ok(())
}

/// Prints how many KiB of the frames are in use, and returns that.
fn show_frames(when: &str) -> usize {
    let used = FRAMES.used_kib();
    _ = writeln!(Console, "{used:6} KiB of frames are in use {when}");
    used
}

/// The heap takes most of the machine, and then a process does.
fn burst() {
    show_frames("before a burst");
    let packets: Vec<Vec<u8>> = (0..16_000).map(|_| Vec::with_capacity(1500)).collect();
    assert!(show_frames("at its height") > 24_000);
    drop(packets);
    let idle = show_frames("once it has been freed");
    assert!(idle < 12 << 10, "besides what is idle, only a few pieces stay");

    // It needs more than is free, so the frame allocator has to trim the heap.
    let chunk = Layout::from_size_align(16 * PAGE, PAGE).expect("a page is a power of two");
    let chunks = (PAGES * PAGE - (idle << 10) + (1 << 20)) / chunk.size();
    // SAFETY: the layout is not empty.
    let process: Vec<_> = (0..chunks).map(|_| unsafe { FRAMES.alloc(chunk) }).collect();
    assert!(!process.iter().any(|pages| pages.is_null()));
    show_frames("while a process runs");
    // SAFETY: the pages were allocated so, and the process has ended.
    process.into_iter().for_each(|pages| unsafe { FRAMES.dealloc(pages, chunk) });
    assert!(show_frames("when it has ended") < idle);
}

/// Stands for a page cache: memory that is worth keeping, until somebody else needs it.
struct Hoard(SpinMutex<Vec<Vec<u8>>>);

impl Shrinker for Hoard {
    fn shrink(&self, _: ShrinkRequest) -> usize {
        self.0.try_lock().map_or(0, |mut blocks| blocks.drain(..).count())
    }
}

/// Runs with interrupts masked, once every hart has finished.
fn check() -> Result<(), Error> {
    static HOARD: Hoard = Hoard(SpinMutex::new(Vec::new()));
    let heap = ARENA.heap()?;
    (0..HARTS).for_each(receive);
    (1..HARTS).try_for_each(|hart| heap.take_offline(hart))?;
    assert_eq!((RECEIVED.load(SeqCst), MESSAGES.get()?.census()?.live), (SENT.load(SeqCst), 0));

    ARENA.trim();
    burst();

    heap.register_shrinker(&HOARD)?;
    for _ in 0..700 {
        let block = Vec::with_capacity(64 << 10);
        HOARD.0.lock().push(block);
    }
    assert!(core::mem::take(&mut *HOARD.0.lock()).len() < 512, "32 MiB hold fewer, so the shrinker has run");

    ARENA.trim();
    let usage = heap.usage()?;
    _ = writeln!(Console, "{}\n{usage:?}, after {} messages", heap.slabinfo(), SENT.load(SeqCst));
    assert!(usage.used < 128 << 10 && FRAMES.used_kib() < 3 << 10 && heap.validate()? == 0);
    Ok(())
}

extern "C" fn main(hart: usize) -> ! {
    board::start_timer();
    work(hart).expect("the heap serves every hart");
    FINISHED.fetch_add(1, SeqCst);
    while hart > 0 || FINISHED.load(SeqCst) < HARTS {
        board::wait_for_interrupt();
    }
    without_interrupts(check).expect("the heap can be checked with interrupts masked");
    board::exit(0, format_args!("example: passed on {HARTS} harts"))
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    board::exit(1, format_args!("example: hart {} {info}", hart_id()))
}

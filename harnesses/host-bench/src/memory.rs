//! How much memory an allocator holds for what it is asked, and how much of an arena it can fill.

use std::alloc::GlobalAlloc;
use std::collections::HashSet;
use std::ptr::slice_from_raw_parts_mut;

use flagstone_slab::{Arena, Backend, Sheaves, Slab, Slob, Slub, Tuned};

use crate::threads;
use crate::workloads::{Block, Dice, LARGE_CHURN, SMALL_CHURN, churn};

const PAGE: usize = 4096;
const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Makes an allocator over some memory.
type Over = fn(*mut [u8]) -> &'static dyn GlobalAlloc;

/// Memory that starts at a page, and is never freed.
pub fn leak(bytes: usize) -> *mut [u8] {
    let start = vec![0u8; bytes + PAGE].leak().as_mut_ptr();
    slice_from_raw_parts_mut(start.wrapping_add(start.align_offset(PAGE)), bytes)
}

pub fn talc(memory: *mut [u8]) -> &'static (impl GlobalAlloc + Sync) {
    let talc = Box::leak(Box::new(talc::TalcLock::<spin::mutex::SpinMutex<()>, _>::new(talc::source::Manual)));
    // SAFETY: the memory is from `leak`, and is given to nothing else.
    unsafe { talc.lock().claim(memory.cast(), memory.len()) }.expect("it is large enough");
    &*talc
}

fn arena<B: Backend>(memory: *mut [u8]) -> &'static dyn GlobalAlloc {
    // SAFETY: the arena is leaked, and the memory is from `leak` and is given to nothing else.
    Box::leak(Box::new(unsafe { Arena::<B>::new(memory) }))
}

/// The most bytes held in a churn, over the most that were live. `pages` is shown each new block.
fn held_per_asked(heap: &dyn GlobalAlloc, kind: (usize, usize), mut pages: impl FnMut(&Block) -> usize) -> f64 {
    let (mut live, mut most_live, mut most_pages) = (0, 0, 0);
    churn(heap, kind, 50 * kind.0, |gone, block| {
        live = live + block.size - gone;
        most_live = most_live.max(live);
        most_pages = most_pages.max(pages(block));
    });
    (most_pages * PAGE) as f64 / most_live as f64
}

/// Ours count every page that they hold, their own structures included.
fn churn_ours<B: Backend>(kind: (usize, usize)) -> f64 {
    let heap = threads::heap::<B>(1);
    held_per_asked(heap, kind, |_| heap.pages())
}

/// A peer does not say what it holds, so it is charged for the pages that it has ever handed out.
fn churn_peer(heap: &dyn GlobalAlloc, kind: (usize, usize)) -> f64 {
    let mut used = HashSet::new();
    held_per_asked(heap, kind, |block| {
        let start = block.start.addr().get();
        used.extend(start / PAGE..(start + block.size).div_ceil(PAGE));
        used.len()
    })
}

/// talc's test: the bytes that are live at the first failure, among allocations, frees and resizes.
fn live_at_failure(heap: &dyn GlobalAlloc, mut dice: Dice) -> usize {
    let mut blocks = Vec::<Block>::new();
    // SAFETY: every block is of this heap, and no size is 0.
    let mut step = || unsafe {
        let chosen = dice.between(0, blocks.len());
        match dice.between(0, 10) {
            0..5 => {
                let most = dice.between(5, 10_000);
                blocks.push(Block::new(heap, dice.between(4, most))?);
            }
            _ if blocks.is_empty() => {}
            5 => blocks.swap_remove(chosen).free(heap),
            _ => blocks[chosen].resize(heap, dice.between(1, 100_000))?,
        }
        Some(())
    };
    while step().is_some() {}
    blocks.iter().map(|block| block.size).sum()
}

/// The bytes that have been allocated at the first failure.
fn filled(heap: &dyn GlobalAlloc, mut size: impl FnMut() -> usize) -> usize {
    // SAFETY: no size is 0, and no block is used.
    std::iter::from_fn(|| unsafe { Block::new(heap, size()) }).map(|block| block.size).sum()
}

fn largest_block(over: Over, bytes: usize) -> usize {
    // SAFETY: no size is 0, and no block is used.
    let fits = |size: &usize| unsafe { Block::new(over(leak(bytes)), *size) }.is_some();
    (1..=bytes / PAGE).rev().map(|pages| pages * PAGE - 16).find(fits).unwrap_or(0)
}

/// The share of an arena that a test uses, in per cent: the mean over so many seeds.
fn share(over: Over, bytes: usize, seeds: u64, test: impl Fn(&dyn GlobalAlloc, Dice) -> usize) -> f64 {
    let used: usize = (1..=seeds).map(|seed| test(over(leak(bytes)), Dice::new(seed))).sum();
    100.0 * used as f64 / seeds as f64 / bytes as f64
}

fn print_row(name: &str, churned: impl Fn((usize, usize)) -> f64, over: Option<Over>) {
    let ratios = [SMALL_CHURN, LARGE_CHURN].map(|kind| format!("{:>13.2}", churned(kind)));
    let shares = over.into_iter().flat_map(|over| {
        [
            share(over, 128 * MIB, 3, live_at_failure),
            share(over, 16 * MIB, 1, |heap, _| filled(heap, || 33_000)),
            100.0 * largest_block(over, MIB) as f64 / MIB as f64,
            share(over, 64 * KIB, 100, |heap, mut dice| filled(heap, || dice.between(8, 2 * KIB))),
        ]
    });
    println!("{name:<12}{}{}", ratios.concat(), String::from_iter(shares.map(|share| format!("{share:>12.1}%"))));
}

fn print_ours<B: Backend>() {
    print_row(B::NAME, churn_ours::<B>, Some(arena::<B>));
}

pub fn print() {
    println!("Bytes held for each byte asked, and the share of an arena that can be used");
    let heading = ["small churn", "large churn", "efficiency", "33,000 bytes", "largest", "64 KiB"];
    println!("{:<12}{}", "", heading.map(|column| format!("{column:>13}")).concat());
    print_ours::<Slab>();
    print_ours::<Slub>();
    print_ours::<Slob>();
    print_ours::<Sheaves>();
    print_ours::<Tuned>();
    print_row("talc", |kind| churn_peer(talc(leak(128 * MIB)), kind), Some(|memory| talc(memory)));
    print_row("mimalloc", |kind| churn_peer(&mimalloc::MiMalloc, kind), None);
    println!();
}

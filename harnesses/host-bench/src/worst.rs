//! The most instructions that any one call takes, as callgrind counts them call by call.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::hint::black_box;
use std::ptr::{NonNull, null_mut};
use std::{env, fs, iter, mem, process};

use flagstone_slab::{AllocFlags, Backend, CacheFlags, Sheaves, Slab, Slob, Slub, Spec, Tuned};

use crate::workloads::{Block, Dice};
use crate::{counts, memory, threads};

pub const SUBJECTS: [&str; 7] = ["slab", "slub", "slob", "sheaves", "tuned", "talc", "rlsf"];

/// The peers have neither caches nor nodes, and so sit the last two out.
const CASES: [&str; 6] = ["burst", "scattered", "gaps", "mixed", "idle-caches", "full-node"];

const PAGE: usize = 4096;

/// Callgrind writes its counts out after each call of this. That is slow, so of a long phase only the
/// calls at its start or end come here.
#[unsafe(no_mangle)]
#[inline(never)]
fn counted_call(call: &mut dyn FnMut()) {
    black_box(call)();
    black_box(());
}

/// An allocator whose calls are counted.
struct Counted(&'static dyn GlobalAlloc);

// SAFETY: every call goes to the allocator inside.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut block = null_mut();
        // SAFETY: the caller's promise.
        counted_call(&mut || block = unsafe { self.0.alloc(layout) });
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        counted_call(&mut || unsafe { self.0.dealloc(block, layout) });
    }
}

struct Rlsf(RefCell<rlsf::Tlsf<'static, u32, u32, 24, 32>>);

// SAFETY: rlsf honours a layout, and is given back only its own blocks.
unsafe impl GlobalAlloc for Rlsf {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.borrow_mut().allocate(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is from `alloc`, with that alignment.
        unsafe { self.0.borrow_mut().deallocate(NonNull::new_unchecked(block), layout.align()) }
    }
}

fn rlsf(memory: *mut [u8]) -> &'static dyn GlobalAlloc {
    let mut tlsf = rlsf::Tlsf::new();
    // SAFETY: the memory is from `leak`, and is given to nothing else.
    unsafe { tlsf.insert_free_block_ptr(NonNull::new(memory).expect("it is not null")) };
    Box::leak(Box::new(Rlsf(RefCell::new(tlsf))))
}

fn ours<B: Backend>(case: &str) -> &'static dyn GlobalAlloc {
    let heap = threads::heap::<B>(if case == "full-node" { 2 } else { 1 });
    for n in 0..if CASES[4..].contains(&case) { 10_000 } else { 0 } {
        let cache = heap.create(Spec::new(&format!("idle-{n}"), 64).flags(CacheFlags::NO_MERGE));
        mem::forget(cache.expect("there is memory"));
    }
    while case == "full-node" && heap.kmalloc(PAGE, AllocFlags::NOWAIT | AllocFlags::THISNODE).is_ok() {}
    heap
}

fn take(heap: &dyn GlobalAlloc, count: usize, size: usize) -> Vec<Block> {
    // SAFETY: no size is 0, and each case has one heap.
    Vec::from_iter((0..count).map(|_| unsafe { Block::new(heap, size) }.expect("there is memory")))
}

fn give(heap: &dyn GlobalAlloc, blocks: impl IntoIterator<Item = Block>) {
    // SAFETY: each case has one heap.
    blocks.into_iter().for_each(|block| unsafe { block.free(heap) });
}

/// Runs a case. The program starts itself under callgrind to do so.
pub fn run(subject: &str, case: &str) {
    let heap = match subject {
        "slab" => ours::<Slab>(case),
        "slub" => ours::<Slub>(case),
        "slob" => ours::<Slob>(case),
        "sheaves" => ours::<Sheaves>(case),
        "tuned" => ours::<Tuned>(case),
        "talc" => memory::talc(memory::leak(128 << 20)),
        "rlsf" => rlsf(memory::leak(128 << 20)),
        _ => panic!("there is no allocator called {subject}"),
    };
    let (counted, mut dice) = (&Counted(heap), Dice::new(1));
    match case {
        "burst" | "scattered" => {
            let mut blocks = take(heap, 1_000_000, 64);
            if case == "scattered" {
                (1..blocks.len()).for_each(|n| blocks.swap(n, dice.between(0, n + 1)));
            }
            let last = blocks.split_off(blocks.len() - 500);
            give(heap, blocks);
            give(counted, last);
            take(counted, 500, 1000);
            take(counted, 4, 1 << 20);
        }
        "gaps" => {
            // SAFETY: no size is 0, and there is one heap.
            let new = |pages: &usize| unsafe { Block::new(heap, pages * PAGE) };
            give(heap, [7, 5, 5, 5].iter().cycle().map_while(new).collect::<Vec<_>>().into_iter().step_by(2));
            // rlsf looks only in lists whose every gap would do, and so fails here. Those calls count too.
            // SAFETY: the size is not 0, and no block is used.
            (0..900).for_each(|_| _ = unsafe { Block::new(counted, 7 * PAGE) });
        }
        "mixed" => {
            let mut slots = Vec::from_iter(iter::repeat_with(Vec::new).take(1000));
            for _ in 0..2500 {
                let (slot, doublings) = (&mut slots[dice.between(0, 1000)], dice.between(0, 12));
                give(counted, mem::take(slot));
                *slot = take(counted, 1, dice.between(8, 16 << doublings));
            }
        }
        "idle-caches" | "full-node" => {
            [64, 256, 1024, 4096].repeat(2).into_iter().for_each(|size| give(counted, take(counted, 200, size)));
        }
        _ => panic!("there is no case called {case}"),
    }
}

/// The instructions in one call's dump: without the page allocator's steals and spills, which Linux's
/// rules ask of it, and with them.
fn instructions(dump: &str) -> Option<[usize; 2]> {
    let total: usize = dump.split_once("\ntotals: ")?.1.lines().next()?.parse().ok()?;
    // A call is the callee's name, a line with the number of calls, and one with a position and the cost.
    let cost_of_pages = |call: &str| {
        let mut lines = call.lines();
        lines.next().filter(|callee| callee.ends_with("::steal_pageblock") || callee.ends_with("CpuLists::spill"))?;
        lines.nth(1)?.split_once(' ')?.1.parse::<usize>().ok()
    };
    Some([total - dump.split("\ncfn=").filter_map(cost_of_pages).sum::<usize>(), total])
}

fn worst(subject: &str, case: &str) -> Option<[usize; 2]> {
    let file = env::temp_dir().join(format!("flagstone-worst-{}", process::id()));
    let output = format!("--callgrind-out-file={}", file.display());
    let each_call = ["--toggle-collect=counted_call", "--dump-after=counted_call", "--combine-dumps=yes"];
    counts::under_callgrind(&[&each_call[..], &["--compress-strings=no", &output]].concat(), &["case", subject, case])?;
    let dumps = fs::read_to_string(&file).ok()?;
    fs::remove_file(file).ok()?;
    dumps.split("\npart:").filter_map(instructions).reduce(|a, b| [a[0].max(b[0]), a[1].max(b[1])])
}

pub fn print(subjects: &[&str]) {
    println!("The most instructions in one call, without the page allocator's steals and spills / with them");
    println!("{:<10}{}", "", CASES.map(|case| format!("{case:>18}")).concat());
    for &subject in subjects {
        let cases = if SUBJECTS[..5].contains(&subject) { &CASES[..] } else { &CASES[..4] };
        let cell = |case: &&str| {
            let [without, with] = worst(subject, case).expect("valgrind can run this program");
            format!("{:>18}", format!("{without} / {with}"))
        };
        println!("{subject:<10}{}", String::from_iter(cases.iter().map(cell)));
    }
    println!();
}

//! Small allocators for the tests, most with one fault each. `SPECIMEN` names the one to grade.

use std::alloc::Layout;
use std::hint::black_box;
use std::sync::LazyLock;
use std::{env, process, ptr};

use flagstone_grade::{Allocator, PAGE_SIZE, Pages, grade};

static NAME: LazyLock<String> = LazyLock::new(|| env::var("SPECIMEN").expect("SPECIMEN names one"));

/// The naive allocator, but for the fault that [`NAME`] chooses. That waits for the third `alloc` or the second
/// `free`, so that a test can tell the right event from the first.
#[derive(Default)]
struct Faulty {
    allocs: usize,
    frees: usize,
    last_allocated: *mut u8,
    last_freed: *mut u8,
    records: Vec<usize>,
}

fn recurse(depth: usize) -> usize {
    if black_box(true) { black_box(recurse(depth + 1)) + 1 } else { depth }
}

// SAFETY: none. Each fault breaks a promise on purpose, and the grader must stop the program at it.
unsafe impl Allocator for Faulty {
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8 {
        self.allocs += 1;
        let mut block = pages.alloc(layout.size().div_ceil(PAGE_SIZE));
        // SAFETY: none, as above.
        unsafe {
            match (NAME.as_str(), self.allocs) {
                ("null", 3) => block = ptr::null_mut(),
                ("overlap", 3) => block = self.last_allocated,
                ("misaligned", 3) => block = block.add(4),
                ("foreign", 3) => block = (&raw mut self.frees).cast(),
                ("past-the-end", 3) => block = block.add(PAGE_SIZE - 16),
                ("scribble", 3) => self.last_allocated.add(9).write(0),
                ("stale", 3) => pages.free(block, 1),
                ("frees-live-page", 3) => pages.free(self.last_allocated, 1),
                ("no-pages", 3) => block = pages.alloc(layout.size() / PAGE_SIZE),
                ("greedy", 3) => block = pages.alloc(1 << 18),
                ("vec", 3) => self.records.push(block.addr()),
                ("panic", 3) => block = [block][black_box(self.allocs)],
                ("abort", 3) => process::abort(),
                ("null-link", 3) => _ = black_box(ptr::null::<u8>()).wrapping_add(8).read_volatile(),
                ("assumes-zeros", 3) => _ = block.cast::<*const u8>().read().read_volatile(),
                ("recursion", 3) => _ = recurse(0),
                ("loop", 3) => while black_box(true) {},
                ("loses-pages", _) if self.allocs.is_multiple_of(3) => _ = pages.alloc(1),
                _ => {}
            }
        }
        self.last_allocated = block;
        block
    }

    unsafe fn free(&mut self, pages: &mut Pages, block: *mut u8, layout: Layout) {
        self.frees += 1;
        let count = layout.size().div_ceil(PAGE_SIZE);
        // SAFETY: none, as above.
        unsafe {
            match (NAME.as_str(), self.frees) {
                ("frees-twice", 2) => pages.free(self.last_freed, count),
                ("wrong-count", 2) => pages.free(block, count + 1),
                ("wrong-start", 2) => pages.free(block.add(8), count),
                ("frees-foreign", 2) => pages.free(ptr::dangling_mut(), count),
                ("writes-freed-page", 2) => self.last_freed.add(16).write(0),
                ("leak", _) if self.frees % 3 == 2 => return,
                _ => {}
            }
            pages.free(block, count);
        }
        self.last_freed = block;
    }
}

/// A free piece of memory.
struct Hole {
    next: *mut Hole,
    size: usize,
}

/// Correct, but poor: one list that is searched, holes that are split and never merged, and no page given back.
/// `TABLE` is the size of a table in the struct.
struct FirstFit<const TABLE: usize> {
    first: *mut Hole,
    _table: [u8; TABLE],
}

impl<const TABLE: usize> Default for FirstFit<TABLE> {
    fn default() -> Self {
        Self { first: ptr::null_mut(), _table: [0; _] }
    }
}

impl<const TABLE: usize> FirstFit<TABLE> {
    /// # Safety
    /// The bytes are unused, and their start and size are multiples of a `Hole`'s size.
    unsafe fn push(&mut self, start: *mut u8, size: usize) {
        if size > 0 {
            // SAFETY: there is room for a hole.
            unsafe { start.cast::<Hole>().write(Hole { next: self.first, size }) };
            self.first = start.cast();
        }
    }
}

// SAFETY: every byte of its pages is in just one block or hole.
unsafe impl<const TABLE: usize> Allocator for FirstFit<TABLE> {
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8 {
        let size = layout.size().next_multiple_of(size_of::<Hole>());
        let mut link = &raw mut self.first;
        // SAFETY: `push` wrote each hole of the list, and what is left of a hole or of new pages is unused.
        unsafe {
            while !(*link).is_null() && ((**link).size < size || !(*link).addr().is_multiple_of(layout.align())) {
                link = &raw mut (**link).next;
            }
            let (block, room) = if (*link).is_null() {
                (pages.alloc(size.div_ceil(PAGE_SIZE)), size.next_multiple_of(PAGE_SIZE))
            } else {
                let hole = link.replace((**link).next);
                (hole.cast(), (*hole).size)
            };
            self.push(block.add(size), room - size);
            block
        }
    }

    unsafe fn free(&mut self, _: &mut Pages, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` gave the block just so many bytes.
        unsafe { self.push(block, layout.size().next_multiple_of(size_of::<Hole>())) }
    }
}

fn main() {
    match NAME.as_str() {
        "first-fit" => grade::<FirstFit<0>>(),
        "large-struct" => grade::<FirstFit<PAGE_SIZE>>(),
        _ => grade::<Faulty>(),
    }
}

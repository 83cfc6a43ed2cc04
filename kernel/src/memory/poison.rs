//! `page_poison=1`: free pages hold a pattern, so that a write to one shows.
//!
//! Buddy never touches the memory that it manages. So whoever takes pages from it calls [`check`], and whoever
//! gives them back calls [`fill`] first.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use core::{iter, ptr};

use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_boot::println;
use flagstone_buddy::{Buddy, Relax, State};

const POISON: u8 = 0xaa;

static IS_ON: AtomicBool = AtomicBool::new(false);
static BUGS: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// How many damaged pages have been reported.
pub fn bugs() -> usize {
    BUGS.load(Relaxed)
}

/// The addresses of each free block among some frames.
fn free_blocks(buddy: &Buddy<impl Relax>, mut frames: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    iter::from_fn(move || {
        let is_free = |frame| buddy.page(frame).filter(|page| matches!(page.state(), State::Free(_) | State::PerCpu));
        let block = frames.find_map(is_free)?;
        frames.start = block.frame() + (1 << block.order()?);
        Some(LINEAR + block.frame() * PAGE_SIZE..LINEAR + frames.start * PAGE_SIZE)
    })
}

/// Poisons all that is free, and all that is freed from now on.
///
/// # Safety
/// Those are all of buddy's frames, and nobody allocates or frees any meanwhile.
pub unsafe fn start(buddy: &Buddy<impl Relax>, frames: impl Iterator<Item = Range<usize>>) {
    IS_ON.store(true, Relaxed);
    // SAFETY: a free block is nobody's, and stays so.
    frames.flat_map(|frames| free_blocks(buddy, frames)).for_each(|block| unsafe { fill(block) });
}

/// Checks every free page, and returns how many were damaged.
///
/// # Safety
/// As for [`start`].
pub unsafe fn validate(buddy: &Buddy<impl Relax>, frames: impl Iterator<Item = Range<usize>>) -> usize {
    let blocks = frames.filter(|_| is_on()).flat_map(|frames| free_blocks(buddy, frames));
    // SAFETY: a free block is nobody's, and stays so.
    blocks.map(|block| unsafe { check_each(block) }).sum()
}

/// Poisons pages that are about to be freed.
///
/// # Safety
/// They are whole pages of the linear map, which are the caller's and are done with.
#[inline(always)]
pub unsafe fn fill(pages: Range<usize>) {
    if is_on() {
        // SAFETY: the condition is the same.
        unsafe { overwrite(pages) };
    }
}

/// Reports any write to pages that have just been allocated.
///
/// # Safety
/// They are whole pages of the linear map, which are the caller's and have not been used yet.
#[inline(always)]
pub unsafe fn check(pages: Range<usize>) {
    if is_on() {
        // SAFETY: the condition is the same.
        unsafe { check_each(pages) };
    }
}

/// # Safety
/// As for [`fill`].
#[cold]
#[inline(never)]
unsafe fn overwrite(pages: Range<usize>) {
    // SAFETY: the bytes are the caller's.
    unsafe { ptr::with_exposed_provenance_mut::<u8>(pages.start).write_bytes(POISON, pages.len()) };
}

/// Reports the first wrong byte of each damaged page, poisons that afresh, and returns how many there were.
///
/// # Safety
/// As for [`check`].
#[cold]
#[inline(never)]
unsafe fn check_each(pages: Range<usize>) -> usize {
    let is_damaged = |&page: &usize| {
        // SAFETY: the page is mapped and has been filled. The reads are volatile, since a bug may be writing to it.
        let word = |offset| unsafe { ptr::with_exposed_provenance::<u64>(page + offset).read_volatile() }.to_ne_bytes();
        let Some(start) = (0..PAGE_SIZE).step_by(8).find(|&offset| word(offset) != [POISON; 8]) else { return false };
        let (offset, found) = (start..).zip(word(start)).find(|&(_, byte)| byte != POISON).unwrap_or((start, POISON));
        BUGS.fetch_add(1, Relaxed);
        println!("BUG buddy: poison-overwritten");
        println!("  object={page:#x} offset={offset} expected={POISON:#04x} found={found:#04x}");
        println!("  the page was written to while it was free");
        // SAFETY: the page is the caller's.
        unsafe { overwrite(page..page + PAGE_SIZE) };
        true
    };
    pages.step_by(PAGE_SIZE).filter(is_damaged).count()
}

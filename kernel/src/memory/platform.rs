//! The cores and the pages, as a heap needs them.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use flagstone_boot::layout::LINEAR;
use flagstone_boot::{cpu, smp};
use flagstone_buddy::{Buddy, Page, Relax};
use flagstone_slab::{BuddyPages, Cpus, Group};

use super::{pages, poison};
use crate::cores;

/// Who pays for accounted allocations.
static GROUP: AtomicPtr<Group> = AtomicPtr::new(ptr::null_mut());

/// Makes a group the current one on every core, and returns the one that was.
pub fn select_group(group: Option<&'static Group>) -> Option<&'static Group> {
    let before = Hardware.current_group();
    GROUP.store(group.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    before
}

/// The machine, as the slab crate sees it.
pub struct Hardware;

// SAFETY: a core's number is its own, and with interrupts masked nothing else runs there.
// `smp::call` runs its closure in a handler, or under a lock for a core that is off.
unsafe impl Cpus for Hardware {
    fn cpu_count(&self) -> usize {
        cores::areas().len()
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        cpu::masked(
            #[inline(always)]
            || f(cpu::id()),
        )
    }

    /// Handlers always run with interrupts masked, and a thread that has masked them may hold a lock.
    fn may_wait(&self) -> bool {
        cpu::interrupts_enabled()
    }

    fn on_cpu(&self, cpu: usize, f: &mut (dyn FnMut() + Send)) {
        smp::call(cpu, f);
    }

    fn node_of(&self, cpu: usize) -> usize {
        cores::node(cpu)
    }

    fn current_group(&self) -> Option<&'static Group> {
        // SAFETY: `select_group` stored a static reference, or null.
        unsafe { GROUP.load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn relax() {
        cpu::relax();
    }
}

// SAFETY: `ram::init` maps every frame that it releases, and the rest of the kernel takes frames
// through `pages`, which masks interrupts and leaves payloads alone.
unsafe impl BuddyPages for Hardware {
    #[inline(always)]
    fn buddy(&self) -> &Buddy<impl Relax> {
        &pages::BUDDY
    }

    #[inline(always)]
    fn base(&self) -> usize {
        LINEAR
    }

    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the caller promises an address in one of buddy's frames.
        unsafe { pages::descriptor_unchecked(address) }
    }

    #[inline(always)]
    unsafe fn after_alloc(&self, pages: Range<usize>) {
        // SAFETY: they are whole pages that nobody has used yet.
        unsafe { poison::check(pages) }
    }

    #[inline(always)]
    unsafe fn before_free(&self, pages: Range<usize>) {
        // SAFETY: they are whole pages that nobody needs.
        unsafe { poison::fill(pages) }
    }

    fn node_count(&self) -> usize {
        pages::machine().nodes
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        pages::machine().distances[from][to].into()
    }

    fn has_dma_zone(&self) -> bool {
        pages::machine().memory[0].range.start < pages::DMA_LIMIT
    }
}

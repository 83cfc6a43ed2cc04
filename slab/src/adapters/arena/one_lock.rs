//! The arena's platform that asks nothing of its user.

use core::alloc::Layout;
use core::hint::cold_path;
use core::ptr::NonNull;

use super::Shell;
use super::cpu_lock::CpuLock;
use super::frames::{Frames, pages_of_frames};
use crate::api::flags::Extras;
use crate::api::platform::{Cpus, MAX_ORDER, PageDescriptor, PageRequest, Pages};

/// The platform of an [`Arena`](crate::Arena): a buddy allocator, and one lock that stands for one CPU.
///
/// Its pages have `PAGE_SIZE` bytes: a power of two from 4 KiB to 64 KiB, which need not be the MMU's.
pub struct OneLock<const PAGE_SIZE: usize = 4096> {
    frames: Frames<Self>,
    lock: CpuLock,
    pub(super) mask: Option<fn(&mut dyn FnMut())>,
}

impl<const PAGE_SIZE: usize> Shell for OneLock<PAGE_SIZE> {
    const NEW: Self = Self { frames: Frames::new(), lock: CpuLock::new(), mask: None };

    fn frames(&self) -> &Frames<Self> {
        &self.frames
    }

    #[inline(always)]
    fn without_interrupts<T>(&self, f: impl FnOnce() -> T) -> T {
        let Some(mask) = self.mask else { return f() };
        cold_path();
        through(mask, f)
    }
}

/// Apart, so that an arena without the hook need not keep the closure in memory.
#[inline(never)]
fn through<T>(mask: fn(&mut dyn FnMut()), f: impl FnOnce() -> T) -> T {
    let mut f = Some(f);
    let mut result = None;
    mask(&mut || f.take().into_iter().for_each(|f| result = Some(f())));
    result.expect("the masking hook must call its argument")
}

// SAFETY: there is one CPU number, and the lock keeps its closures apart.
unsafe impl<const PAGE_SIZE: usize> Cpus for OneLock<PAGE_SIZE> {
    const WITHOUT: Extras = Extras::NUMA.union(Extras::ACCOUNTING);

    fn cpu_count(&self) -> usize {
        1
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        self.without_interrupts(
            #[inline(always)]
            move || {
                let _turn = self.lock.lock::<Self>();
                f(0)
            },
        )
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        self.masked(|_| f());
    }
}

// SAFETY: the pages are those of `Frames`.
unsafe impl<const PAGE_SIZE: usize> Pages for OneLock<PAGE_SIZE> {
    const PAGE_SIZE: usize = PAGE_SIZE;

    pages_of_frames!();
}

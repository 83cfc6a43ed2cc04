//! The proofs that per-CPU state and locks ask for.

use core::marker::PhantomData;

use crate::api::error::Error;
use crate::api::platform::Platform;

/// Proves that, for `'m`, interrupts are masked and nothing else acts as this CPU.
///
/// While one exists, the heap neither allocates nor runs a constructor, destructor or shrinker.
pub(crate) struct Cpu<'m, P> {
    id: usize,
    _masked: PhantomData<&'m *const P>,
}

impl<P> Clone for Cpu<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Cpu<'_, P> {}

impl<P> Cpu<'_, P> {
    /// Only for a closure that the platform runs as that CPU.
    #[inline(always)]
    pub(super) fn new(id: usize) -> Self {
        Self { id, _masked: PhantomData }
    }

    #[inline]
    pub(crate) fn id(self) -> usize {
        self.id
    }
}

/// Proves that the holder can act as each CPU in turn: by calling on it, or because nobody else
/// uses the cache.
#[derive(Clone, Copy)]
pub(crate) struct AllCpus {
    /// Nobody else uses the cache, so there is no need to call on a CPU to keep it away.
    from_here: bool,
}

impl AllCpus {
    /// The proof that other CPUs can be called on, unless the caller may not wait for them.
    pub(super) fn by_calling(platform: &impl Platform) -> Result<Self, Error> {
        if platform.may_wait() { Ok(Self { from_here: false }) } else { Err(Error::MayNotWait) }
    }

    /// Runs `f` as CPU `id`.
    pub(super) fn run_as<P: Platform>(self, platform: &P, id: usize, mut f: impl FnMut(Cpu<P>) + Send) {
        assert!(id < platform.cpu_count());
        let mut run = || f(Cpu::new(id));
        if self.from_here { platform.masked(|_| run()) } else { platform.on_cpu(id, &mut run) }
    }
}

/// Proves that nobody else uses a cache: it is being made or unmade.
#[derive(Clone, Copy)]
pub(crate) struct Unused(());

impl Unused {
    /// # Safety
    /// Nobody else uses the caches that this is shown to.
    pub(crate) unsafe fn claim() -> Self {
        Self(())
    }

    pub(crate) fn all_cpus(self) -> AllCpus {
        AllCpus { from_here: true }
    }
}

/// Proves that no object of a cache is live or in a stock, and that none will be again.
#[derive(Clone, Copy)]
pub(crate) struct Abandoned(());

impl Abandoned {
    /// # Safety
    /// That is true of the cache that this is shown to.
    pub(crate) unsafe fn claim() -> Self {
        Self(())
    }
}

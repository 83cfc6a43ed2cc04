//! The proofs that per-CPU state and locks ask for.

use core::any::TypeId;
use core::marker::PhantomData;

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
    /// # Safety
    /// The CPU exists. Interrupts stay masked while the token lives, and nothing else uses that
    /// CPU's state in the caches that the token is shown to.
    #[inline(always)]
    pub(super) unsafe fn new(id: usize) -> Self {
        Self { id, _masked: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn id(self) -> usize {
        self.id
    }
}

impl<'m, P: 'static> Cpu<'m, P> {
    /// The same token, if `Q` is its platform by another name.
    #[inline(always)]
    pub(crate) fn of_platform<Q: 'static>(self) -> Option<Cpu<'m, Q>> {
        (TypeId::of::<P>() == TypeId::of::<Q>()).then_some(Cpu { id: self.id, _masked: PhantomData })
    }
}

/// Proves that the holder can act as each CPU in turn: by calling on it, or because nobody else
/// uses the cache.
#[derive(Clone, Copy)]
pub(crate) struct AllCpus {
    pub(super) from_here: bool,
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

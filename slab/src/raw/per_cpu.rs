//! One value for each CPU, at a fixed distance from the cache that they belong to.

use core::cell::UnsafeCell;
use core::marker::PhantomData;

use super::cpu::Cpu;
use super::machine::Machine;
use super::memory::{address_of, align_up, at};
use crate::api::platform::Platform;

/// A CPU's state in a cache.
///
/// # Safety
/// [`glance`](Self::glance) reads only atomic fields, and the state may pass between CPUs.
pub(crate) unsafe trait CpuState: Default {
    /// How much the CPU holds, as any other CPU may see at any time. It is 0 if there is nothing
    /// that it could give back.
    fn glance(&self) -> usize;
}

// SAFETY: there are no fields.
unsafe impl CpuState for () {
    fn glance(&self) -> usize {
        0
    }
}

/// A CPU's state with a part that any CPU may use.
///
/// # Safety
/// [`shared_part`](Self::shared_part) touches no other field.
pub(crate) unsafe trait SharesPart: CpuState {
    type Part: Sync;

    fn shared_part(&self) -> &Self::Part;
}

/// A `T` for each CPU, each in cache lines of its own. This is only a marker, and the last field
/// of a cache's descriptor: the values follow it in memory, as in a C struct that ends in an
/// array. So the fast paths find theirs without loading a pointer.
///
/// Invariant: once the marker is in use, [`fill`](Self::fill) has been called where it now is.
#[repr(align(64))]
pub(crate) struct PerCpu<P, T>(UnsafeCell<()>, PhantomData<fn(P) -> T>);

// SAFETY: a value is lent only to the holder of its CPU's token, and may pass between CPUs.
unsafe impl<P, T: CpuState> Sync for PerCpu<P, T> {}

impl<P: Platform, T: CpuState> PerCpu<P, T> {
    /// How far apart two CPUs' values are.
    const STRIDE: usize = align_up(size_of::<T>(), P::CACHE_LINE);

    /// # Safety
    /// The invariant will hold.
    pub(crate) unsafe fn new() -> Self {
        Self(UnsafeCell::new(()), PhantomData)
    }

    /// Where the values end, if the marker is at `marker`.
    #[inline]
    pub(crate) fn end(marker: usize, cpus: usize) -> usize {
        let first = if P::CACHE_LINE > align_of::<Self>() { align_up(marker, P::CACHE_LINE) } else { marker };
        first + cpus * Self::STRIDE
    }

    #[inline]
    fn value(&self, cpu: usize) -> *mut T {
        at(Self::end(address_of(self), cpu))
    }

    /// Writes the values.
    ///
    /// # Safety
    /// The memory from the marker to its [`end`](Self::end) is set aside for them.
    pub(crate) unsafe fn fill(&self, cpus: usize) {
        for cpu in 0..cpus {
            // SAFETY: the value lies before the end, and starts a cache line.
            unsafe { self.value(cpu).write(T::default()) };
        }
    }

    /// The calling CPU's own value.
    #[doc(alias("cpu_cache_get", "this_cpu_ptr"))]
    #[inline]
    pub(crate) fn of<'m>(&'m self, cpu: Cpu<'m, P>) -> &'m T {
        // SAFETY: `fill` wrote a value for each CPU, and the token keeps everybody else from this one.
        unsafe { &*self.value(cpu.id()) }
    }

    /// A [glance](CpuState::glance) at each CPU in turn.
    pub(crate) fn glances(&self, machine: &Machine<P>) -> impl Iterator<Item = usize> {
        // SAFETY: `fill` wrote a value for each CPU, and a glance reads only its atomic fields.
        (0..machine.topology().cpus).map(|cpu| unsafe { &*self.value(cpu) }.glance())
    }

    /// Each CPU's [shared part](SharesPart) in turn.
    #[inline]
    pub(crate) fn shared_parts(&self, machine: &Machine<P>) -> impl Iterator<Item = &T::Part>
    where
        T: SharesPart,
    {
        // SAFETY: `fill` wrote a value for each CPU, and only its part that is `Sync` is touched.
        (0..machine.topology().cpus).map(|cpu| unsafe { &*self.value(cpu) }.shared_part())
    }

    /// The CPUs that hold something, and so are worth interrupting.
    pub(crate) fn holders(&self, machine: &Machine<P>) -> impl Iterator<Item = usize> {
        self.glances(machine).enumerate().filter_map(|(cpu, held)| (held > 0).then_some(cpu))
    }
}

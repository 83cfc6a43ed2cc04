//! The heap's one kind of lock.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::cpu::Cpu;
use crate::api::platform::Platform;
use crate::api::statistics::LockCounts;

/// A spin lock that can be taken only with interrupts masked, so that no handler can meet it
/// held by the code that it interrupted.
#[derive(Default)]
pub(crate) struct Lock<T>(SpinMutex<T>);

/// A lock that is held.
pub(crate) type Guard<'m, T> = SpinMutexGuard<'m, T>;

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    pub(crate) fn into_inner(self) -> T {
        self.0.into_inner()
    }

    #[inline(always)]
    pub(crate) fn lock<'m, P: Platform>(&'m self, _: Cpu<'m, P>) -> Guard<'m, T> {
        loop {
            if let Some(guard) = self.0.try_lock_weak() {
                return guard;
            }
            while self.0.is_locked() {
                P::relax();
            }
        }
    }

    /// Likewise, and tells `counter` if there is one.
    #[inline(always)]
    pub(crate) fn lock_counted<'m, P: Platform>(
        &'m self,
        cpu: Cpu<'m, P>,
        counter: Option<&LockCounter>,
    ) -> Guard<'m, T> {
        match counter {
            Some(counter) => self.count_and_lock(cpu, counter),
            None => self.lock(cpu),
        }
    }

    #[cold]
    #[inline(never)]
    fn count_and_lock<'m, P: Platform>(&'m self, cpu: Cpu<'m, P>, counter: &LockCounter) -> Guard<'m, T> {
        counter.acquisitions.fetch_add(1, Relaxed);
        // Unlike the weak try, this one fails only if somebody has the lock.
        self.0.try_lock().unwrap_or_else(|| {
            counter.contentions.fetch_add(1, Relaxed);
            self.lock(cpu)
        })
    }
}

/// Keeps the [`LockCounts`] of some locks.
#[derive(Default)]
pub(crate) struct LockCounter {
    acquisitions: AtomicUsize,
    contentions: AtomicUsize,
}

impl LockCounter {
    pub(crate) fn read(&self) -> LockCounts {
        LockCounts { acquisitions: self.acquisitions.load(Relaxed), contentions: self.contentions.load(Relaxed) }
    }

    pub(crate) fn reset(&self) {
        self.acquisitions.store(0, Relaxed);
        self.contentions.store(0, Relaxed);
    }
}

/// The lock of a node of SLUB's, which in the model check is loom's.
#[cfg(not(all(test, loom)))]
pub(crate) use {Guard as NodeGuard, Lock as NodeLock};

#[cfg(all(test, loom))]
pub(crate) type NodeGuard<'m, T> = loom::sync::MutexGuard<'m, T>;

#[cfg(all(test, loom))]
#[derive(Default)]
pub(crate) struct NodeLock<T>(loom::sync::Mutex<T>);

#[cfg(all(test, loom))]
impl<T> NodeLock<T> {
    pub(crate) fn lock_counted<'m, P>(&'m self, _: Cpu<'m, P>, _: Option<&LockCounter>) -> NodeGuard<'m, T> {
        self.0.lock().expect("a model thread panicked")
    }
}

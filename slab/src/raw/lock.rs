//! The heap's one kind of lock.

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::cpu::Cpu;
use crate::api::platform::Platform;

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
    pub(crate) fn lock<'m, P>(&'m self, _: Cpu<'m, P>) -> NodeGuard<'m, T> {
        self.0.lock().expect("a model thread panicked")
    }
}

//! The proof that interrupts are masked, and the lock that asks for it.

use core::marker::PhantomData;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::Platform;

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
    /// Interrupts stay masked while the token lives, and nothing else uses the private state of
    /// CPU `id` in the caches that the token is shown to.
    #[inline(always)]
    pub(crate) unsafe fn new(id: usize) -> Self {
        Self { id, _masked: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn id(self) -> usize {
        self.id
    }
}

/// A spin lock that can be taken only with interrupts masked, so that no handler can meet it
/// held by the code that it interrupted.
pub(crate) struct Lock<T>(SpinMutex<T>);

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline(always)]
    pub(crate) fn lock<'m, P: Platform>(&'m self, _: Cpu<'m, P>) -> SpinMutexGuard<'m, T> {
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

/// Plain reads and writes of a field that has one writer at a time, and that anyone may glance
/// at. A lock, or the hand-over of an object, orders them.
pub(crate) trait Relaxed {
    type Value;
    fn get(&self) -> Self::Value;
    fn set(&self, value: Self::Value);
}

macro_rules! relaxed {
    ($($atomic:ty: $value:ty),*) => {$(
        impl Relaxed for $atomic {
            type Value = $value;
            #[inline(always)]
            fn get(&self) -> $value {
                self.load(Ordering::Relaxed)
            }
            #[inline(always)]
            fn set(&self, value: $value) {
                self.store(value, Ordering::Relaxed);
            }
        }
    )*};
}

relaxed!(AtomicBool: bool, AtomicU8: u8, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);

#[cfg(not(loom))]
pub(crate) use {Lock as NodeLock, core::sync::atomic::AtomicU64 as StateWord};

/// For the model check of SLUB, its slabs' state and its nodes' locks are loom's.
#[cfg(loom)]
mod model {
    pub(crate) use loom::sync::atomic::AtomicU64 as StateWord;

    use super::{Cpu, Ordering, Relaxed};

    relaxed!(StateWord: u64);

    pub(crate) struct NodeLock<T>(loom::sync::Mutex<T>);

    impl<T> NodeLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock<'m, P>(&'m self, _: Cpu<'m, P>) -> loom::sync::MutexGuard<'m, T> {
            self.0.lock().expect("a model thread panicked")
        }
    }
}
#[cfg(loom)]
pub(crate) use model::{NodeLock, StateWord};

/// An optional reference that is read and written as [`Relaxed`] fields are.
///
/// Invariant: whoever frees the target first makes sure that the link will not be followed.
pub(crate) struct Link<T>(core::sync::atomic::AtomicPtr<T>);

impl<T> Link<T> {
    pub(crate) const fn none() -> Self {
        Self(core::sync::atomic::AtomicPtr::new(core::ptr::null_mut()))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&'static T> {
        // SAFETY: `set` was given a reference, which by the invariant is still good.
        unsafe { self.0.load(Ordering::Relaxed).as_ref() }
    }

    #[inline(always)]
    pub(crate) fn is_some(&self) -> bool {
        !self.0.load(Ordering::Relaxed).is_null()
    }

    #[inline(always)]
    pub(crate) fn set(&self, target: Option<&T>) {
        self.0.store(target.map_or(core::ptr::null(), core::ptr::from_ref).cast_mut(), Ordering::Relaxed);
    }
}

/// Runs a closure when dropped, unless it is forgotten first: the way back out of a failure or a
/// panicking constructor.
pub(crate) struct Undo<F: FnMut()>(pub(crate) F);

impl<F: FnMut()> Drop for Undo<F> {
    fn drop(&mut self) {
        self.0();
    }
}

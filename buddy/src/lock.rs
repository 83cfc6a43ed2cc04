//! The lock, and how a CPU waits for it.

use core::marker::PhantomData;

/// What a CPU does while it waits for a lock.
///
/// It may hold another of the allocator's locks meanwhile, but never with a change half made. So a `relax`
/// that panics loses no frame, and one that calls the allocator can at worst deadlock.
pub trait Relax: 'static {
    /// Waits a moment.
    fn relax();
}

/// Waits with [`core::hint::spin_loop`].
pub enum Spin {}

impl Relax for Spin {
    #[inline]
    fn relax() {
        core::hint::spin_loop();
    }
}

pub(crate) type Lock<T, R> = spin::mutex::SpinMutex<T, Strategy<R>>;

pub(crate) type Guard<'a, T, R> = spin::mutex::SpinMutexGuard<'a, T, Strategy<R>>;

/// Keeps the `spin` crate, and its version, out of the public API.
pub(crate) struct Strategy<R>(PhantomData<fn() -> R>);

impl<R: Relax> spin::RelaxStrategy for Strategy<R> {
    #[inline]
    fn relax() {
        R::relax();
    }
}

//! Fields that have one writer at a time, and that anybody may glance at.

use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize, Ordering};

/// Plain reads and writes of an atomic field. A lock, or the hand-over of an object, orders them.
pub(crate) trait PlainAccess {
    type Value;
    fn get(&self) -> Self::Value;
    fn set(&self, value: Self::Value);
}

macro_rules! plain_access {
    ($($atomic:ty: $value:ty),*) => {$(
        impl PlainAccess for $atomic {
            type Value = $value;
            #[inline]
            fn get(&self) -> $value {
                self.load(Ordering::Relaxed)
            }
            #[inline]
            fn set(&self, value: $value) {
                self.store(value, Ordering::Relaxed);
            }
        }
    )*};
}

plain_access!(AtomicBool: bool, AtomicU8: u8, AtomicU32: u32, AtomicUsize: usize);

/// Sixty-four bits. Only a 64-bit machine can do more with them than [`PlainAccess`].
#[cfg(target_pointer_width = "64")]
pub(crate) type Wide = core::sync::atomic::AtomicU64;
#[cfg(target_pointer_width = "64")]
plain_access!(Wide: u64);

/// Sixty-four bits in two halves, since many 32-bit machines have no wider atomics. A glance during
/// a write may see half of it.
#[cfg(not(target_pointer_width = "64"))]
#[derive(Default)]
pub(crate) struct Wide([AtomicU32; 2]);

#[cfg(not(target_pointer_width = "64"))]
impl Wide {
    pub(crate) const fn new(value: u64) -> Self {
        Self([AtomicU32::new(value as u32), AtomicU32::new((value >> 32) as u32)])
    }
}

#[cfg(not(target_pointer_width = "64"))]
impl PlainAccess for Wide {
    type Value = u64;

    #[inline]
    fn get(&self) -> u64 {
        u64::from(self.0[0].get()) | u64::from(self.0[1].get()) << 32
    }

    #[inline]
    fn set(&self, value: u64) {
        self.0[0].set(value as u32);
        self.0[1].set((value >> 32) as u32);
    }
}

/// The word of a page descriptor that SLUB changes by compare-and-swap. In the model check it is
/// loom's.
#[cfg(not(all(test, loom)))]
pub(crate) type PageWord = Wide;
#[cfg(all(test, loom))]
pub(crate) type PageWord = loom::sync::atomic::AtomicU64;
#[cfg(all(test, loom))]
plain_access!(PageWord: u64);

/// An optional reference. Some targets are static only until they are freed, and whoever frees one
/// has to promise that no link to it will be followed.
pub(crate) struct Link<T>(AtomicPtr<T>);

impl<T> Link<T> {
    pub(crate) const fn none() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// This makes no reference, so the target may go meanwhile.
    #[inline]
    pub(crate) fn is_none(&self) -> bool {
        self.0.load(Ordering::Relaxed).is_null()
    }
}

impl<T: Sync> Link<T> {
    #[inline]
    fn load(&self, ordering: Ordering) -> Option<&'static T> {
        // SAFETY: whatever writes the pointer is given a static reference.
        unsafe { self.0.load(ordering).as_ref() }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&'static T> {
        self.load(Ordering::Relaxed)
    }

    /// Links to a target that its readers are told of by other means, such as a lock.
    #[inline]
    pub(crate) fn set(&self, target: Option<&'static T>) {
        self.0.store(target.map_or(ptr::null(), ptr::from_ref).cast_mut(), Ordering::Relaxed);
    }

    /// Links to a new target, for readers who have only the link to tell them of it.
    pub(crate) fn publish(&self, target: &'static T) {
        self.0.store(ptr::from_ref(target).cast_mut(), Ordering::Release);
    }

    /// The same unless there is a target already. Returns whether this one became it.
    pub(crate) fn publish_first(&self, target: &'static T) -> bool {
        let target = ptr::from_ref(target).cast_mut();
        self.0.compare_exchange(ptr::null_mut(), target, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    }

    /// Follows a link that may have been [published](Self::publish) meanwhile.
    #[inline]
    pub(crate) fn acquire(&self) -> Option<&'static T> {
        self.load(Ordering::Acquire)
    }
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        Self::none()
    }
}

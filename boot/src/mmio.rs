//! A device's registers, with `tock-registers`' named fields and `safe-mmio`'s loads and stores.
//!
//! The compiler may turn a volatile access into an instruction that also updates its base register.
//! A core does not describe such an instruction to a hypervisor, so KVM cannot emulate the device
//! behind it. `safe-mmio` spells out a plain load or store.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ptr::NonNull;

use safe_mmio::UniqueMmioPointer;
use tock_registers::interfaces::{Readable, Writeable};
use tock_registers::{RegisterLongName, UIntLike};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) type ReadOnly<T, Fields = ()> = Register<T, Fields, true, false>;
pub(crate) type WriteOnly<T, Fields = ()> = Register<T, Fields, false, true>;
pub(crate) type ReadWrite<T, Fields = ()> = Register<T, Fields, true, true>;

/// One register. Nothing makes one: a reference to it comes only from mapping its device.
#[repr(transparent)]
pub(crate) struct Register<T, Fields, const READ: bool, const WRITE: bool>(UnsafeCell<T>, PhantomData<Fields>);

// SAFETY: each access is one load or store, and the device takes those of different cores in turn.
unsafe impl<T, Fields, const READ: bool, const WRITE: bool> Sync for Register<T, Fields, READ, WRITE> {}

impl<T, Fields, const READ: bool, const WRITE: bool> Register<T, Fields, READ, WRITE> {
    /// # Safety
    /// The pointer is used for one access. Since the device takes accesses in turn, it is then as
    /// good as the only pointer, although cores share the register without a lock.
    unsafe fn pointer(&self) -> UniqueMmioPointer<'_, T> {
        // SAFETY: the caller's promise, and the register is mapped as a device's.
        unsafe { UniqueMmioPointer::new(NonNull::from_ref(&self.0).cast()) }
    }
}

impl<T, Fields, const WRITE: bool> Readable for Register<T, Fields, true, WRITE>
where
    T: UIntLike + FromBytes + IntoBytes,
    Fields: RegisterLongName,
{
    type T = T;
    type R = Fields;

    fn get(&self) -> T {
        // SAFETY: this is one access, and the type says that the register may be read.
        unsafe { self.pointer().read_unsafe() }
    }
}

impl<T, Fields, const READ: bool> Writeable for Register<T, Fields, READ, true>
where
    T: UIntLike + Immutable + IntoBytes,
    Fields: RegisterLongName,
{
    type T = T;
    type R = Fields;

    fn set(&self, value: T) {
        // SAFETY: this is one access, and the type says that the register may be written.
        unsafe { self.pointer().write_unsafe(value) }
    }
}

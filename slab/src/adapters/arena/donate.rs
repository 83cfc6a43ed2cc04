//! The ways to give an arena memory. Nothing else can say that some is the arena's.

use core::ptr;

use spin::Once;
use spin::mutex::SpinMutex;

use super::{Arena, ArenaPlatform};
use crate::api::config::Config;
use crate::api::error::Error;
use crate::entry::backend::Backend;
use crate::entry::heap::Heap;

/// Memory that has been given to an arena.
///
/// Invariant: it is the arena's alone for good.
pub(super) struct Donated(*mut [u8]);

// SAFETY: by the invariant nobody else has the memory, so it may pass between CPUs.
unsafe impl Send for Donated {}

impl Donated {
    pub(super) fn bytes(&self) -> *mut [u8] {
        self.0
    }
}

/// Is asked for so many bytes when an arena runs out.
///
/// Invariant: what it returns is [`Donated`].
#[derive(Clone, Copy)]
pub(super) struct Supplier(fn(usize) -> Option<*mut [u8]>);

impl Supplier {
    pub(super) fn ask(self, bytes: usize) -> Option<Donated> {
        self.0(bytes).map(Donated)
    }
}

impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    /// An arena over `memory`. Sixteen pages are enough to start, though SLAB then has a third left.
    ///
    /// # Safety
    /// The arena is put in a `static`, and the memory is its alone for good.
    pub const unsafe fn new(memory: *mut [u8]) -> Self {
        Self {
            heap: Heap::new(P::NEW),
            config: Config::default_for::<P>(),
            first: SpinMutex::new(Some(Donated(memory))),
            supplier: None,
            started: Once::new(),
        }
    }

    /// An arena that serves nothing until memory is [added](Self::add) or [supplied](Self::growing).
    ///
    /// # Safety
    /// The arena is put in a `static`.
    pub const unsafe fn empty() -> Self {
        // SAFETY: the arena will be a static, and there is no memory.
        unsafe { Self::new(ptr::slice_from_raw_parts_mut(ptr::null_mut(), 0)) }
    }

    /// Makes the arena ask `more` for memory whenever it runs out, before it reclaims any.
    ///
    /// `more` is told how many bytes are sure to be enough, wherever they lie. Each range costs a
    /// page of bookkeeping at least, so it does well to round that up to a megabyte or so. It runs
    /// on one CPU at a time, with interrupts masked, and would deadlock if it used the arena.
    ///
    /// # Safety
    /// The memory that `more` returns is the arena's alone for good.
    pub const unsafe fn growing(mut self, more: fn(usize) -> Option<*mut [u8]>) -> Self {
        self.supplier = Some(Supplier(more));
        self
    }

    /// Adds memory, at any time. Each page of it costs a descriptor of 64 bytes.
    ///
    /// # Safety
    /// The memory is the arena's alone for good.
    pub unsafe fn add(&self, memory: *mut [u8]) -> Result<(), Error> {
        let platform = self.heap.platform();
        platform.masked(|_| platform.frames().add(Donated(memory))).ok_or(Error::BadMemory)?;
        if self.started.is_completed() {
            // The heap may have started without the memory for its larger arrays.
            _ = self.heap.init_late();
        }
        Ok(())
    }
}

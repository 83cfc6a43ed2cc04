//! A typed cache and a constructed one, whose values count themselves.

use std::cell::Cell;
use std::ptr::NonNull;

use flagstone_slab::*;

use crate::machine::*;

thread_local!(static VALUES: Cell<isize> = const { Cell::new(0) });

/// How many values this thread has made and not dropped.
pub fn values() -> isize {
    VALUES.get()
}

#[repr(align(32))]
pub struct Value([u8; 96]);

impl Value {
    const FRESH: [u8; 96] = [0x3c; 96];
}

impl Default for Value {
    fn default() -> Self {
        VALUES.set(VALUES.get() + 1);
        Self(Self::FRESH)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        assert!(self.0 == Self::FRESH || std::thread::panicking(), "what is dropped is not a value");
        self.0 = [0; 96];
        VALUES.set(VALUES.get() - 1);
    }
}

pub struct TypedCaches<B: Backend> {
    pub plain: TypedCache<Value, Machine, B>,
    pub constructed: ConstructedCache<Value, Machine, B>,
}

impl<B: Backend> TypedCaches<B> {
    pub fn new(heap: &'static Heap<Machine, B>) -> Self {
        let plain = TypedCache::new(heap, "model-typed", CacheFlags::NO_MERGE).unwrap();
        Self { plain, constructed: ConstructedCache::new(heap, "model-constructed", CacheFlags::empty()).unwrap() }
    }

    pub fn alloc(&self, constructed: bool) -> Result<NonNull<u8>, AllocError> {
        let boxed = if constructed {
            self.constructed.alloc(KERNEL)?
        } else {
            self.plain.alloc(Value::default(), KERNEL).map_err(|refused| refused.error)?
        };
        assert_eq!(boxed.0, Value::FRESH);
        Ok(CacheBox::into_raw(boxed).cast())
    }

    /// # Safety
    /// The object came from [`alloc`](Self::alloc) with the same argument, and is not used again.
    pub unsafe fn free(&self, object: NonNull<u8>, constructed: bool) {
        // SAFETY: the object is a box's of that cache, and any bytes make a value.
        let mut boxed = unsafe {
            if constructed {
                self.constructed.box_from_raw(object.cast())
            } else {
                self.plain.box_from_raw(object.cast())
            }
        };
        boxed.0 = Value::FRESH;
        // Every other box gives up its value first, unless that has to stay.
        if object.addr().get().count_ones().is_multiple_of(2) {
            assert_eq!(CacheBox::into_inner(boxed).is_err(), constructed);
        }
    }
}

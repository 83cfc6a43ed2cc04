//! The interrupt handler.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::rc::Rc;

use flagstone_slab::*;

use super::ledger::Ledger;
use crate::machine::*;

/// An interrupt handler that takes bursts of objects from two caches and from kmalloc.
pub struct Handler<B: Backend> {
    heap: &'static Heap<Machine, B>,
    caches: [CacheRef<Machine, B>; 2],
    ledger: Rc<RefCell<Ledger>>,
    /// Each block, its size, and which of the three it came from.
    held: Vec<(NonNull<u8>, usize, usize)>,
}

impl<B: Backend> Handler<B> {
    pub fn new(
        heap: &'static Heap<Machine, B>,
        caches: [CacheRef<Machine, B>; 2],
        ledger: Rc<RefCell<Ledger>>,
    ) -> Self {
        Self { heap, caches, ledger, held: Vec::new() }
    }

    pub fn interrupt(&mut self) {
        let source = self.held.len() % 3;
        let (size, block) = match self.caches.get(source) {
            Some(cache) => (cache.object_size(), cache.alloc(AllocFlags::ATOMIC)),
            None => (32 << (self.held.len() % 7), self.heap.kmalloc(32 << (self.held.len() % 7), AllocFlags::ATOMIC)),
        };
        if let Ok(block) = block {
            self.ledger.borrow_mut().add(block, size);
            self.held.push((block, size, source));
        }
        if block.is_err() || self.held.len() > 500 {
            self.free_all();
        }
    }

    fn free_all(&mut self) {
        for (block, size, source) in self.held.drain(..) {
            self.ledger.borrow_mut().remove(block, size);
            // SAFETY: the block came from there.
            unsafe {
                self.caches.get(source).map_or_else(|| self.heap.kfree(block.as_ptr()), |cache| cache.free(block))
            };
        }
    }
}

impl<B: Backend> Drop for Handler<B> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            in_handler(|| self.free_all());
        }
    }
}

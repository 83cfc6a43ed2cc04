//! The commands on raw blocks. They let a user commit any bug that the heap is set to catch, and
//! refuse those that it would not survive.

use core::alloc::Layout;
use core::ptr::NonNull;

use flagstone_boot::layout::LINEAR;
use flagstone_boot::{cpu, println};
use flagstone_slab::{AllocError, AllocFlags, Backend, CacheFlags, Place};

use super::{Monitor, Outcome, caches, fail};
use crate::memory::{self, Allocator, CacheRef, HEAP, KmemCache, pointer};

/// kmalloc gives an address no higher than this for a size of 0.
const NOTHING: usize = 16;

fn is_debugged(cache: &KmemCache) -> bool {
    cache.flags().intersects(CacheFlags::DEBUG)
}

impl Monitor {
    pub(super) fn kmalloc(&mut self, size: usize, align: usize, flags: AllocFlags, node: Option<usize>) -> Outcome {
        let layout = Layout::from_size_align(size, align).map_err(|_| AllocError::TooLarge)?;
        self.new_block("kmalloc", None, || match node {
            Some(node) => HEAP.kmalloc_node(layout, flags, node),
            None => HEAP.kmalloc_layout(layout, flags),
        })
    }

    pub(super) fn krealloc(&mut self, address: usize, size: usize) -> Outcome {
        if self.caches.keeper(address).is_some() {
            fail!("{address:#x} came from alloc, not from kmalloc");
        }
        self.vet(address, false)?;
        // SAFETY: the block is live, or the heap will see that it is not.
        self.new_block("krealloc", Some(address), || unsafe {
            HEAP.krealloc(pointer(address), size, AllocFlags::KERNEL)
        })
    }

    /// Keeps the block that `allocate` gives, in place of the `old` one.
    fn new_block(
        &mut self,
        verb: &'static str,
        old: Option<usize>,
        allocate: impl FnOnce() -> Result<NonNull<u8>, AllocError>,
    ) -> Outcome {
        if !self.blocks.make_room() {
            fail!("{}", AllocError::OutOfMemory);
        }
        let block = self.explainer.watch(verb, allocate);
        let is_new = |block: &NonNull<u8>| block.addr().get() > NOTHING && Some(block.addr().get()) != old;
        self.blocks.push(block.ok().filter(is_new));
        self.explainer.flush();
        let block = block?;
        old.filter(|&old| old != block.addr().get()).inspect(|&old| self.blocks.remove(old));
        self.last = Some(block.addr().get());
        // SAFETY: the block has just been allocated.
        let usable = unsafe { HEAP.ksize(block.as_ptr()) };
        let (physical, node) = (block.addr().get().saturating_sub(LINEAR), memory::node_of(block).unwrap_or(0));
        println!("addr={block:p} phys={physical:#x} usable={usable} node={node}");
        Ok(())
    }

    pub(super) fn kfree(&mut self, address: usize, to: Option<&str>) -> Outcome {
        let keeper = self.caches.keeper(address).map(|record| record.cache()).transpose()?;
        let owner = if keeper.is_some() { keeper.clone() } else { self.vet(address, true)? };
        let named = to.map(caches::find).transpose()?;
        let wrong =
            named.as_deref().filter(|&named| !owner.as_deref().is_some_and(|owner| core::ptr::eq(owner, named)));
        if let Some(cache) = wrong.filter(|cache| !is_debugged(cache)) {
            fail!("{address:#x} is not an object of '{}', which is not debugged", cache.name());
        }
        // SAFETY: the address is of a live object of that cache, or the heap will see that it is not.
        self.explainer.watch("kfree", || unsafe {
            match named.as_ref().or(keeper.as_ref()).zip(NonNull::new(pointer(address))) {
                Some((cache, object)) => cache.free(object),
                None => HEAP.kfree(pointer(address)),
            }
        });
        if wrong.is_none() {
            self.caches.keeper(address).map_or(&mut self.blocks, |record| &mut record.kept).remove(address);
            self.caches.tidy();
        }
        Ok(())
    }

    /// Succeeds if the heap may be given an address: it is a block from `kmalloc` at this prompt,
    /// or a bug that will be caught. Returns the cache that it is an object of, if any.
    fn vet(&mut self, address: usize, to_free: bool) -> Outcome<Option<CacheRef>> {
        let hardened = self.params.heap.harden.is_some() && Allocator::NAME != "slob";
        let Some(found) = memory::whatis(address)?.filter(|found| found.object == Some(address)) else {
            if hardened || HEAP.caches().any(|cache| is_debugged(&cache)) || address == 0 || address == NOTHING {
                return Ok(None);
            }
            fail!("{address:#x} is not the start of a live object");
        };
        let cache = found.cache.and_then(|name| HEAP.find(&name));
        match found.place {
            Some(Place::Live) if self.blocks.contains(address) => {}
            Some(Place::Live) => fail!("{address:#x} is an object of the kernel's own"),
            Some(Place::Cpu { cpu, depth: 0 }) if hardened && to_free && cpu == cpu::id() => {}
            _ if cache.as_deref().is_some_and(is_debugged) => {}
            _ => fail!("{address:#x} is free already"),
        }
        Ok(cache)
    }
}

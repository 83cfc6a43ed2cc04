//! The commands on raw blocks. They let a user commit any bug that the heap is set to catch, and
//! refuse those that it would not survive.

use core::alloc::Layout;
use core::ptr::NonNull;

use flagstone_boot::layout::LINEAR;
use flagstone_boot::{cpu, println};
use flagstone_slab::{AllocError, AllocFlags, Backend, CacheFlags, Place};

use super::{Monitor, Outcome, caches, fail};
use crate::memory::{self, Allocator, HEAP, KmemCache, pointer};

/// kmalloc gives an address no higher than this for a size of 0.
const NOTHING: usize = 16;

fn is_debugged(cache: &KmemCache) -> bool {
    cache.flags().intersects(CacheFlags::DEBUG)
}

impl Monitor {
    pub(super) fn kmalloc(&mut self, size: usize, align: usize, flags: AllocFlags, node: Option<usize>) -> Outcome {
        let layout = Layout::from_size_align(size, align).map_err(|_| AllocError::TooLarge)?;
        let block = self.explainer.watch("kmalloc", || match node {
            Some(node) => HEAP.kmalloc_node(layout, flags, node),
            None => HEAP.kmalloc_layout(layout, flags),
        });
        self.announce(block?);
        Ok(())
    }

    fn announce(&mut self, block: NonNull<u8>) {
        self.explainer.flush();
        self.last = Some(block.addr().get());
        // SAFETY: the block has just been allocated.
        let usable = unsafe { HEAP.ksize(block.as_ptr()) };
        let (physical, node) = (block.addr().get().saturating_sub(LINEAR), memory::node_of(block).unwrap_or(0));
        println!("addr={block:p} phys={physical:#x} usable={usable} node={node}");
    }

    pub(super) fn krealloc(&mut self, address: usize, size: usize) -> Outcome {
        if self.caches.keeper(address).is_some() {
            fail!("{address:#x} came from alloc, not from kmalloc");
        }
        self.vet(address)?;
        // SAFETY: the block is live, or the heap will see that it is not.
        let block =
            self.explainer.watch("krealloc", || unsafe { HEAP.krealloc(pointer(address), size, AllocFlags::KERNEL) });
        self.announce(block?);
        Ok(())
    }

    pub(super) fn kfree(&mut self, address: usize, to: Option<&str>) -> Outcome {
        let owner = self.caches.keeper(address).map(|record| record.cache()).transpose()?;
        let named = to.map(caches::find).transpose()?;
        let is_owner = |cache: &KmemCache| owner.as_deref().is_some_and(|owner| core::ptr::eq(owner, cache));
        match &named {
            Some(cache) if !is_owner(cache) && !is_debugged(cache) => {
                fail!("{address:#x} is not an object that alloc took from '{}', which is not debugged", cache.name())
            }
            None if owner.is_none() => self.vet(address)?,
            _ => {}
        }
        // SAFETY: the address is of a live object of that cache, or the heap will see that it is not.
        self.explainer.watch("kfree", || unsafe {
            match named.as_ref().or(owner.as_ref()).zip(NonNull::new(pointer(address))) {
                Some((cache, object)) => cache.free(object),
                None => HEAP.kfree(pointer(address)),
            }
        });
        if named.as_deref().is_none_or(is_owner)
            && let Some(record) = self.caches.keeper(address)
        {
            record.kept.remove(address);
            self.caches.tidy();
        }
        Ok(())
    }

    /// Succeeds if `kfree` may be given an address: it is a live block, or a bug that is caught.
    fn vet(&self, address: usize) -> Outcome {
        let hardened = self.params.heap.harden.is_some() && Allocator::NAME != "slob";
        let found = HEAP.whatis(address)?.filter(|found| found.object == Some(address));
        let Some(found) = found else {
            let checked = hardened || HEAP.caches().any(|cache| is_debugged(&cache));
            if checked || address == 0 || address == NOTHING {
                return Ok(());
            }
            fail!("{address:#x} is not the start of a live object");
        };
        let debugged = found.cache.and_then(|name| HEAP.find(&name)).is_some_and(|cache| is_debugged(&cache));
        match found.place {
            Some(Place::Live) => Ok(()),
            Some(Place::Cpu { cpu, depth: 0 }) if hardened && cpu == cpu::id() => Ok(()),
            _ if debugged => Ok(()),
            _ => fail!("{address:#x} is free already"),
        }
    }
}

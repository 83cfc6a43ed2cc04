//! The commands on raw blocks. They let a user commit any bug that the heap is set to catch, and
//! refuse those that it would not survive.

use core::alloc::Layout;
use core::ptr::NonNull;

use flagstone_boot::layout::LINEAR;
use flagstone_boot::{cpu, println};
use flagstone_slab::{AllocError, AllocFlags, CacheFlags, Name, Place};

use super::{Monitor, caches, shortage};
use crate::allocator::Features;
use crate::memory::explain;
use crate::memory::heaps::{self, CacheRef, KmemCache};
use crate::memory::pages::{self, pointer};
use crate::outcome::{Outcome, fail};

/// kmalloc gives an address no higher than this for a size of 0.
const NOTHING: usize = 16;

fn is_debugged(cache: &KmemCache) -> bool {
    cache.flags().intersects(CacheFlags::DEBUG)
}

/// Which of the monitor's lists has an address.
#[derive(Clone, Copy)]
enum Keeper {
    Blocks,
    Record(Name),
}

/// The cache that the heap says an object is of.
fn owner(address: usize) -> Outcome<Option<CacheRef>> {
    let found = heaps::whatis(address)?.filter(|found| found.object == Some(address));
    Ok(found.and_then(|found| heaps::heap().find(&found.cache?)))
}

impl Monitor {
    /// Looks first where `$` is, so that freeing it costs the same however much else is kept.
    fn keeper(&mut self, address: usize) -> Option<Keeper> {
        let likely = self.last_keeper.and_then(|name| self.records.get(&name));
        if likely.is_some_and(|record| record.kept.contains(address)) {
            self.last_keeper.map(Keeper::Record)
        } else if self.blocks.contains(address) {
            Some(Keeper::Blocks)
        } else {
            self.records.keeper(address).map(Keeper::Record)
        }
    }

    pub(super) fn kmalloc(&mut self, size: usize, align: usize, flags: AllocFlags, node: Option<usize>) -> Outcome {
        let layout = Layout::from_size_align(size, align).map_err(|_| AllocError::TooLarge)?;
        self.new_block("kmalloc", None, flags, || match node {
            Some(node) => heaps::heap().kmalloc_node(layout, flags, node),
            None => heaps::heap().kmalloc_layout(layout, flags),
        })
    }

    pub(super) fn krealloc(&mut self, address: usize, size: usize) -> Outcome {
        match self.keeper(address) {
            Some(Keeper::Record(_)) => fail!("{address:#x} came from alloc, not from kmalloc"),
            Some(Keeper::Blocks) => {}
            None => self.vet(address, false)?,
        }
        // SAFETY: the block is live, or the heap will see that it is not.
        self.new_block("krealloc", Some(address), AllocFlags::KERNEL, || unsafe {
            heaps::heap().krealloc(pointer(address), size, AllocFlags::KERNEL)
        })
    }

    /// Keeps the block that `allocate` gives for some `flags`, in place of the `old` one.
    fn new_block(
        &mut self,
        verb: &'static str,
        old: Option<usize>,
        flags: AllocFlags,
        allocate: impl FnOnce() -> Result<NonNull<u8>, AllocError>,
    ) -> Outcome {
        if !self.blocks.make_room() {
            fail!("{}", AllocError::OutOfMemory);
        }
        let block = explain::watch(verb, allocate);
        let is_new = |block: &NonNull<u8>| block.addr().get() > NOTHING && Some(block.addr().get()) != old;
        self.blocks.push(block.ok().filter(is_new));
        explain::flush();
        let block = block.map_err(|error| shortage::explain(error, flags))?;
        old.filter(|&old| old != block.addr().get()).inspect(|&old| self.blocks.remove(old));
        self.addresses.last = Some(block.addr().get());
        self.last_keeper = None;
        // SAFETY: the block has just been allocated.
        let usable = unsafe { heaps::heap().ksize(block.as_ptr()) };
        let (physical, node) = (block.addr().get().saturating_sub(LINEAR), pages::node_of(block).unwrap_or(0));
        println!("addr={block:p} phys={physical:#x} usable={usable} node={node}");
        Ok(())
    }

    pub(super) fn kfree(&mut self, address: usize, to: Option<&str>) -> Outcome {
        let keeper = self.keeper(address);
        let own = match keeper {
            Some(Keeper::Record(name)) => Some(caches::find(&name)?),
            Some(Keeper::Blocks) => None,
            None => self.vet(address, true).map(|()| None)?,
        };
        let named = to.map(caches::find).transpose()?;
        let mut is_wrong_cache = false;
        if let Some(named) = &named {
            let owner = if own.is_some() { own.clone() } else { owner(address)? };
            is_wrong_cache = !owner.is_some_and(|owner| core::ptr::eq(&*owner, &**named));
            if is_wrong_cache && !is_debugged(named) {
                fail!("{address:#x} is not an object of '{}', which is not debugged", named.name());
            }
        }
        // SAFETY: the address is of a live object of that cache, or the heap will see that it is not.
        explain::watch("kfree", || unsafe {
            match named.as_ref().or(own.as_ref()).zip(NonNull::new(pointer(address))) {
                Some((cache, object)) => cache.free(object),
                None => heaps::heap().kfree(pointer(address)),
            }
        });
        match keeper.filter(|_| !is_wrong_cache) {
            Some(Keeper::Record(name)) => {
                self.records.get(&name).into_iter().for_each(|record| record.kept.remove(address));
                self.records.tidy(&name);
            }
            Some(Keeper::Blocks) => self.blocks.remove(address),
            None => {}
        }
        Ok(())
    }

    /// Succeeds if an address that the monitor does not keep may be given to the heap, because
    /// that is a bug which will be caught.
    fn vet(&mut self, address: usize, to_free: bool) -> Outcome {
        if self.page_blocks.contains(address) {
            fail!("{address:#x} came from alloc_pages; give it to free_pages");
        }
        let found = heaps::whatis(address)?;
        if found.as_ref().is_some_and(|it| it.is_guarded && (it.object, it.place) != (Some(address), Some(Place::Live)))
        {
            return Ok(());
        }
        let hardened = self.config.harden.is_some() && heaps::chosen().has(Features::SLABS);
        let Some(found) = found.filter(|found| found.object == Some(address)) else {
            if hardened || heaps::heap().caches().any(|cache| is_debugged(&cache)) || address == 0 || address == NOTHING
            {
                return Ok(());
            }
            fail!("{address:#x} is not the start of a live object");
        };
        match found.place {
            Some(Place::Live) => fail!("{address:#x} is an object of the kernel's own"),
            Some(Place::Cpu { cpu, depth: 0 }) if hardened && to_free && cpu == cpu::id() => Ok(()),
            _ if found.cache.and_then(|name| heaps::heap().find(&name)).as_deref().is_some_and(is_debugged) => Ok(()),
            _ => fail!("{address:#x} is free already"),
        }
    }
}

//! Objects that are freed away from their home node.

use core::cell::UnsafeCell;
use core::slice;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::SlabCache;
use super::array::{ArrayCache, Entries};
use super::page::SlabPage;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::report::BugKind;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::raw::cpu::{Cpu, Unused};
use crate::raw::lock::{Guard, Lock};
use crate::raw::memory::at;
use crate::raw::own_block::OwnBlock;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Slot, Slots};
use crate::raw::topology::NodeId;

/// How many objects an alien array holds.
const ALIEN_LIMIT: usize = 12;

/// Objects that were freed on one node, and belong to another.
#[doc(alias = "alien_cache")]
struct Alien {
    array: Lock<ArrayCache>,
    entries: UnsafeCell<[usize; ALIEN_LIMIT]>,
}

/// An alien array whose lock is held.
pub(super) type LockedAlien<'a> = Guard<'a, ArrayCache>;

impl<P: Platform> SlabCache<P> {
    /// The alien array that `node` has for the objects of `home`, if it has such arrays.
    pub(super) fn alien<'a>(&'a self, cpu: Cpu<'a, P>, node: NodeId, home: NodeId) -> Option<LockedAlien<'a>> {
        // Pairs with the release in `add_aliens`.
        let first =
            Some(self.nodes.of(node).alien.load(Acquire)).filter(|&first| keeps::<P>(Extras::NUMA) && first != 0)?;
        // SAFETY: `add_aliens` made one for each node, and they stay until the cache is retired.
        let aliens = unsafe { slice::from_raw_parts(at::<Alien>(first), self.nodes.ids().count()) };
        Some(aliens[home.number()].array.lock(cpu))
    }

    /// Each of a node's alien arrays in turn.
    pub(super) fn aliens<'a>(&'a self, cpu: Cpu<'a, P>, node: NodeId) -> impl Iterator<Item = LockedAlien<'a>> {
        self.nodes.ids().filter_map(move |home| self.alien(cpu, node, home))
    }

    /// Frees an object of another node's ordinary slabs.
    #[doc(alias = "cache_free_alien")]
    pub(super) fn free_remote(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        slot: Slot,
        empty: &mut EmptySlabs<SlabPage>,
    ) -> Result<(), BugKind> {
        let home = cx.node_of(&slot);
        cx.note(Event::RemoteFree { node: home.number() });
        let Some(alien) = self.alien(cpu, self.arrays.of(cpu).home.get(), home) else {
            Slots::of_one(slot, |slots| self.lock(cx, cpu, home).put_back(cx, slots, empty));
            return Ok(());
        };
        if Self::is_freed_twice(cx, &alien, &slot) {
            return Err(BugKind::DoubleFree);
        }
        if alien.room() == 0 {
            cx.note(Event::AlienOverflow { node: home.number() });
            self.send_home(cx, cpu, &alien, empty);
        }
        // If the array was full, it is empty now.
        _ = alien.push(slot);
        cx.note(Event::Phrase("parked in an alien array"));
        Ok(())
    }

    /// Empties an alien array into its home's shared array, and the rest into its slabs.
    #[doc(alias = "__drain_alien_cache")]
    pub(super) fn send_home(&self, cx: Context<P>, cpu: Cpu<P>, alien: &LockedAlien, empty: &mut EmptySlabs<SlabPage>) {
        if alien.avail() == 0 {
            return;
        }
        let mut node = self.lock(cx, cpu, alien.home.get());
        if let count @ 1.. = node.shared.take_newest_of(alien, usize::MAX) {
            cx.note(Event::ToShared { count });
        }
        node.drain(cx, alien, usize::MAX, empty);
    }

    pub(super) fn has_aliens(&self, node: NodeId) -> bool {
        self.nodes.of(node).alien.load(Relaxed) != 0
    }

    /// How many words one node's alien arrays take.
    pub(super) fn aliens_words(&self) -> usize {
        self.nodes.ids().count() * size_of::<Alien>() / size_of::<usize>()
    }

    /// Gives a node alien arrays, of one entry each if the CPUs' arrays have no more.
    pub(super) fn add_aliens(&self, node: NodeId, memory: Entries, cpu_limit: usize) {
        assert!(memory.len() >= self.aliens_words());
        let limit = if cpu_limit == 1 { 1 } else { ALIEN_LIMIT };
        let first = memory.into_block().into_address();
        for home in self.nodes.ids() {
            let array = ArrayCache::default();
            array.home.set(home);
            // SAFETY: the block has room for this one, which never moves from its entries.
            unsafe {
                let alien = at::<Alien>(first).add(home.number());
                array.set_memory((&raw mut (*alien).entries).addr(), limit);
                alien.write(Alien { array: Lock::new(array), entries: UnsafeCell::new([0; _]) });
            }
        }
        self.nodes.of(node).alien.store(first, Release);
    }

    /// Takes a node's alien arrays away.
    pub(super) fn remove_aliens(&self, node: NodeId, _: Unused) -> Option<OwnBlock> {
        // SAFETY: the block was given to `add_aliens`, and with nobody else in the cache, nothing
        // leads to it any more.
        unsafe { OwnBlock::claim(self.nodes.of(node).alien.swap(0, Relaxed), 0) }
    }
}

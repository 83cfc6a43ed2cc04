//! A node's lists, and the making and releasing of slabs.

use core::mem;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, Release};

use super::Slub;
use super::geometry::OrderObjects;
use super::state::State;
use crate::cache::hook;
use crate::event::Event;
use crate::list::{Doomed, List};
use crate::page::{Page, Source};
use crate::sync::{Cpu, NodeLock, Relaxed as _, Undo};
use crate::{KmemCache, Platform};

/// One node's part of a cache.
#[doc(alias = "kmem_cache_node")]
pub(crate) struct Node {
    list_lock: NodeLock<Lists>,
    /// The length of `partial`, so that an empty list can be seen without the lock.
    pub(super) nr_partial: AtomicUsize,
    /// How many slabs there are of the order `oo`, and how many of a smaller `min`.
    pub(super) nr_slabs: [AtomicUsize; 2],
}

/// Invariant: a slab that is not frozen is on `reserve` if it came out of the reserve, or else on
/// `partial` if it has a free object, or else on `full` if the cache is debugged. So a change of
/// state that is a change of list is made under the lock.
pub(super) struct Lists {
    pub(super) partial: List,
    pub(super) full: List,
    /// Those with a free object come first. They are never frozen.
    pub(super) reserve: List,
}

impl Default for Node {
    fn default() -> Self {
        let lists = Lists { partial: List::EMPTY, full: List::EMPTY, reserve: List::EMPTY };
        Self { list_lock: NodeLock::new(lists), nr_partial: AtomicUsize::new(0), nr_slabs: Default::default() }
    }
}

impl Node {
    #[inline(always)]
    pub(super) fn with<P: Platform, T>(&self, cpu: Cpu<P>, f: impl FnOnce(&mut Lists) -> T) -> T {
        let mut lists = self.list_lock.lock(cpu);
        let result = f(&mut lists);
        self.nr_partial.set(lists.partial.len());
        result
    }
}

impl<P: Platform> KmemCache<P, Slub> {
    /// The list for a slab that is not frozen, if it has one.
    #[inline(always)]
    fn list_for<'a>(&self, lists: &'a mut Lists, reserve: bool, state: State) -> Option<&'a mut List> {
        match (reserve, state.is_full()) {
            (true, _) => Some(&mut lists.reserve),
            (false, false) => Some(&mut lists.partial),
            (false, true) => self.has(hook::DEBUG).then_some(&mut lists.full),
        }
    }

    /// Puts a slab on its list: at the front, if it is to be used soon.
    #[doc(alias("add_partial", "add_full"))]
    #[inline(always)]
    pub(super) fn file(&self, lists: &mut Lists, slab: &'static Page, reserve: bool, state: State, front: bool) {
        if let Some(list) = self.list_for(lists, reserve, state) {
            if !state.is_full() && (front || reserve) { list.push_front(slab) } else { list.push_back(slab) }
        }
    }

    #[inline(always)]
    pub(super) fn unfile(&self, lists: &mut Lists, slab: &Page, reserve: bool, state: State) {
        if let Some(list) = self.list_for(lists, reserve, state) {
            list.remove(slab);
        }
    }

    /// Whether a slab is empty, and its node has enough others.
    #[inline(always)]
    pub(super) fn is_surplus(&self, lists: &Lists, state: State) -> bool {
        state.inuse() == 0 && lists.partial.len() >= self.backend.geometry.min_partial
    }

    /// Takes one object from the first slab of a list, without freezing the slab.
    #[doc(alias = "alloc_single_from_partial")]
    pub(super) fn take_one(&self, lists: &mut Lists, reserve: bool) -> Option<usize> {
        let slab = if reserve { lists.reserve.first() } else { lists.partial.first() }?;
        let (base, state) = (slab.s_mem.get(), State::of(slab));
        if state.is_full() {
            return None;
        }
        // Off the list first: the moment that it is full, a free may freeze it and use its links.
        self.unfile(lists, slab, reserve, state);
        let (old, new) = State::update(slab, |old| {
            // SAFETY: others only push on the list of a slab whose node's lock we hold.
            let next = unsafe { self.checked_next(slab, old.head(base)) };
            old.popped(next.checked_sub(base))
        });
        self.file(lists, slab, reserve, new, true);
        Some(old.head(base))
    }

    /// An ordinary slab could be had, so the reserve's slabs become ordinary too.
    #[cold]
    pub(super) fn end_pressure(&self, lists: &mut Lists) {
        while let Some(slab) = lists.reserve.pop_front() {
            self.file(lists, slab, false, State::of(slab), false);
            // Pairs with the acquire in `may_freeze`: we are done with the slab's links.
            slab.reserve.store(false, Release);
            self.count_special(false);
        }
    }

    /// Makes a slab, with no lock held and interrupts as the caller had them.
    #[doc(alias = "allocate_slab")]
    #[inline(always)]
    pub(super) fn grow<const CARE: bool>(&self, source: Source) -> Option<(&'static Page, State)> {
        let (oo, min) = (self.backend.geometry.oo, self.backend.geometry.min);
        let mut size = if source.reserve { min } else { oo };
        let (slab, base) = loop {
            match self.new_slab(size.order, source) {
                Some(slab) => break slab,
                None if size == min => return None,
                None => size = min,
            }
        };
        let OrderObjects { order, objects } = size;
        // SAFETY: until it is returned, the slab is ours alone.
        let state = unsafe {
            let undo = Undo(|| self.free_slab(slab));
            if CARE {
                self.add_guards(base, objects, self.object_size());
            }
            self.construct(base, objects);
            mem::forget(undo);
            self.link_all(base, objects)
        };
        self.nr_slabs(slab).fetch_add(1, Relaxed);
        self.note_if::<CARE>(Event::Grew { order, node: source.node, colour: None });
        Some((slab, state))
    }

    #[inline(always)]
    fn nr_slabs(&self, slab: &Page) -> &AtomicUsize {
        &self.node(slab.node()).nr_slabs[usize::from(slab.order.get() != self.backend.geometry.oo.order)]
    }

    /// Releases slabs that have been taken off their lists, with no lock held.
    #[doc(alias = "discard_slab")]
    #[inline(always)]
    pub(super) fn release_slabs(&self, mut doomed: Doomed) {
        while let Some(slab) = doomed.pop() {
            self.nr_slabs(slab).fetch_sub(1, Relaxed);
            // SAFETY: a doomed slab is empty, and nobody else can find it.
            unsafe {
                self.destruct(slab.s_mem.get(), State::of(slab).objects());
                self.free_slab(slab);
            }
            self.note(Event::Released);
        }
    }
}

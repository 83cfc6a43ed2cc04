//! A node's lists of slabs.

use core::sync::atomic::AtomicUsize;
use core::{iter, mem};

use super::LinkedSlabs;
use super::batch::Batch;
use super::frozen::FrozenSlab;
use super::geometry::Geometry;
use super::page::SlubPage;
use super::state::State;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, Cpu};
use crate::raw::list::{End, List, Listed, Unlisted};
use crate::raw::lock::{NodeGuard, NodeLock};
use crate::raw::page::{Page, View};
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// Shrinking moves slabs with at most this many free objects to the front.
const SHRINK_PROMOTE_MAX: usize = 32;

/// Each new slab makes at most so many of the reserve's ordinary, since that is done with interrupts masked.
const MOST_ADOPTED: usize = 64;

/// One node's part of a cache.
#[doc(alias = "kmem_cache_node")]
#[derive(Default)]
pub(crate) struct Node<X> {
    list_lock: NodeLock<Lists>,
    /// The length of `partial`, so that an empty list can be seen without the lock.
    nr_partial: AtomicUsize,
    /// How many slabs there are of the order `oo`, and how many of a smaller `min`.
    pub(crate) nr_slabs: [AtomicUsize; 2],
    pub(crate) extra: X,
}

impl<X> Node<X> {
    #[inline]
    pub(crate) fn nr_partial(&self) -> usize {
        self.nr_partial.get()
    }

    /// The count of the slabs that have one of the geometry's two orders.
    #[inline]
    pub(super) fn slabs_of_order(&self, order: u8, geometry: &Geometry) -> &AtomicUsize {
        &self.nr_slabs[usize::from(order != geometry.oo.order)]
    }
}

/// Invariant: each slab of this cache and node that is not frozen is on the list that
/// [`ListKind::of`] names, and no other slab is on any. So a change of state that is a change of
/// list is made under the lock.
#[derive(Default)]
struct Lists {
    partial: List<SlubPage>,
    full: List<SlubPage>,
    /// Those with a free object come first. No CPU ever holds one.
    reserve: List<SlubPage>,
}

/// One of a node's lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ListKind {
    Full,
    Partial,
    Reserve,
}

impl ListKind {
    pub(super) const ALL: [Self; 3] = [Self::Full, Self::Partial, Self::Reserve];

    /// The list for a slab that is not frozen, if it has one.
    #[inline(always)]
    pub(super) fn of<P: Platform>(cx: Context<P>, is_reserve: bool, state: State) -> Option<Self> {
        match (is_reserve, state.is_full()) {
            (true, _) => Some(Self::Reserve),
            (false, false) => Some(Self::Partial),
            (false, true) => cx.has(Hooks::CHECKED).then_some(Self::Full),
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["full", "partial", "reserve"][self as usize]
    }
}

/// A node whose lock is held.
pub(crate) struct LockedNode<'a, P, X: 'static> {
    lists: NodeGuard<'a, Lists>,
    node: &'a Node<X>,
    id: NodeId,
    slabs: &'a LinkedSlabs<P, X>,
}

impl<P, X> Drop for LockedNode<'_, P, X> {
    #[inline]
    fn drop(&mut self) {
        self.node.nr_partial.set(self.lists.partial.len());
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    #[inline]
    pub(crate) fn lock<'a>(&'a self, cx: Context<P>, cpu: Cpu<'a, P>, id: NodeId) -> LockedNode<'a, P, X> {
        let node = self.nodes.of(id);
        LockedNode { lists: node.list_lock.lock_counted(cpu, cx.lock_counter()), node, id, slabs: self }
    }

    /// Takes one object for no CPU's stock: from the head of a node's list, or else from a new slab.
    #[doc(alias("alloc_single_from_partial", "alloc_single_from_new_slab"))]
    #[inline(never)]
    pub(crate) fn alloc_one(&self, cx: Context<P>, source: Source) -> Option<Slot> {
        self.take_one_listed(cx, source).or_else(|| self.grow_and_take_one(cx, source))
    }

    /// Takes one object from the head of a node's list.
    #[inline]
    pub(crate) fn take_one_listed(&self, cx: Context<P>, source: Source) -> Option<Slot> {
        let kind = if source.is_reserve() { ListKind::Reserve } else { ListKind::Partial };
        cx.masked(|cpu| self.lock(cx, cpu, source.node).take_from_first(cx, cpu, kind))
    }

    #[inline(never)]
    fn grow_and_take_one(&self, cx: Context<P>, source: Source) -> Option<Slot> {
        cx.note(Event::Phrase("no partial slab"));
        let slab = self.grow(cx, source)?;
        cx.masked(|cpu| self.take_one_of_new_slab(cx, cpu, slab))
    }

    /// Takes one object of a new slab, and puts the slab at the head of its node's list.
    pub(crate) fn take_one_of_new_slab(&self, cx: Context<P>, cpu: Cpu<P>, slab: FrozenSlab) -> Option<Slot> {
        self.adopt_reserve_slabs(cx, cpu, &slab);
        self.lock(cx, cpu, slab.node()).take_one(cx, cpu, slab)
    }

    /// If a new slab is an ordinary one, the reserve's slabs on its node become ordinary too.
    #[inline(always)]
    pub(crate) fn adopt_reserve_slabs(&self, cx: Context<P>, cpu: Cpu<P>, new: &SlubPage) {
        if cx.has(Hooks::RESERVE_OR_CHARGED) && !new.is_reserve() {
            self.lock(cx, cpu, new.node()).adopt_reserve_slabs(cx);
        }
    }
}

impl<P: Platform, X: Default + Sync> LockedNode<'_, P, X> {
    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    pub(super) fn list(&self, kind: ListKind) -> &List<SlubPage> {
        match kind {
            ListKind::Full => &self.lists.full,
            ListKind::Partial => &self.lists.partial,
            ListKind::Reserve => &self.lists.reserve,
        }
    }

    #[inline(always)]
    fn list_mut(&mut self, kind: ListKind) -> &mut List<SlubPage> {
        match kind {
            ListKind::Full => &mut self.lists.full,
            ListKind::Partial => &mut self.lists.partial,
            ListKind::Reserve => &mut self.lists.reserve,
        }
    }

    /// Freezes the first slab of a list, if that has a free object.
    #[doc(alias = "acquire_slab")]
    #[inline(always)]
    pub(crate) fn freeze_first(&mut self, cx: Context<P>, kind: ListKind) -> Option<Unlisted<SlubPage>> {
        if kind != ListKind::Partial && self.list(kind).first()?.state().is_full() {
            return None;
        }
        let slab = self.list_mut(kind).pop_front()?;
        cx.node_lost(&self.slabs.geometry, slab.freeze().free());
        Some(slab)
    }

    /// Takes an ordinary slab off the partial list with all its free slots, if its state is still the
    /// one that was `seen`. It is then full, and whoever frees to it waits for this lock.
    #[inline(always)]
    pub(super) fn take_partial(
        &mut self,
        cx: Context<P>,
        slab: &'static SlubPage,
        seen: State,
    ) -> Option<Unlisted<SlubPage>> {
        assert!(slab.node() == self.id && !seen.is_full() && !seen.is_frozen() && !slab.is_reserve());
        // SAFETY: the lock is held, and by the invariant a slab in such a state is on that list.
        let slab = unsafe { slab.detach_list_seen(seen).then(|| self.lists.partial.remove(slab)) }?;
        cx.node_lost(&self.slabs.geometry, seen.free());
        Some(slab)
    }

    /// Takes every free slot of the first partial slab, if they are so few. The slab is full and not
    /// frozen, so once the caller has taken the slots out it needs no putting back.
    #[inline(always)]
    pub(super) fn take_first_with_at_most(&mut self, cx: Context<P>, most: usize) -> Option<FrozenSlab> {
        let first = self.lists.partial.first()?.get();
        let seen = Some(first.state()).filter(|state| state.free() <= most && !state.is_full())?;
        let slab = self.take_partial(cx, first, seen)?;
        // SAFETY: the list that `seen` leads to has just been taken from the slab.
        Some(unsafe { FrozenSlab::new(slab, seen.head(first.first_slot()), 0, seen.free()) })
    }

    /// Takes one object from the first slab of a list.
    #[inline(always)]
    fn take_from_first(&mut self, cx: Context<P>, cpu: Cpu<P>, kind: ListKind) -> Option<Slot> {
        if let Some(slot) = self.slabs.try_pop_in_place(cx, self.list_mut(kind)) {
            self.note_one_taken(cx, cpu);
            return Some(slot);
        }
        let slab = self.freeze_first(cx, kind)?;
        self.take_one(cx, cpu, FrozenSlab::take_all(slab))
    }

    fn take_one(&mut self, cx: Context<P>, cpu: Cpu<P>, mut slab: FrozenSlab) -> Option<Slot> {
        let slot = self.slabs.pop(cx, &mut slab);
        self.put_back(cx, slab, End::Front);
        self.note_one_taken(cx, cpu);
        slot
    }

    #[inline(always)]
    fn note_one_taken(&self, cx: Context<P>, cpu: Cpu<P>) {
        if cx.is_home(cpu, self.id) {
            cx.note(Event::Phrase("took one object under the node's lock"));
        } else {
            cx.note(Event::RemoteAlloc { node: self.id.number() });
        }
    }

    /// Gives back a frozen slab from which something has been taken, and which so is not empty.
    #[inline(always)]
    pub(super) fn put_back(&mut self, cx: Context<P>, slab: FrozenSlab, end: End) {
        self.unfreeze(cx, slab, |_| end, None);
    }

    /// Puts a slab that has just been unfrozen on its list, or on none if it has none.
    #[doc(alias("add_partial", "add_full"))]
    #[inline(always)]
    fn add(&mut self, cx: Context<P>, slab: Unlisted<SlubPage>, state: State, end: End) {
        let is_reserve = cx.has(Hooks::RESERVE_OR_CHARGED) && slab.is_reserve();
        let Some(kind) = ListKind::of(cx, is_reserve, state) else { return };
        let end = match kind {
            _ if state.is_full() => End::Back,
            ListKind::Reserve => End::Front,
            _ => end,
        };
        self.list_mut(kind).push(end, slab);
    }

    /// Whether a slab is empty and the partial list has `min_partial` slabs, counting this one if it
    /// is on that list.
    #[inline]
    fn is_surplus(&self, state: State) -> bool {
        state.inuse() == 0 && self.lists.partial.len() >= self.slabs.min_partial.get()
    }

    /// Gives a frozen slab back to the node, with the slots that its holder has left. `end` says where
    /// on the list it goes, given the state that it had. One that the node does not want goes to `empty`.
    #[doc(alias("deactivate_slab", "__unfreeze_partials"))]
    #[inline(always)]
    pub(crate) fn unfreeze(
        &mut self,
        cx: Context<P>,
        mut frozen: FrozenSlab,
        end: impl FnOnce(State) -> End,
        empty: Option<&mut EmptySlabs<SlubPage>>,
    ) {
        let slab = frozen.get();
        assert!(slab.node() == self.id);
        // SAFETY: by the invariant of `FrozenSlab` the slab and the slots are ours. It is placed below.
        let (old, new) = unsafe {
            slab.update_under_lock(
                #[inline(always)]
                |old| self.slabs.link_rest_before(cx, &mut frozen, old).frozen(false),
            )
        };
        cx.node_gained(&self.slabs.geometry, new.free());
        match empty.filter(|_| self.is_surplus(new)) {
            Some(empty) => self.slabs.give_up(frozen.into_slab(), empty),
            None => self.add(cx, frozen.into_slab(), new, end(old)),
        }
    }

    /// Frees to a slab of this node, and moves the slab if that calls for it.
    pub(super) fn free_under_lock(&mut self, cx: Context<P>, batch: Batch, empty: &mut EmptySlabs<SlubPage>) {
        let slab = batch.slab();
        assert!(slab.node() == self.id);
        // SAFETY: by the invariant of `Batch` the slots are ours. If the slab has to move, that is done below.
        let (old, new) = unsafe { slab.update_under_lock(|old| batch.link_before(self.slabs.linker(cx), old)) };
        cx.note(Event::Phrase("pushed on the slab's list under the node's lock"));
        if old.is_frozen() {
            return;
        }
        cx.node_gained(&self.slabs.geometry, batch.len());
        let is_reserve = slab.is_reserve();
        let is_released = self.is_surplus(new) || is_reserve && new.inuse() == 0;
        if !is_released && !old.is_full() {
            return;
        }
        // SAFETY: by the invariant the slab is on that list, or on none and nobody's.
        let slab = unsafe {
            match ListKind::of(cx, is_reserve, old) {
                Some(kind) => self.list_mut(kind).remove(slab),
                None => Unlisted::claim(slab),
            }
        };
        if is_released {
            self.slabs.give_up(slab, empty)
        } else {
            self.add(cx, slab, new, End::Back)
        }
        if is_released && is_reserve {
            cx.reserve_slab_went();
        }
    }

    /// Makes the reserve's slabs ordinary ones, now that ordinary memory can be had again.
    #[cold]
    fn adopt_reserve_slabs(&mut self, cx: Context<P>) {
        for _ in 0..MOST_ADOPTED {
            let Some(slab) = self.lists.reserve.pop_front() else { return };
            let page = slab.get();
            if let Some(kind) = ListKind::of(cx, false, slab.state()) {
                self.list_mut(kind).push_back(slab);
            }
            // Only now may a free freeze it without the lock: we are done with its links.
            page.leave_reserve();
            cx.reserve_slab_went();
        }
    }

    /// Gives up the empty slabs, and moves the fullest to the front, so that they fill up first.
    #[doc(alias = "__kmem_cache_do_shrink")]
    pub(super) fn trim_and_sort(&mut self, empty: &mut EmptySlabs<SlubPage>) {
        let mut unsorted = mem::take(&mut self.lists.partial);
        let mut by_free_objects = [const { List::EMPTY }; SHRINK_PROMOTE_MAX];
        while let Some(slab) = unsorted.pop_front() {
            let state = slab.state();
            match by_free_objects.get_mut(state.free().wrapping_sub(1)) {
                _ if state.inuse() == 0 => self.slabs.give_up(slab, empty),
                Some(equals) => equals.push_front(slab),
                None => self.lists.partial.push_back(slab),
            }
        }
        for equals in by_free_objects.iter_mut().rev() {
            iter::from_fn(|| equals.pop_back()).for_each(|slab| self.lists.partial.push_front(slab));
        }
    }

    /// Gives up the empty ones among the first so many partial slabs, and moves the others to the back.
    pub(crate) fn trim_first(&mut self, count: usize, empty: &mut EmptySlabs<SlubPage>) {
        for _ in 0..count {
            match self.lists.partial.pop_front() {
                Some(slab) if slab.state().inuse() == 0 => self.slabs.give_up(slab, empty),
                Some(slab) => self.lists.partial.push_back(slab),
                None => return,
            }
        }
    }

    pub(super) fn give_up_all(&mut self, abandoned: Abandoned, empty: &mut EmptySlabs<SlubPage>) {
        ListKind::ALL.into_iter().for_each(|kind| empty.take_all(self.list_mut(kind), abandoned));
        self.node.nr_slabs.iter().for_each(|slabs| slabs.set(0));
    }

    /// The slab that a page heads, if it is on one of this node's lists.
    pub(super) fn find(&self, cx: Context<P>, page: &'static Page) -> Option<Listed<'_, SlubPage>> {
        let slab: &SlubPage = (page.is_open_for(cx.owner()) && page.node() == self.id).then(|| page.view())?;
        let state = slab.state();
        let is_listed = !state.is_frozen() && ListKind::of(cx, slab.is_reserve(), state).is_some();
        // SAFETY: by the invariant such a slab is on one of these lists. It is closed only under their lock.
        is_listed.then(|| unsafe { Listed::claim(slab) })
    }
}

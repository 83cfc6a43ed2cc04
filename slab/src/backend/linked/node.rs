//! A node's lists of slabs.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{iter, mem};

use super::LinkedSlabs;
use super::links::{Batch, Held};
use super::state::{SlubPage, State};
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::backend::hooks::Hooks;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, Cpu};
use crate::raw::list::{End, List, Unlisted};
use crate::raw::lock::{NodeGuard, NodeLock};
use crate::raw::page::{Page, View};
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// Shrinking moves slabs with at most this many free objects to the front.
const SHRINK_PROMOTE_MAX: usize = 32;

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
    #[inline(always)]
    pub(crate) fn nr_partial(&self) -> usize {
        self.nr_partial.get()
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
    pub(super) fn of<P: Platform>(cx: Context<P, impl Sink>, is_reserve: bool, state: State) -> Option<Self> {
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
    #[inline(always)]
    fn drop(&mut self) {
        self.node.nr_partial.set(self.lists.partial.len());
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    #[inline(always)]
    pub(crate) fn lock<'a>(&'a self, cpu: Cpu<'a, P>, id: NodeId) -> LockedNode<'a, P, X> {
        let node = self.nodes.of(id);
        LockedNode { lists: node.list_lock.lock(cpu), node, id, slabs: self }
    }

    /// Takes one object for no CPU's stock: from the head of a node's list, or else from a new slab.
    #[doc(alias("alloc_single_from_partial", "alloc_single_from_new_slab"))]
    #[inline(never)]
    pub(crate) fn alloc_one(&self, cx: Context<P, impl Sink>, source: Source) -> Option<Slot> {
        let kind = if source.is_reserve() { ListKind::Reserve } else { ListKind::Partial };
        let found = cx.masked(|cpu| self.lock(cpu, source.node).take_from_first(cx, cpu, kind));
        found.or_else(|| self.grow_and_take_one(cx, source))
    }

    #[inline(never)]
    fn grow_and_take_one(&self, cx: Context<P, impl Sink>, source: Source) -> Option<Slot> {
        cx.note(Event::Phrase("no partial slab"));
        let (slab, batch) = self.grow(cx, source)?;
        cx.masked(|cpu| self.take_one_of_new_slab(cx, cpu, slab, batch))
    }

    /// Takes one object of a new slab, and puts the slab at the head of its node's list.
    pub(crate) fn take_one_of_new_slab(
        &self,
        cx: Context<P, impl Sink>,
        cpu: Cpu<P>,
        slab: Unlisted<SlubPage>,
        batch: Batch,
    ) -> Option<Slot> {
        self.adopt_reserve_slabs(cx, cpu, &slab);
        self.lock(cpu, slab.node()).take_one(cx, cpu, slab, batch)
    }

    /// If a new slab is an ordinary one, the reserve's slabs on its node become ordinary too.
    #[inline(always)]
    pub(crate) fn adopt_reserve_slabs(&self, cx: Context<P, impl Sink>, cpu: Cpu<P>, new: &SlubPage) {
        if cx.has(Hooks::SPECIAL) && !new.is_reserve() {
            self.lock(cpu, new.node()).adopt_reserve_slabs(cx);
        }
    }
}

impl<P: Platform, X: Default + Sync> LockedNode<'_, P, X> {
    pub(super) fn id(&self) -> NodeId {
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
    pub(crate) fn freeze_first(&mut self, kind: ListKind) -> Option<Unlisted<SlubPage>> {
        if kind != ListKind::Partial && self.list(kind).first()?.state().is_full() {
            return None;
        }
        let slab = self.list_mut(kind).pop_front()?;
        // SAFETY: a slab on a list is frozen only under that list's lock.
        unsafe { slab.update(|state| state.frozen(true)) };
        Some(slab)
    }

    /// Takes one object from the first slab of a list.
    #[inline(always)]
    fn take_from_first(&mut self, cx: Context<P, impl Sink>, cpu: Cpu<P>, kind: ListKind) -> Option<Slot> {
        if let Some(slot) = self.slabs.try_pop_in_place(cx, self.slabs(kind).next()?) {
            self.note_one_taken(cx, cpu);
            return Some(slot);
        }
        let slab = self.freeze_first(kind)?;
        let batch = self.slabs.take_all(&slab);
        self.take_one(cx, cpu, slab, batch)
    }

    fn take_one(
        &mut self,
        cx: Context<P, impl Sink>,
        cpu: Cpu<P>,
        slab: Unlisted<SlubPage>,
        mut batch: Batch,
    ) -> Option<Slot> {
        let slot = self.slabs.pop(cx, &mut batch);
        self.put_back(cx, slab, batch, End::Front);
        self.note_one_taken(cx, cpu);
        slot
    }

    #[inline(always)]
    fn note_one_taken(&self, cx: Context<P, impl Sink>, cpu: Cpu<P>) {
        if cx.machine().is_home(cpu, self.id) {
            cx.note(Event::Phrase("took one object under the node's lock"));
        } else {
            cx.note(Event::RemoteAlloc { node: self.id.number() });
        }
    }

    /// Gives back a frozen slab from which something has been taken, with what is left of its batch.
    #[inline(always)]
    pub(super) fn put_back(&mut self, cx: Context<P, impl Sink>, slab: Unlisted<SlubPage>, left: Batch, end: End) {
        let (_, state) = self.thaw(cx, &slab, left);
        self.add(cx, slab, state, end);
    }

    /// Puts what is left of a batch back in front of its slab's list, and unfreezes the slab.
    #[inline(always)]
    fn thaw(&self, cx: Context<P, impl Sink>, slab: &Unlisted<SlubPage>, mut batch: Batch) -> (State, State) {
        debug_assert!(slab.node() == self.id && core::ptr::eq(batch.slab(), slab.get()));
        // SAFETY: the slab's holder may unfreeze it, under this lock, and the batch is of its slots.
        unsafe {
            slab.update(
                #[inline(always)]
                |old| self.slabs.link_before(cx, &mut batch, old).frozen(false),
            )
        }
    }

    /// Puts a slab that has just been unfrozen on its list, or on none if it has none.
    #[doc(alias("add_partial", "add_full"))]
    #[inline(always)]
    fn add(&mut self, cx: Context<P, impl Sink>, slab: Unlisted<SlubPage>, state: State, end: End) {
        let is_reserve = cx.has(Hooks::SPECIAL) && slab.is_reserve();
        let Some(kind) = ListKind::of(cx, is_reserve, state) else { return };
        let end = match kind {
            _ if state.is_full() => End::Back,
            ListKind::Reserve => End::Front,
            _ => end,
        };
        self.list_mut(kind).push(end, slab);
    }

    /// Whether a slab is empty, and the node has enough others.
    #[inline(always)]
    fn is_surplus(&self, state: State) -> bool {
        state.inuse() == 0 && self.lists.partial.len() >= self.slabs.min_partial.get()
    }

    /// Sets a slab aside to be released. It stops counting now, or until then it would pass for a
    /// full one, which is on no list either.
    #[inline(always)]
    fn give_up(&self, slab: Unlisted<SlubPage>, empty: &mut EmptySlabs<SlubPage>) {
        self.slabs.nr_slabs(&slab).fetch_sub(1, Relaxed);
        empty.push(slab);
    }

    /// Gives a frozen slab back to the node, with any of its slots that the holder has left. `end`
    /// says where on the list it goes, given the state that it had.
    #[doc(alias("deactivate_slab", "__unfreeze_partials"))]
    #[inline(always)]
    pub(crate) fn unfreeze(
        &mut self,
        cx: Context<P, impl Sink>,
        slab: Unlisted<SlubPage>,
        left: Option<Batch>,
        end: impl FnOnce(State) -> End,
        empty: &mut EmptySlabs<SlubPage>,
    ) {
        let left = left.unwrap_or_else(|| Batch::empty(slab.get()));
        let (old, new) = self.thaw(cx, &slab, left);
        if self.is_surplus(new) {
            self.give_up(slab, empty);
        } else {
            self.add(cx, slab, new, end(old));
        }
    }

    /// Frees to a slab of this node, and moves the slab if that calls for it.
    pub(super) fn free_under_lock(
        &mut self,
        cx: Context<P, impl Sink>,
        mut batch: Batch,
        empty: &mut EmptySlabs<SlubPage>,
    ) {
        let slab = batch.slab();
        assert!(slab.node() == self.id);
        // SAFETY: anybody may push, and we hold the lock in case the slab changes list.
        let (old, new) = unsafe { slab.update(|old| self.slabs.link_before(cx, &mut batch, old)) };
        cx.note(Event::Phrase("pushed on the slab's list under the node's lock"));
        if old.is_frozen() {
            return;
        }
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
            self.give_up(slab, empty)
        } else {
            self.add(cx, slab, new, End::Back)
        }
        if is_released && is_reserve {
            cx.reserve_slab_went();
        }
    }

    /// Makes the reserve's slabs ordinary ones, now that ordinary memory can be had again.
    #[cold]
    fn adopt_reserve_slabs(&mut self, cx: Context<P, impl Sink>) {
        while let Some(slab) = self.lists.reserve.pop_front() {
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
                _ if state.inuse() == 0 => self.give_up(slab, empty),
                Some(equals) => equals.push_front(slab),
                None => self.lists.partial.push_back(slab),
            }
        }
        for equals in by_free_objects.iter_mut().rev() {
            iter::from_fn(|| equals.pop_back()).for_each(|slab| self.lists.partial.push_front(slab));
        }
    }

    pub(super) fn give_up_all(&mut self, abandoned: Abandoned, empty: &mut EmptySlabs<SlubPage>) {
        ListKind::ALL.into_iter().for_each(|kind| empty.take_all(self.list_mut(kind), abandoned));
        self.node.nr_slabs.iter().for_each(|slabs| slabs.set(0));
    }

    /// The slabs of a list.
    pub(super) fn slabs(&self, kind: ListKind) -> impl Iterator<Item = Held<'_>> {
        // SAFETY: the borrow keeps the lock held, without which nobody can freeze the slab.
        self.list(kind).iter().map(|slab| unsafe { Held::new(slab) })
    }

    /// The slab that a page heads, if it is on one of this node's lists.
    pub(super) fn find(&self, cx: Context<P, impl Sink>, page: &'static Page) -> Option<&'static SlubPage> {
        let slab: &SlubPage = (page.is_open_for(cx.owner()) && page.node() == self.id).then(|| page.view())?;
        let state = slab.state();
        (!state.is_frozen() && ListKind::of(cx, slab.is_reserve(), state).is_some()).then_some(slab)
    }

    /// Like [`find`](Self::find), for a look at the slab's free list.
    pub(super) fn hold(&self, cx: Context<P, impl Sink>, page: &'static Page) -> Option<Held<'_>> {
        // SAFETY: `find` gives a slab on one of our lists, and the borrow keeps their lock held.
        self.find(cx, page).map(|slab| unsafe { Held::new(slab) })
    }
}

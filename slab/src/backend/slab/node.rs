//! A node's slabs, and the moving of objects into and out of them.

use core::marker::PhantomData;
use core::mem;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicUsize;
use core::time::Duration;

use super::SlabCache;
use super::array::ArrayCache;
use super::geometry::Geometry;
use super::page::{FreeList, OwnFreeList, SlabPage};
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::cpu::{Abandoned, Cpu};
use crate::raw::list::{End, List, Listed, Unlisted};
use crate::raw::lock::{Guard, Lock};
use crate::raw::page::{NO_TAG, Page, View};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Room, Slot, SlotRef, Slots};
use crate::raw::topology::NodeId;

/// One node's part of a cache.
#[doc(alias("kmem_cache_node", "kmem_list3"))]
#[derive(Default)]
pub(crate) struct Node {
    list_lock: Lock<Lists>,
    /// The address of this node's alien arrays, one for each node, or 0.
    pub(super) alien: AtomicUsize,
}

/// What `list_lock` guards.
///
/// Invariant: each of the cache's slabs on this node is on the list that its `active` calls for,
/// or else came out of the reserve and is on `reserve`. No other slab is on any.
#[derive(Default)]
pub(super) struct Lists {
    slabs_partial: List<SlabPage>,
    slabs_full: List<SlabPage>,
    slabs_free: List<SlabPage>,
    /// Those with a free object come first. Their objects never enter an array.
    reserve: List<SlabPage>,
    /// How many objects are free in the slabs of the first three lists.
    free_objects: usize,
    /// Empty slabs are released while `free_objects` is above this.
    pub(super) free_limit: usize,
    pub(super) colour_next: usize,
    pub(super) shared: ArrayCache,
    pub(super) next_reap: Duration,
    /// Whether an allocation has looked at `slabs_free` since the reaper last came by.
    pub(super) free_touched: bool,
}

/// One of a node's lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ListKind {
    Full,
    Partial,
    Free,
    Reserve,
}

impl ListKind {
    pub(super) const ALL: [Self; 4] = [Self::Full, Self::Partial, Self::Free, Self::Reserve];

    /// The list for an ordinary slab that has `active` of its `num` objects out.
    #[inline(always)]
    pub(super) fn of(active: usize, num: usize) -> Self {
        match active {
            0 => Self::Free,
            _ if active == num => Self::Full,
            _ => Self::Partial,
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["full", "partial", "free", "reserve"][self as usize]
    }
}

impl Lists {
    pub(super) fn list(&self, kind: ListKind) -> &List<SlabPage> {
        [&self.slabs_full, &self.slabs_partial, &self.slabs_free, &self.reserve][kind as usize]
    }

    #[inline(always)]
    fn list_mut(&mut self, kind: ListKind) -> &mut List<SlabPage> {
        match kind {
            ListKind::Full => &mut self.slabs_full,
            ListKind::Partial => &mut self.slabs_partial,
            ListKind::Free => &mut self.slabs_free,
            ListKind::Reserve => &mut self.reserve,
        }
    }

    pub(super) fn free_objects(&self) -> usize {
        self.free_objects
    }
}

/// A node whose lock is held.
pub(super) struct LockedNode<'a, P> {
    lists: Guard<'a, Lists>,
    id: NodeId,
    geometry: &'a Geometry,
    _platform: PhantomData<P>,
}

impl<P: Platform> SlabCache<P> {
    #[inline]
    pub(super) fn lock<'a>(&'a self, cx: Context<P>, cpu: Cpu<'a, P>, id: NodeId) -> LockedNode<'a, P> {
        let lists = self.nodes.of(id).list_lock.lock_counted(cpu, cx.lock_counter());
        LockedNode { lists, id, geometry: &self.geometry, _platform: PhantomData }
    }
}

impl<P> Deref for LockedNode<'_, P> {
    type Target = Lists;

    #[inline]
    fn deref(&self) -> &Lists {
        &self.lists
    }
}

impl<P> DerefMut for LockedNode<'_, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Lists {
        &mut self.lists
    }
}

/// Taking objects out.
impl<P: Platform> LockedNode<'_, P> {
    /// Fills the room from partial slabs and then from free ones, as far as they go.
    #[inline(always)]
    pub(super) fn take_from_lists(&mut self, cx: Context<P>, room: &mut Room) {
        let free_before = self.free_objects;
        while room.left() > 0 {
            let Some(slab) = self.unlink_first_slab(cx) else { break };
            self.take_and_relist(cx, slab, room);
        }
        if free_before > 0 {
            cx.node_lost(self.geometry, free_before - self.free_objects);
        }
        cx.note(match room.filled() {
            0 => Event::Phrase("no partial slab"),
            count => Event::FromSlabs { count },
        });
    }

    /// Takes the first partial slab off its list, or else the first free one.
    #[doc(alias = "get_first_slab")]
    #[inline(always)]
    fn unlink_first_slab(&mut self, cx: Context<P>) -> Option<Unlisted<SlabPage>> {
        if let Some(slab) = self.slabs_partial.pop_front() {
            cx.note(Event::Phrase("used a partial slab"));
            return Some(slab);
        }
        self.free_touched = true;
        self.slabs_free.pop_front().inspect(|_| cx.note(Event::Phrase("used a free slab")))
    }

    /// Makes a new slab the node's, and fills the room from it. The reserve's slabs become ordinary
    /// too, since an ordinary one could be had.
    #[doc(alias = "cache_grow_end")]
    #[inline(always)]
    pub(super) fn take_from_new_slab(&mut self, cx: Context<P>, slab: Unlisted<SlabPage>, room: &mut Room) {
        if cx.has(Hooks::RESERVE_OR_CHARGED) {
            self.adopt_reserve_slabs(cx);
        }
        slab.open(NO_TAG);
        let free_before = self.free_objects;
        self.free_objects += self.geometry.num;
        self.take_and_relist(cx, slab, room);
        cx.node_gained(self.geometry, self.free_objects - free_before);
        if room.filled() > 0 {
            cx.note(Event::FromSlabs { count: room.filled() });
        }
    }

    /// Takes objects from an ordinary slab, and puts it on the right list.
    #[inline(always)]
    fn take_and_relist(&mut self, cx: Context<P>, slab: Unlisted<SlabPage>, room: &mut Room) {
        self.free_objects -= self.take_from_slab(cx, &slab, room);
        match ListKind::of(slab.active(), self.geometry.num) {
            ListKind::Free => self.slabs_free.push_back(slab),
            kind => self.list_mut(kind).push_front(slab),
        }
    }

    #[inline]
    fn free_list<'s>(&'s self, slab: &'s Unlisted<SlabPage>) -> OwnFreeList<'s, P> {
        OwnFreeList::of(slab, self.geometry)
    }

    /// Returns how many free objects the slab has lost. A damaged one gives none, and loses all.
    #[inline(always)]
    fn take_from_slab(&self, cx: Context<P>, slab: &Unlisted<SlabPage>, room: &mut Room) -> usize {
        let freelist = self.free_list(slab);
        if cx.has(Hooks::CHECKED | Hooks::HARDEN) && !freelist.is_sound() {
            cx.damaged_list(slab.freelist());
            return freelist.abandon();
        }
        freelist.take(room)
    }

    /// Advances the node to its next colour, and returns that.
    #[inline]
    pub(super) fn next_colour(&mut self) -> usize {
        self.colour_next = if self.colour_next + 1 < self.geometry.colour { self.colour_next + 1 } else { 0 };
        self.colour_next
    }
}

/// Putting objects back.
impl<P: Platform> LockedNode<'_, P> {
    /// Takes a slot's slab off its list, if it is this node's, and is the reserve's or not as `reserve` says.
    #[inline(always)]
    fn unlink_slab_of(&mut self, cx: Context<P>, slot: SlotRef, reserve: bool) -> Option<Unlisted<SlabPage>> {
        let (slab, _) = cx.slab_of::<SlabPage>(slot);
        if slab.node() != self.id || slab.is_reserve() != reserve {
            return None;
        }
        let kind = if reserve { ListKind::Reserve } else { ListKind::of(slab.active(), self.geometry.num) };
        // SAFETY: the slot is this cache's, so by the invariant its slab is on that list.
        Some(unsafe { self.list_mut(kind).remove(slab) })
    }

    /// Returns objects to this node's ordinary slabs. Empty slabs beyond `free_limit` go to `empty`.
    #[doc(alias = "free_block")]
    #[inline(always)]
    pub(super) fn put_back(&mut self, cx: Context<P>, mut slots: Slots, empty: &mut EmptySlabs<SlabPage>) {
        let count = slots.len();
        while let Some(slot) = slots.peek() {
            let slab = self.unlink_slab_of(cx, slot, false).expect("an array has only its home's ordinary objects");
            let put = self.free_list(&slab).put(&mut slots);
            if put == 0 {
                // The slab was empty already, so the object has been freed twice.
                _ = slots.next();
            }
            self.free_objects += put;
            if slab.active() == 0 { self.slabs_free.push_front(slab) } else { self.slabs_partial.push_back(slab) }
        }
        while self.free_objects > self.free_limit && self.give_up_a_free_slab(empty) {}
        if count > 0 {
            cx.node_gained(self.geometry, count);
            cx.note(Event::ToSlabs { count, free_slabs: self.slabs_free.len() });
        }
    }

    /// Returns up to `most` of an array's oldest objects to their slabs.
    #[inline(always)]
    pub(super) fn drain(&mut self, cx: Context<P>, array: &ArrayCache, most: usize, empty: &mut EmptySlabs<SlabPage>) {
        array.take_oldest(
            most,
            #[inline(always)]
            |slots| self.put_back(cx, slots, empty),
        );
    }

    /// Returns up to `most` of the shared array's oldest objects to their slabs.
    pub(super) fn drain_shared(&mut self, cx: Context<P>, most: usize, empty: &mut EmptySlabs<SlabPage>) {
        let shared = mem::take(&mut self.shared);
        self.drain(cx, &shared, most, empty);
        self.shared = shared;
    }

    /// Moves the coldest empty slab to `empty`, and returns whether there was one.
    #[inline]
    pub(super) fn give_up_a_free_slab(&mut self, empty: &mut EmptySlabs<SlabPage>) -> bool {
        let Some(slab) = self.slabs_free.pop_back() else { return false };
        self.free_objects -= self.geometry.num;
        empty.push(slab);
        true
    }

    pub(super) fn give_up_all(&mut self, abandoned: Abandoned, empty: &mut EmptySlabs<SlabPage>) {
        self.free_objects = 0;
        ListKind::ALL.into_iter().for_each(|kind| empty.take_all(self.list_mut(kind), abandoned));
    }
}

/// The slabs that came out of the reserve: pages that are kept for requests which cannot wait.
impl<P: Platform> LockedNode<'_, P> {
    pub(super) fn add_reserve_slab(&mut self, cx: Context<P>, slab: Unlisted<SlabPage>) {
        slab.open(NO_TAG);
        cx.reserve_slab_came();
        cx.node_gained(self.geometry, self.geometry.num);
        self.reserve.push_front(slab);
    }

    #[cold]
    pub(super) fn take_reserved(&mut self, cx: Context<P>) -> Option<Slot> {
        let slab = self.reserve.pop_front()?;
        let slot = Room::for_one(|room| cx.node_lost(self.geometry, self.take_from_slab(cx, &slab, room)));
        cx.note(Event::FromSlabs { count: slot.is_some().into() });
        let end = if slab.active() == self.geometry.num { End::Back } else { End::Front };
        self.reserve.push(end, slab);
        slot
    }

    /// Puts an object straight back into its slab, unless that is not, or no longer, one of these.
    #[cold]
    pub(super) fn put_reserved(
        &mut self,
        cx: Context<P>,
        slot: Slot,
        empty: &mut EmptySlabs<SlabPage>,
    ) -> Result<(), Slot> {
        let Some(slab) = self.unlink_slab_of(cx, slot.borrow(), true) else { return Err(slot) };
        Slots::of_one(slot, |mut slots| self.free_list(&slab).put(&mut slots));
        cx.node_gained(self.geometry, 1);
        cx.note(Event::ToSlabs { count: 1, free_slabs: 0 });
        if slab.active() == 0 {
            cx.reserve_slab_went();
            empty.push(slab);
        } else {
            self.reserve.push_front(slab);
        }
        Ok(())
    }

    /// Makes them ordinary ones, now that ordinary memory can be had again.
    #[cold]
    fn adopt_reserve_slabs(&mut self, cx: Context<P>) {
        let num = self.geometry.num;
        while let Some(slab) = self.reserve.pop_front() {
            slab.leave_reserve();
            self.free_objects += num - slab.active();
            self.list_mut(ListKind::of(slab.active(), num)).push_back(slab);
            cx.reserve_slab_went();
        }
    }
}

/// Looking at the slabs.
impl<P: Platform> LockedNode<'_, P> {
    /// The free list of a slab that is on one of this node's lists.
    pub(super) fn free_list_of<'s>(&'s self, slab: Listed<'s, SlabPage>) -> FreeList<'s, P> {
        FreeList::of(slab.held(), self.geometry)
    }

    /// The slab that a page heads, if it is on one of this node's lists.
    pub(super) fn find(&self, cx: Context<P>, page: &'static Page) -> Option<Listed<'_, SlabPage>> {
        // SAFETY: a slab is opened as it joins these lists and closed as it leaves, under the lock that we hold.
        (page.is_open_for(cx.owner()) && page.node() == self.id).then(|| unsafe { Listed::claim(page.view()) })
    }
}

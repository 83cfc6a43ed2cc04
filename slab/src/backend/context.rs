//! What a back end is lent with each call: the machine, pages, kmalloc, and the hooks that are set.
//! It is a back end's only way up.

use core::alloc::Layout;
use core::hint::cold_path;
use core::mem::{self, MaybeUninit};
use core::ops::Deref;
use core::slice;
use core::sync::atomic::AtomicUsize;

use scopeguard::ScopeGuard;

use super::counters::Counters;
use super::hooks::{HookWord, Hooks};
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::step::Event;
use crate::api::unwind::for_each_despite_panic;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::lock::LockCounter;
use crate::raw::machine::Machine;
use crate::raw::memory::at;
use crate::raw::own_block::OwnBlock;
use crate::raw::page::{OwnerId, View};
use crate::raw::pages::{PageKind, Source};
use crate::raw::slab::{EmptySlab, NewSlab, SlabLayout};
use crate::raw::slot::{OwnRow, SlotRow};

/// What the front end does for those beneath it.
pub(crate) trait FrontEnd<P>: Sync {
    fn machine(&self) -> &Machine<P>;

    /// kmalloc, for the heap's own structures.
    fn alloc_own(&self, layout: Layout, flags: AllocFlags, node: Option<usize>) -> Result<OwnBlock, AllocError>;
    fn free_own(&self, block: OwnBlock);

    /// Asks the cache whose [owner](Context::owner) is at an address, if there still is one, to [give up
    /// what it can spare](super::contract::Upkeep::give_up_spare) towards so many pages.
    fn ask_cache_for_pages(&self, cache: usize, pages: usize);

    /// Asks every cache for all of that.
    fn memory_is_short(&self);

    /// Paints the guards of a checked cache's new slots, whose objects have `room` bytes.
    fn paint_guards(&self, cx: Context<P>, slots: &mut OwnRow, room: usize);

    /// Looks at those guards one last time, with no lock held, before their slab is released.
    fn check_guards(&self, cx: Context<P>, slots: &mut OwnRow);
}

/// The part of a cache's descriptor that a back end can see. The cache's pages name it as their owner.
#[repr(C)]
pub(crate) struct Owner<P: 'static> {
    pub(crate) hooks: HookWord,
    /// At the same offset in every kind of cache, so that one of another heap can be told.
    pub(crate) machine: &'static Machine<P>,
    pub(crate) heap: &'static dyn FrontEnd<P>,
    /// Whether slabs come from the DMA zone.
    pub(crate) dma: bool,
    /// Whether they are asked for as reclaimable pages.
    pub(crate) reclaimable: bool,
    /// How far into its slot an object starts.
    pub(crate) obj_offset: usize,
    /// Merging raises it.
    pub(crate) object_size: AtomicUsize,
    pub(crate) ctor: Option<fn(&mut [MaybeUninit<u8>])>,
    pub(crate) dtor: Option<unsafe fn(*mut u8)>,
    pub(crate) counters: Option<&'static Counters<P>>,
    /// Where a free list was found damaged under a lock, until the front end has reported that.
    pub(crate) damaged_list: AtomicUsize,
}

/// One call's view of its cache.
///
/// On the quiet path `hooks` is the constant "none". Wherever that path is inlined, every
/// [`has`](Self::has) is then false and every [`note`](Self::note) is nothing, at no cost.
///
/// It dereferences to the [`Machine`], which is where `cx.masked(…)` and `cx.local_node()` are. Only what must
/// keep that, or pass it on, asks for [`machine`](Self::machine).
///
/// Invariant: `owner` starts the descriptor of the cache that this is lent to.
pub(crate) struct Context<'a, P: 'static> {
    owner: &'a Owner<P>,
    /// Those that were set when the call began.
    hooks: Hooks,
}

impl<P> Clone for Context<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Context<'_, P> {}

impl<P> Deref for Context<'_, P> {
    type Target = Machine<P>;

    #[inline(always)]
    fn deref(&self) -> &Machine<P> {
        self.owner.machine
    }
}

/// The hooks, and telling of steps.
impl<P: Platform> Context<'_, P> {
    /// Whether any of these hooks is set.
    #[inline(always)]
    pub(crate) fn has(self, hooks: Hooks) -> bool {
        self.hooks.intersects(hooks.on::<P>())
    }

    /// Tells the statistics and the observer of a step, if either is listening.
    #[inline(always)]
    pub(crate) fn note(self, event: Event) {
        if self.has(Hooks::LISTENERS) {
            cold_path();
            self.count_and_tell(event);
        }
    }

    #[inline(never)]
    fn count_and_tell(self, event: Event) {
        if let Some(counters) = self.counters() {
            counters.record(event);
        }
        if self.has(Hooks::STEPS) {
            self.tell(event);
        }
    }

    /// Tells that an allocation was served by the CPU's own stock, which is called `stock`.
    #[inline(always)]
    pub(crate) fn alloc_hit(self, cpu: Cpu<P>, stock: &'static str) {
        if let Some(counters) = self.counters() {
            counters.alloc_hit(cpu);
        }
        if self.has(Hooks::STEPS) {
            self.tell(Event::AllocHit { cpu: cpu.id(), stock });
        }
    }

    /// Tells that a free went into it.
    #[inline(always)]
    pub(crate) fn free_hit(self, cpu: Cpu<P>, stock: &'static str) {
        if let Some(counters) = self.counters() {
            counters.free_hit(cpu);
        }
        if self.has(Hooks::STEPS) {
            self.tell(Event::FreeHit { cpu: cpu.id(), stock });
        }
    }

    /// The cache's counters, if this call is counted.
    #[inline(always)]
    pub(crate) fn counters(self) -> Option<&'static Counters<P>> {
        // SAFETY: a cache has that hook only if its heap keeps statistics, and then it has counters.
        self.has(Hooks::STATISTICS).then(|| unsafe { self.owner.counters.unwrap_unchecked() })
    }

    /// What counts the uses of the locks that the cache's CPUs share, if this call is counted.
    #[inline(always)]
    pub(crate) fn lock_counter(self) -> Option<&'static LockCounter> {
        self.counters().map(|counters| &counters.locks)
    }

    /// Tells that a free list is damaged at this address. It may be called with locks held.
    pub(crate) fn damaged_list(self, address: usize) {
        self.owner.damaged_list.set(address);
    }

    /// The same context for the many small frees of one step that has been told of as a whole.
    #[inline(always)]
    pub(crate) fn hushed(self) -> Self {
        Self { hooks: self.hooks - Hooks::LISTENERS, ..self }
    }

    /// The same context for work that is none of the cache's objects' business, and so is neither
    /// told of nor checked.
    pub(crate) fn unwatched(self) -> Self {
        Self { hooks: Hooks::empty(), ..self }
    }

    /// The same context for a call that may itself make the cache's first reserve slab.
    pub(crate) fn with_reserve_slabs(self) -> Self {
        Self { hooks: self.hooks | Hooks::RESERVE_OR_CHARGED, ..self }
    }

    /// From now on every free has to look whether its slab is the reserve's.
    pub(crate) fn reserve_slab_came(self) {
        self.owner.hooks.add_reserve_or_charged();
    }

    pub(crate) fn reserve_slab_went(self) {
        self.owner.hooks.remove_reserve_or_charged();
    }
}

/// The cache, and its slabs' lives.
impl<'a, P: Platform> Context<'a, P> {
    /// # Safety
    /// The invariant holds, and `hooks` has all of the cache's that concern what the call will do.
    #[inline(always)]
    pub(crate) unsafe fn new(owner: &'a Owner<P>, hooks: Hooks) -> Self {
        Self { owner, hooks }
    }

    #[inline(always)]
    pub(crate) fn machine(self) -> &'static Machine<P> {
        self.owner.machine
    }

    pub(crate) fn heap(self) -> &'static dyn FrontEnd<P> {
        self.owner.heap
    }

    /// What this cache's pages have for an owner.
    #[inline(always)]
    pub(crate) fn owner(self) -> OwnerId {
        // SAFETY: by the invariant it is a cache's `Owner`, and a cache outlives its slabs.
        unsafe { OwnerId::of(self.owner) }
    }

    #[inline(always)]
    pub(crate) fn object_size(self) -> usize {
        self.owner.object_size.get()
    }

    #[inline(always)]
    pub(crate) fn has_destructor(self) -> bool {
        self.owner.dtor.is_some()
    }

    /// Takes pages for a slab of this cache.
    #[inline(always)]
    pub(crate) fn new_slab<V: View>(self, order: u8, source: Source) -> Option<NewSlab<'static, P, V>> {
        self.new_slab_for(self.owner(), order, source)
    }

    /// Takes pages from this cache's zone for a slab of any cache.
    #[inline(always)]
    pub(crate) fn new_slab_for<V: View>(
        self,
        owner: OwnerId,
        order: u8,
        source: Source,
    ) -> Option<NewSlab<'static, P, V>> {
        // Another cache's slab may come to hold objects of any kind.
        let kind = PageKind { dma: self.owner.dma, reclaimable: self.owner.reclaimable && owner == self.owner() };
        let slab = NewSlab::take(self.machine(), owner, order, kind, source);
        if slab.is_none() {
            self.note(Event::NoPages { order, node: source.node.number() });
        }
        slab
    }

    /// Counts so many free objects as being in a node's slabs, where they are not [live](crate::HighWater::live).
    /// All of a slab's must be by the time that it is [released](Self::release).
    #[inline(always)]
    pub(crate) fn node_gained(self, layout: &impl SlabLayout, objects: usize) {
        if keeps::<P>(Extras::DEBUGGING) {
            self.gauge.add_idle(objects * layout.slot_size());
        }
    }

    /// Counts so many of those as having gone to a CPU, or to a caller.
    #[inline(always)]
    pub(crate) fn node_lost(self, layout: &impl SlabLayout, objects: usize) {
        if keeps::<P>(Extras::DEBUGGING) {
            self.gauge.use_idle(objects * layout.slot_size());
        }
    }

    /// Runs the constructor on each slot's object. If it panics, none is left constructed.
    #[doc(alias = "cache_init_objs")]
    #[inline(always)]
    pub(crate) fn construct(self, slots: OwnRow) {
        let Some(ctor) = self.owner.ctor else { return };
        let mut so_far = Constructed { owner: self.owner, slots: SlotRow { count: 0, ..slots.row() } };
        for slot in slots.row().addresses() {
            // SAFETY: the object lies in the slot, which by the invariant of `OwnRow` is ours alone.
            ctor(unsafe { slice::from_raw_parts_mut(at(slot + self.owner.obj_offset), self.object_size()) });
            so_far.slots.count += 1;
        }
        mem::forget(so_far);
    }

    /// Undoes [`construct`](Self::construct).
    ///
    /// # Safety
    /// The slots have been constructed.
    #[inline(always)]
    pub(crate) unsafe fn destruct(self, slots: OwnRow) {
        drop(Constructed { owner: self.owner, slots: slots.row() });
    }

    /// Makes the slots of a new slab free objects, with their guards and their constructor's work.
    #[inline(always)]
    pub(crate) fn prepare(self, layout: &impl SlabLayout, slab: &mut NewSlab<P, impl View>) {
        if self.has(Hooks::CHECKED) {
            self.heap().paint_guards(self, &mut slab.slots(layout), self.object_size());
        }
        if self.owner.ctor.is_some() {
            self.construct(slab.slots(layout));
        }
    }

    /// Undoes [`prepare`](Self::prepare), which a cache with a layout does to each of its slabs, and
    /// [`new_slab`](Self::new_slab). No lock is held. The pages go back even if a destructor panics.
    #[inline(always)]
    pub(crate) fn release(self, layout: &impl SlabLayout, slab: EmptySlab<impl View>) {
        let mut slab = scopeguard::guard(slab, |slab| self.give_back(layout, slab));
        if self.has(Hooks::CHECKED) {
            self.heap().check_guards(self, &mut slab.slots(layout));
        }
        if self.has_destructor() {
            drop(Constructed { owner: self.owner, slots: slab.slots(layout).row() });
        }
        self.give_back(layout, ScopeGuard::into_inner(slab));
    }

    #[inline(always)]
    fn give_back(self, layout: &impl SlabLayout, slab: EmptySlab<impl View>) {
        let objects = layout.slots_in(slab.order());
        slab.give_back(self.machine());
        if keeps::<P>(Extras::DEBUGGING) {
            self.gauge.remove_idle(objects * layout.slot_size());
        }
        self.note(Event::Released);
    }
}

/// Objects whose destructor runs when this is dropped.
///
/// Invariant: the owner's constructor has made them, and nobody else has their slots.
struct Constructed<'a, P: 'static> {
    owner: &'a Owner<P>,
    slots: SlotRow,
}

impl<P> Drop for Constructed<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(dtor) = self.owner.dtor {
            // SAFETY: a cache's destructor asks for an object that its constructor has made, as the invariant says.
            for_each_despite_panic(self.slots.addresses(), |slot| unsafe { dtor(at(slot + self.owner.obj_offset)) });
        }
    }
}

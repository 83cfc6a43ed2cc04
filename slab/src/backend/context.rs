//! What a back end is lent: pages, the machine's shape, memory for its own arrays, and a sink for
//! events and checks. It is a back end's only way up.

use core::alloc::Layout;
use core::mem::{self, MaybeUninit};
use core::slice;
use core::sync::atomic::AtomicUsize;

use super::hooks::{HookWord, Hooks};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::machine::Machine;
use crate::raw::memory::{address_of, at};
use crate::raw::own_block::OwnBlock;
use crate::raw::page::{OwnerId, View};
use crate::raw::pages::Source;
use crate::raw::per_cpu::{CpuState, PerCpu};
use crate::raw::slab::{EmptySlab, NewSlab, SlabLayout};
use crate::raw::slot::{OwnRow, SlotRow};

/// Watches a back end at work. Each path is written once, and built once for each kind of sink.
pub(crate) trait Sink: Copy + Send + Sync {
    /// Whether any of these hooks is set.
    fn has(self, hooks: Hooks) -> bool;

    /// Tells of a step.
    #[inline(always)]
    fn note(self, _event: Event) {}

    /// Tells of a step that the calling CPU took in its own stock, which is cheaper to count.
    #[inline(always)]
    fn note_on<P: 'static>(self, _cpu: Cpu<P>, event: Event) {
        self.note(event);
    }

    /// Tells that a free list is damaged at this address. It may be called with locks held.
    fn damaged_list(self, _address: usize) {}

    /// Shows new slots, whose objects have `room` bytes.
    #[inline(always)]
    fn made(self, _slots: &mut OwnRow, _room: usize) {}

    /// Shows the slots of a slab that is about to be released, with no lock held.
    #[inline(always)]
    fn releasing(self, _slots: &mut OwnRow) {}
}

/// The sink of a cache that has no hook set. All that is said to it, or asked of it, compiles to
/// nothing.
#[derive(Clone, Copy)]
pub(crate) struct Quiet;

impl Sink for Quiet {
    #[inline(always)]
    fn has(self, _: Hooks) -> bool {
        false
    }
}

/// Has another sink's hooks, but tells of no step.
#[derive(Clone, Copy)]
pub(crate) struct Hushed<S>(S);

impl<S: Sink> Sink for Hushed<S> {
    #[inline(always)]
    fn has(self, hooks: Hooks) -> bool {
        self.0.has(hooks)
    }
}

/// kmalloc, for a back end's own structures.
pub(crate) trait OwnMemory: Sync {
    fn alloc_own(&self, layout: Layout, flags: AllocFlags, node: Option<usize>) -> Result<OwnBlock, AllocError>;
    fn free_own(&self, block: OwnBlock);
    /// Calls all hoards in, if taking so many more pages would otherwise raise the heap's peak.
    fn make_room(&self, pages: usize);
}

/// The part of a cache's descriptor that a context is made from. The cache's pages name it.
#[repr(C)]
pub(crate) struct Owner<P: 'static> {
    pub(crate) hooks: HookWord,
    /// At the same offset in every kind of cache, so that one of another heap can be told.
    pub(crate) machine: &'static Machine<P>,
    pub(crate) kmalloc: &'static dyn OwnMemory,
    /// Whether slabs come from the DMA zone.
    pub(crate) dma: bool,
    /// How far into its slot an object starts.
    pub(crate) obj_offset: usize,
    /// Merging raises it.
    pub(crate) object_size: AtomicUsize,
    pub(crate) ctor: Option<fn(&mut [MaybeUninit<u8>])>,
    pub(crate) dtor: Option<unsafe fn(*mut u8)>,
}

/// Invariant: `owner` is part of the descriptor of the cache that this is lent to.
pub(crate) struct Context<'a, P: 'static, S> {
    owner: &'a Owner<P>,
    sink: S,
}

impl<P, S: Copy> Clone for Context<'_, P, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P, S: Copy> Copy for Context<'_, P, S> {}

impl<'a, P: Platform, S: Sink> Context<'a, P, S> {
    /// # Safety
    /// The invariant holds, and the sink does not deny a hook that the cache always has.
    #[inline(always)]
    pub(crate) unsafe fn new(owner: &'a Owner<P>, sink: S) -> Self {
        Self { owner, sink }
    }

    #[inline(always)]
    pub(crate) fn machine(self) -> &'static Machine<P> {
        self.owner.machine
    }

    /// What this cache's pages have for an owner.
    #[inline(always)]
    pub(crate) fn owner(self) -> OwnerId {
        // SAFETY: by the invariant it is a cache's `Owner`, and a cache outlives its slabs.
        unsafe { OwnerId::of(self.owner) }
    }

    /// The same context for work that is none of the cache's objects' business, and so is neither
    /// told of nor checked.
    pub(crate) fn unwatched(self) -> Context<'a, P, Quiet> {
        Context { owner: self.owner, sink: Quiet }
    }

    /// The same context for the many small frees of one step that has been told of as a whole.
    #[inline(always)]
    pub(crate) fn hushed(self) -> Context<'a, P, Hushed<S>> {
        Context { owner: self.owner, sink: Hushed(self.sink) }
    }

    #[inline(always)]
    pub(crate) fn object_size(self) -> usize {
        self.owner.object_size.get()
    }

    #[inline(always)]
    pub(crate) fn has_destructor(self) -> bool {
        self.owner.dtor.is_some()
    }

    pub(crate) fn kmalloc(self) -> &'static dyn OwnMemory {
        self.owner.kmalloc
    }

    #[inline(always)]
    pub(crate) fn masked<T>(self, f: impl FnOnce(Cpu<P>) -> T) -> T {
        self.machine().masked(f)
    }

    /// The calling CPU's [own value](PerCpu::of), for a fast path: this saves it an instruction.
    #[inline(always)]
    pub(crate) fn own<'m, T: CpuState>(self, values: &'m PerCpu<P, T>, cpu: Cpu<'m, P>) -> &'m T {
        values.reckoned_from(address_of(self.owner), cpu)
    }

    #[inline(always)]
    pub(crate) fn sink(self) -> S {
        self.sink
    }

    #[inline(always)]
    pub(crate) fn has(self, hooks: Hooks) -> bool {
        self.sink.has(hooks.on::<P>())
    }

    #[inline(always)]
    pub(crate) fn note(self, event: Event) {
        self.sink.note(event);
    }

    /// Tells that an allocation was served by the CPU's own stock, which is called `stock`.
    #[inline(always)]
    pub(crate) fn alloc_hit(self, cpu: Cpu<P>, stock: &'static str) {
        self.sink.note_on(cpu, Event::AllocHit { cpu: cpu.id(), stock });
    }

    /// Tells that a free went into it.
    #[inline(always)]
    pub(crate) fn free_hit(self, cpu: Cpu<P>, stock: &'static str) {
        self.sink.note_on(cpu, Event::FreeHit { cpu: cpu.id(), stock });
    }

    /// From now on every free has to look whether its slab is the reserve's.
    pub(crate) fn reserve_slab_came(self) {
        self.owner.hooks.add_reserve_or_charged();
    }

    pub(crate) fn reserve_slab_went(self) {
        self.owner.hooks.remove_reserve_or_charged();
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
        let slab = NewSlab::take(self.machine(), owner, order, self.owner.dma, source);
        if slab.is_none() {
            self.note(Event::NoPages { order, node: source.node.number() });
        }
        slab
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
            self.sink.made(&mut slab.slots(layout), self.object_size());
        }
        if self.owner.ctor.is_some() {
            self.construct(slab.slots(layout));
        }
    }

    /// Undoes [`prepare`](Self::prepare), which a cache with a layout does to each of its slabs, and
    /// [`new_slab`](Self::new_slab). No lock is held.
    #[inline(always)]
    pub(crate) fn release(self, layout: &impl SlabLayout, mut slab: EmptySlab<impl View>) {
        if self.has(Hooks::CHECKED) {
            self.sink.releasing(&mut slab.slots(layout));
        }
        if self.has_destructor() {
            drop(Constructed { owner: self.owner, slots: slab.slots(layout).row() });
        }
        slab.give_back(self.machine());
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
            self.slots.addresses().for_each(|slot| unsafe { dtor(at(slot + self.owner.obj_offset)) });
        }
    }
}

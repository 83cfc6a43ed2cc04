//! What is done when a main sheaf is empty, and when it is full. Either is a *trade*: a refill, or an unloading.

use super::{Cache, Hoards};
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::linked::frozen::FrozenSlab;
use crate::backend::sheaves::{MAIN, Rules};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// How many objects a CPU's first main sheaf holds. With its header it fills a kmalloc class, and so
/// does each larger one.
const FIRST_CAPACITY: usize = 12;

/// A main sheaf doubles once it has been full or empty so many times.
const TRADES_TO_GROW: u8 = 4;

/// A refill takes from no more than so many partial slabs, however few free objects each has.
const SLABS_TO_REFILL_FROM: usize = 24;

impl<P: Platform> Cache<P> {
    /// The node's partial slabs, else the CPU's hoard, else another CPU's, else a new slab.
    #[inline(always)]
    pub(super) fn refill_and_take(&self, cx: Context<P>, home: NodeId) -> Option<Slot> {
        // A new slab gives no more than its own objects, however large the sheaf is.
        let would_help = |cpu: Cpu<P>| {
            self.cpu_sheaves.of(cpu).main.limit() < self.slabs.geometry.oo.objects || self.hoard_on(cx, home).is_some()
        };
        let found = self.trade(
            cx,
            would_help,
            #[inline(always)]
            |cpu| {
                if let Some(slot) = self.take_from_main(cx, cpu) {
                    return Some(slot);
                }
                cx.note(Event::AllocMiss { cpu: cpu.id(), stock: MAIN });
                self.refill(cx, cpu);
                self.cpu_sheaves.of(cpu).main.pop()
            },
        );
        let Some(found) = found else {
            cx.masked(|cpu| cx.note(Event::AllocMiss { cpu: cpu.id(), stock: MAIN }));
            return None;
        };
        found.or_else(|| self.take_from_new_slab(cx, home))
    }

    /// Unloads a full main sheaf, unless the trade has enlarged it. Nothing is hoarded if the hoards are full. Nor
    /// is it if objects have a destructor, since any allocation may call a hoard in, whatever locks its caller holds.
    #[inline(always)]
    pub(super) fn make_room_and_put(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        let mut empty = EmptySlabs::new();
        let mut waiting = Some(slot);
        self.trade(
            cx,
            |_| true,
            #[inline(always)]
            |cpu| {
                let Some(Err(slot)) = waiting.take().map(|slot| self.put_in_main(cx, cpu, slot)) else { return };
                cx.note(Event::FreeMiss { cpu: cpu.id(), why: "main sheaf full" });
                if cx.has_destructor() || self.rules.ceiling.hoards_are_full(cx.machine()) {
                    self.return_oldest_of(cx, cpu, &mut empty);
                } else {
                    self.unload_main(cx, cpu, &mut empty);
                    self.join_queue(cx, cpu);
                }
                waiting = self.cpu_sheaves.of(cpu).main.push(slot).err();
            },
        );
        self.slabs.release_slabs(cx, empty);
        waiting.map_or(Ok(()), Err)
    }

    /// Runs `work` with interrupts masked, on a CPU that has a main sheaf, unless it cannot have
    /// one yet. The CPU first gets a larger one if it has often been in trades where that `would_help`.
    #[inline(always)]
    fn trade<T>(
        &self,
        cx: Context<P>,
        would_help: impl Fn(Cpu<P>) -> bool,
        mut work: impl FnMut(Cpu<P>) -> T,
    ) -> Option<T> {
        let mut may_grow = true;
        loop {
            let done = cx.masked(
                #[inline(always)]
                |cpu| {
                    let own = self.cpu_sheaves.of(cpu);
                    let capacity = own.main.limit();
                    own.extra.is_busy.set(true);
                    let may_grow = may_grow && capacity < self.sheaf_capacity.get();
                    if capacity == 0 || may_grow && would_help(cpu) && own.extra.count_trade(TRADES_TO_GROW) {
                        return Err(capacity);
                    }
                    Ok(work(cpu))
                },
            );
            match done {
                // A cache's first object comes without a sheaf, so that no call makes both a class and its sheaf's.
                Err(_) if self.slabs.pages() == 0 => return None,
                Err(capacity) if may_grow => {
                    self.grow_main(cx, (2 * capacity + 4).max(FIRST_CAPACITY).min(self.sheaf_capacity.get()));
                    may_grow = false;
                }
                done => return done.ok(),
            }
        }
    }

    /// How many objects a refill moves. It leaves room, so that the next few frees need no trade.
    #[inline]
    fn batch(&self, cpu: Cpu<P>) -> usize {
        let capacity = self.cpu_sheaves.of(cpu).main.limit();
        capacity - capacity / 4
    }

    /// Partial slabs come first, so that hoarded ones stay free for any size to have. Through another
    /// CPU's hoard, slabs that one CPU fills and another empties come round again.
    #[inline(always)]
    fn refill(&self, cx: Context<P>, cpu: Cpu<P>) {
        let own = self.cpu_sheaves.of(cpu);
        // The request may have started on a CPU of another node.
        let home = cx.home(cpu);
        if self.slabs.nodes.of(home).nr_partial() > 0 {
            let node = self.slabs.lock(cx, cpu, home);
            self.slabs.take_from_few_partial(cx, node, &own.main, self.batch(cpu), SLABS_TO_REFILL_FROM);
            return own.main.reverse();
        }
        let hoard = if own.extra.may_have_slabs.get() {
            &own.extra
        } else {
            let Some((id, hoard)) = self.hoard_on(cx, home) else { return };
            cx.note(Event::OthersHoard { cpu: id });
            hoard
        };
        self.refill_from_hoard(cx, cpu, hoard, self.batch(cpu));
    }

    /// Fills the CPU's main sheaf from a slab whose objects are all linked, to be used in the list's order.
    #[inline(never)]
    pub(super) fn refill_from_slab(&self, cx: Context<P>, cpu: Cpu<P>, slab: FrozenSlab) {
        let main = &self.cpu_sheaves.of(cpu).main;
        self.slabs.take_from_new(cx, cpu, slab, main, self.batch(cpu));
        main.reverse();
    }

    #[inline(never)]
    fn take_from_new_slab(&self, cx: Context<P>, home: NodeId) -> Option<Slot> {
        Hoards::before_growing(self, cx);
        let new = self.slabs.grow(cx, Source::on(home))?;
        cx.masked(|cpu| {
            let main = &self.cpu_sheaves.of(cpu).main;
            // Interrupts were on meanwhile, so this may be a CPU of another node, or have no room.
            if main.room() == 0 || !cx.is_home(cpu, home) {
                return self.slabs.take_one_of_new_slab(cx, cpu, new).inspect(|_| cx.note(Event::LeftSlab));
            }
            self.refill_from_slab(cx, cpu, new);
            main.pop()
        })
    }
}

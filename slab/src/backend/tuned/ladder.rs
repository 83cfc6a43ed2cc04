//! What is done when a main sheaf is empty, and when it is full.

use super::hoard::CpuHoard;
use super::{Cache, Hoards};
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::sheaves::{CpuSheaves, MAIN, Rules};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::list::End;
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// How many objects a CPU's first main sheaf holds. With its header it fills a kmalloc class, and so
/// does each larger one.
const FIRST_CAPACITY: usize = 12;

/// A main sheaf doubles once it has been full or empty so many times.
const TRADES_TO_GROW: u8 = 4;

type Own = CpuSheaves<CpuHoard>;

impl<P: Platform> Cache<P> {
    /// The CPU's hoard, else the node's partial slabs, else another CPU's hoard, else a new slab.
    #[inline(always)]
    pub(super) fn refill_and_take(&self, cx: Context<P>, home: NodeId) -> Option<Slot> {
        // A refill from slabs takes no more than a slab's worth, however large the sheaf is.
        let wants_more = |own: &Own| {
            own.extra.may_have_objects.get()
                || own.main.limit() < self.slabs.geometry.oo.objects
                || self.hoard_on(cx, home).is_some()
        };
        self.suit_main(cx, wants_more)?;
        let found = cx.masked(
            #[inline(always)]
            |cpu| {
                self.take_from_main(cx, cpu).or_else(
                    #[inline(always)]
                    || {
                        cx.note(Event::AllocMiss { cpu: cpu.id(), stock: MAIN });
                        self.refill(cx, cpu);
                        self.cpu_sheaves.of(cpu).main.pop()
                    },
                )
            },
        );
        found.or_else(|| self.take_from_new_slab(cx, home))
    }

    /// Empties a full main sheaf into the hoard. Objects that have a destructor go to their slabs
    /// instead, since a hoard may be called in by any allocation, whatever locks its caller holds.
    #[inline(always)]
    pub(super) fn make_room_and_put(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if self.suit_main(cx, |_| true).is_none() {
            return Err(slot);
        }
        let mut empty = EmptySlabs::new();
        let put = cx.masked(
            #[inline(always)]
            |cpu| {
                let Err(slot) = self.put_in_main(cx, cpu, slot) else { return Ok(()) };
                cx.note(Event::FreeMiss { cpu: cpu.id(), why: "main sheaf full" });
                if cx.has_destructor() {
                    self.flush_main(cx, cpu, &mut empty)
                } else {
                    self.hoard_main(cx, cpu)
                }
                self.cpu_sheaves.of(cpu).main.push(slot)
            },
        );
        self.slabs.release_slabs(cx, empty);
        self.rules.ceiling.after_hoarding(cx);
        put
    }

    /// How many objects a refill moves. It leaves room, so that the next few frees need no trade.
    #[inline]
    fn batch(&self, cpu: Cpu<P>) -> usize {
        let capacity = self.cpu_sheaves.of(cpu).main.limit();
        capacity - capacity / 4
    }

    #[inline(always)]
    fn refill(&self, cx: Context<P>, cpu: Cpu<P>) {
        if !self.refill_from_hoard(cx, cpu, &self.cpu_sheaves.of(cpu).extra, self.batch(cpu)) {
            self.refill_from_others(cx, cpu);
        }
    }

    /// No more than a slab's worth is taken from slabs, since nobody has yet asked for it. Through
    /// another CPU's hoard, objects that one CPU allocates and another frees come round again. Only a
    /// batch is taken, so that two CPUs which each free their own objects go on using their own.
    #[inline(never)]
    fn refill_from_others(&self, cx: Context<P>, cpu: Cpu<P>) {
        let main = &self.cpu_sheaves.of(cpu).main;
        if main.limit() == 0 {
            return;
        }
        // The request may have started on a CPU of another node.
        let home = cx.machine().home(cpu);
        if self.slabs.nodes.of(home).nr_partial() > 0 {
            let most = self.batch(cpu).min(self.slabs.geometry.oo.objects);
            self.slabs.take_from_partial(cx, self.slabs.lock(cx, cpu, home), main, most, End::Front);
        } else if let Some((id, hoard)) = self.hoard_on(cx, home) {
            cx.note(Event::OthersHoard { cpu: id });
            self.refill_from_hoard(cx, cpu, hoard, self.batch(cpu));
        }
    }

    #[inline(never)]
    fn take_from_new_slab(&self, cx: Context<P>, home: NodeId) -> Option<Slot> {
        Hoards::before_growing(self, cx);
        let new = self.slabs.grow(cx, Source::on(home))?;
        cx.masked(|cpu| {
            let main = &self.cpu_sheaves.of(cpu).main;
            // Interrupts were on meanwhile, so this may be a CPU of another node, or have no room.
            if main.room() == 0 || !cx.machine().is_home(cpu, home) {
                return self.slabs.take_one_of_new_slab(cx, cpu, new).inspect(|_| cx.note(Event::LeftSlab));
            }
            self.slabs.take_from_new(cx, cpu, new, main, self.batch(cpu));
            main.pop()
        })
    }

    /// Gives the CPU its first main sheaf, or a larger one if it has often been in trades where one
    /// `would_help`. It fails if the CPU is left without any.
    #[inline(always)]
    fn suit_main(&self, cx: Context<P>, would_help: impl FnOnce(&Own) -> bool) -> Option<()> {
        let (capacity, is_due) = cx.masked(|cpu| {
            let own = self.cpu_sheaves.of(cpu);
            let trades = own.extra.trades.get() + u8::from(would_help(own));
            own.extra.trades.set(trades % TRADES_TO_GROW);
            own.extra.is_busy.set(true);
            (own.main.limit(), trades == TRADES_TO_GROW)
        });
        if capacity == 0 || is_due && capacity < self.sheaf_capacity.get() {
            let doubled = (2 * capacity + 4).max(FIRST_CAPACITY);
            let has_grown = self.grow_main(cx, doubled.min(self.sheaf_capacity.get()));
            return (has_grown || capacity > 0).then_some(());
        }
        Some(())
    }
}

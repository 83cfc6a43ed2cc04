//! The objects that a CPU has freed beyond what its main sheaf holds, and how they come back.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use super::Cache;
use crate::api::platform::Platform;
use crate::api::step::{Event, Stock};
use crate::backend::context::Context;
use crate::backend::linked::chain::Chain;
use crate::backend::linked::page::SlubPage;
use crate::backend::sheaves::{Leftovers, MAIN};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::lock::{Guard, Lock};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Room;
use crate::raw::topology::NodeId;

/// A CPU's hoard. Only that CPU adds to it, but any may take from it.
#[derive(Default)]
pub(crate) struct CpuHoard {
    chain: Lock<Chain>,
    /// The fewest objects that it has had since the reaper last came by. It changes under the lock.
    unneeded: AtomicU32,
    /// False if the hoard is empty, so that others can pass it by without its lock.
    pub(super) may_have_objects: AtomicBool,
    /// How often the main sheaf has been full or empty since it last grew.
    pub(super) trades: AtomicU8,
    /// Whether it has been since the reaper last came by.
    pub(super) is_busy: AtomicBool,
}

impl CpuHoard {
    #[inline]
    pub(super) fn lock<'a, P: Platform>(&'a self, cpu: Cpu<'a, P>) -> Guard<'a, Chain> {
        self.chain.lock(cpu)
    }
}

impl<P: Platform> Cache<P> {
    /// Changes a hoard's chain, and keeps the records that go with it.
    #[inline(always)]
    fn change_hoard<T>(&self, cx: Context<P>, cpu: Cpu<P>, hoard: &CpuHoard, f: impl FnOnce(&mut Chain) -> T) -> T {
        let mut chain = hoard.lock(cpu);
        let before = chain.len();
        let result = f(&mut chain);
        hoard.unneeded.set(chain.len().min(hoard.unneeded.get() as usize) as u32);
        hoard.may_have_objects.set(chain.len() > 0);
        let gained = chain.len().wrapping_sub(before).wrapping_mul(self.slabs.geometry.size);
        self.rules.ceiling.count_hoarded(cx.machine(), gained);
        result
    }

    /// Every CPU's hoard.
    pub(super) fn hoards(&self, cx: Context<P>) -> impl Iterator<Item = &CpuHoard> {
        self.cpu_sheaves.shared_parts(cx.machine())
    }

    /// Moves all objects in the CPU's main sheaf to its hoard.
    #[inline(always)]
    pub(super) fn hoard_main(&self, cx: Context<P>, cpu: Cpu<P>) {
        let own = self.cpu_sheaves.of(cpu);
        cx.note(Event::ToHoard { count: own.main.avail() });
        self.change_hoard(
            cx,
            cpu,
            &own.extra,
            #[inline(always)]
            |chain| {
                own.main.take_oldest(
                    usize::MAX,
                    #[inline(always)]
                    |slots| self.slabs.add_to_chain(cx, chain, slots),
                );
            },
        );
    }

    /// Moves up to `most` objects from a hoard to the CPU's main sheaf, and returns whether it had any.
    #[inline(always)]
    pub(super) fn refill_from_hoard(&self, cx: Context<P>, cpu: Cpu<P>, hoard: &CpuHoard, most: usize) -> bool {
        if !hoard.may_have_objects.get() {
            return false;
        }
        let count = self.change_hoard(
            cx,
            cpu,
            hoard,
            #[inline(always)]
            |chain| {
                self.cpu_sheaves.of(cpu).main.fill(
                    most,
                    #[inline(always)]
                    |room| self.slabs.take_from_chain(cx, chain, room),
                )
            },
        );
        cx.note(Event::FromHoard { count });
        count > 0
    }

    /// A CPU on that node whose hoard seems to have objects, and that hoard.
    #[inline(always)]
    pub(super) fn hoard_on(&self, cx: Context<P>, node: NodeId) -> Option<(usize, &CpuHoard)> {
        self.hoards(cx)
            .enumerate()
            .find(|&(id, hoard)| hoard.may_have_objects.get() && cx.machine().home_of(id) == node)
    }

    /// Returns up to `most` objects from the hoard of CPU `id` to their slabs. Interrupts are masked
    /// for only a handful at a time. The slabs that it empties are released before the next, since
    /// until then no other request can get at their memory.
    pub(super) fn give_up_hoarded(&self, cx: Context<P>, id: usize, hoard: &CpuHoard, most: usize) {
        if most == 0 || !hoard.may_have_objects.get() {
            return;
        }
        cx.note(Event::Emptying(Stock::Cpu(id, if most == usize::MAX { "hoard" } else { "hoard's unneeded part" })));
        // Its CPU may go on adding to it meanwhile.
        let mut wanted = cx.masked(|cpu| hoard.lock(cpu).len()).min(most);
        while wanted > 0 {
            let mut empty = EmptySlabs::new();
            let count @ 1.. = cx.masked(|cpu| self.give_up_handful(cx, cpu, hoard, wanted, &mut empty)) else { return };
            cx.note(Event::ToSlabs { count, free_slabs: 0 });
            self.slabs.release_slabs(cx, empty);
            wanted -= count;
        }
    }

    fn give_up_handful(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        hoard: &CpuHoard,
        most: usize,
        empty: &mut EmptySlabs<SlubPage>,
    ) -> usize {
        self.change_hoard(cx, cpu, hoard, |chain| {
            let take = |room: &mut Room| self.slabs.take_from_chain(cx, chain, room);
            Room::for_handful(most, take, |slots| self.slabs.give_back(cx, cpu, slots, empty))
        })
    }

    /// Releases the empty slabs that `min_partial` has kept.
    pub(super) fn release_kept_slabs(&self, cx: Context<P>) {
        if self.slabs.min_partial.get() > 0 {
            self.slabs.trim(cx, EmptySlabs::new());
        }
    }

    /// The reaper's work: gives up what the calling CPU has not needed since the last round.
    pub(super) fn give_up_unneeded(&self, cx: Context<P>, left: &mut Leftovers) {
        let (id, unneeded) = cx.masked(|cpu| {
            let own = self.cpu_sheaves.of(cpu);
            if own.extra.is_busy.get() {
                cx.note(Event::Spared(Stock::Cpu(cpu.id(), MAIN)));
                own.extra.is_busy.set(false);
            } else {
                self.flush_main(cx, cpu, &mut left.slabs);
                left.sheaves.push(self.install(cx, cpu, None));
            }
            let chain = own.extra.lock(cpu);
            let unneeded = own.extra.unneeded.get() as usize;
            own.extra.unneeded.set(chain.len().try_into().unwrap_or(u32::MAX));
            (cpu.id(), unneeded)
        });
        if let Some(hoard) = self.hoards(cx).nth(id) {
            self.give_up_hoarded(cx, id, hoard, unneeded);
        }
    }
}

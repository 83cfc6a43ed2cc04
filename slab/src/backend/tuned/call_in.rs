//! Giving back what a cache has to spare. Interrupts are masked for a few slabs at a time, and those are
//! released before the next, since until then no other request can get at their memory.

use super::Cache;
use super::hoard::CpuHoard;
use crate::api::platform::Platform;
use crate::api::step::{Event, Stock};
use crate::backend::context::Context;
use crate::backend::linked::page::SlubPage;
use crate::backend::sheaves::MAIN;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::slab::EmptySlabs;

/// One piece of work releases no more than so many slabs.
const PIECE: usize = 10;

impl<P: Platform> Cache<P> {
    /// Each node has a ticket, so that a CPU looks at no other node's memory.
    #[inline]
    pub(super) fn join_queue(&self, cx: Context<P>, cpu: Cpu<P>) {
        self.rules.ceiling.queue.join(cpu, &self.slabs.nodes.of(cx.home(cpu)).extra, cx.owner());
    }

    pub(super) fn leave_queue(&self, cx: Context<P>) {
        for node in self.slabs.nodes.ids() {
            cx.masked(|cpu| self.rules.ceiling.queue.leave(cpu, &self.slabs.nodes.of(node).extra));
        }
    }

    /// One piece of work towards so many pages: from a hoard, or else from the calling CPU's main sheaf,
    /// where each object that a burst has left can keep a slab. With neither, the cache leaves the queue.
    pub(super) fn give_up_piece(&self, cx: Context<P>, pages: usize) {
        if let Some((id, hoard)) = self.hoards(cx).enumerate().find(|(_, hoard)| hoard.may_have_slabs.get()) {
            cx.note(Event::Emptying(Stock::Cpu(id, "hoard")));
            self.release_hoarded(cx, hoard, pages.div_ceil(1 << self.slabs.geometry.oo.order).max(1));
        } else if self.return_oldest(cx) == 0 {
            self.leave_queue(cx);
        }
    }

    /// Returns the oldest objects of a CPU's main sheaf to a piece's worth of slabs.
    #[inline(never)]
    pub(super) fn return_oldest_of(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        self.cpu_sheaves.of(cpu).main.offer_oldest(|slots| {
            let count = (0..PIECE).map(|_| self.slabs.free_run(cx, cpu, slots, empty)).sum();
            cx.note(Event::ToSlabs { count, free_slabs: 0 });
        });
    }

    /// Does that on the calling CPU, and returns how many objects are left.
    fn return_oldest(&self, cx: Context<P>) -> usize {
        let mut empty = EmptySlabs::new();
        let left = cx.masked(|cpu| {
            let main = &self.cpu_sheaves.of(cpu).main;
            if main.avail() > 0 {
                cx.note(Event::Emptying(Stock::Cpu(cpu.id(), MAIN)));
                self.return_oldest_of(cx, cpu, &mut empty);
            }
            main.avail()
        });
        self.slabs.release_slabs(cx, empty);
        left
    }

    /// Empties the calling CPU's main sheaf, unless a handler keeps filling it.
    pub(super) fn empty_main(&self, cx: Context<P>) {
        _ = (0..=self.sheaf_capacity.get() / PIECE).find(|_| self.return_oldest(cx) == 0);
    }

    /// Releases up to `most` slabs of a hoard, but no more than a piece. Returns how many they were.
    fn release_hoarded(&self, cx: Context<P>, hoard: &CpuHoard, most: usize) -> usize {
        let mut empty = EmptySlabs::new();
        let count = cx.masked(|cpu| {
            self.change_hoard(cx, cpu, hoard, |slabs| {
                let piece = (0..most.min(PIECE)).map_while(|_| slabs.pop());
                piece.map(|slab| self.slabs.give_up_whole(cx, slab, &mut empty)).count()
            })
        });
        self.slabs.release_slabs(cx, empty);
        count
    }

    /// Releases up to `most` slabs of the hoard of CPU `id`, piece by piece.
    pub(super) fn give_up_hoarded(&self, cx: Context<P>, id: usize, hoard: &CpuHoard, most: usize) {
        if most == 0 || !hoard.may_have_slabs.get() {
            return;
        }
        cx.note(Event::Emptying(Stock::Cpu(id, if most == usize::MAX { "hoard" } else { "hoard's unneeded part" })));
        // Its CPU may go on adding to it meanwhile.
        let mut wanted = cx.masked(|cpu| hoard.lock(cpu).len()).min(most);
        while wanted > 0
            && let count @ 1.. = self.release_hoarded(cx, hoard, wanted)
        {
            wanted -= count;
        }
    }

    /// Releases the empty slabs that `min_partial` has kept.
    pub(super) fn release_kept_slabs(&self, cx: Context<P>) {
        if self.slabs.min_partial.get() > 0 {
            self.release_empty_piecemeal(cx);
        }
    }

    /// Goes once round each node's partial list, a piece at a time, and releases the slabs that are empty.
    pub(super) fn release_empty_piecemeal(&self, cx: Context<P>) {
        for node in self.slabs.nodes.ids() {
            let listed = self.slabs.nodes.of(node).nr_partial();
            for seen in (0..listed).step_by(PIECE) {
                let mut empty = EmptySlabs::new();
                cx.masked(|cpu| self.slabs.lock(cx, cpu, node).trim_first(PIECE.min(listed - seen), &mut empty));
                self.slabs.release_slabs(cx, empty);
            }
        }
    }

    /// The reaper's work: gives up what the calling CPU has not needed since the last round.
    pub(super) fn give_up_unneeded(&self, cx: Context<P>) {
        self.tidily(cx, |left| {
            let (id, unneeded) = cx.masked(|cpu| {
                let own = self.cpu_sheaves.of(cpu);
                if own.extra.is_busy.get() {
                    cx.note(Event::Spared(Stock::Cpu(cpu.id(), MAIN)));
                    own.extra.is_busy.set(false);
                } else {
                    self.flush_main(cx, cpu, &mut left.slabs);
                    left.sheaves.push(self.install(cx, cpu, None));
                }
                (cpu.id(), own.extra.take_unneeded(cpu))
            });
            if let Some(hoard) = self.hoards(cx).nth(id) {
                self.give_up_hoarded(cx, id, hoard, unneeded);
            }
        });
    }
}

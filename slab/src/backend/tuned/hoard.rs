//! The slabs that a CPU has emptied: how they get into its hoard, and how they leave it.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use super::Cache;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::linked::page::SlubPage;
use crate::backend::linked::whole::WholeSlabs;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::lock::{Guard, Lock};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slots;
use crate::raw::topology::NodeId;

/// A full main sheaf is unloaded into no more than so many slabs, however scattered its objects are.
const SLABS_TO_UNLOAD: usize = 32;

/// A CPU's hoard. Only that CPU adds to it, but any may take from it.
#[derive(Default)]
pub(crate) struct CpuHoard {
    slabs: Lock<WholeSlabs>,
    /// The fewest slabs that it has had since the reaper last came by. It changes under the lock.
    unneeded: AtomicU32,
    /// False if the hoard is empty, so that others can pass it by without its lock.
    pub(super) may_have_slabs: AtomicBool,
    /// How often the main sheaf has been full or empty since it last grew.
    trades: AtomicU8,
    /// Whether it has been since the reaper last came by.
    pub(super) is_busy: AtomicBool,
}

impl CpuHoard {
    #[inline]
    pub(super) fn lock<'a, P: Platform>(&'a self, cpu: Cpu<'a, P>) -> Guard<'a, WholeSlabs> {
        self.slabs.lock(cpu)
    }

    /// Counts a trade, and returns true at each one that completes so many.
    #[inline]
    pub(super) fn count_trade(&self, round: u8) -> bool {
        self.trades.set((self.trades.get() + 1) % round);
        self.trades.get() == 0
    }

    /// How many slabs have lain in it since this was last asked.
    pub(super) fn take_unneeded<P: Platform>(&self, cpu: Cpu<P>) -> usize {
        let slabs = self.lock(cpu);
        let unneeded = self.unneeded.get() as usize;
        self.unneeded.set(slabs.len().try_into().unwrap_or(u32::MAX));
        unneeded
    }
}

impl<P: Platform> Cache<P> {
    /// Changes a hoard's slabs, and keeps the records that go with them.
    #[inline(always)]
    pub(super) fn change_hoard<T>(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        hoard: &CpuHoard,
        f: impl FnOnce(&mut WholeSlabs) -> T,
    ) -> T {
        let mut slabs = hoard.lock(cpu);
        let before = slabs.len();
        let result = f(&mut slabs);
        hoard.unneeded.set(slabs.len().min(hoard.unneeded.get() as usize) as u32);
        hoard.may_have_slabs.set(slabs.len() > 0);
        let gained = slabs.len().wrapping_sub(before).wrapping_mul(P::PAGE_SIZE << self.slabs.geometry.oo.order);
        self.rules.ceiling.count_hoarded(cx.machine(), gained);
        result
    }

    /// Every CPU's hoard.
    pub(super) fn hoards(&self, cx: Context<P>) -> impl Iterator<Item = &CpuHoard> {
        self.cpu_sheaves.shared_parts(cx.machine())
    }

    /// A CPU on that node whose hoard seems to have slabs, and that hoard.
    #[inline(always)]
    pub(super) fn hoard_on(&self, cx: Context<P>, node: NodeId) -> Option<(usize, &CpuHoard)> {
        self.hoards(cx).enumerate().find(|&(id, hoard)| hoard.may_have_slabs.get() && cx.home_of(id) == node)
    }

    /// Makes room in the CPU's main sheaf. Its oldest objects go back to their slabs, and a slab that so
    /// gets its last one back goes to the hoard.
    #[inline(always)]
    pub(super) fn unload_main(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        let own = self.cpu_sheaves.of(cpu);
        let kept = own.main.limit() / 2;
        self.change_hoard(
            cx,
            cpu,
            &own.extra,
            #[inline(always)]
            |hoard| {
                own.main.offer_oldest(
                    #[inline(always)]
                    |slots| self.unload(cx, cpu, slots, kept, hoard, empty),
                );
            },
        );
    }

    /// The newest `kept` slots go only as whole slabs, since they may well be wanted again.
    #[inline(always)]
    fn unload(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        slots: &mut Slots,
        kept: usize,
        hoard: &mut WholeSlabs,
        empty: &mut EmptySlabs<SlubPage>,
    ) {
        let mut hoarded = 0;
        let mut returned = 0;
        for _ in 0..SLABS_TO_UNLOAD {
            if let Some(slab) = self.slabs.take_whole(cx, cpu, slots) {
                hoarded += slab.objects();
                hoard.push(slab);
            } else if slots.len() > kept {
                returned += self.slabs.free_run(cx, cpu, slots, empty);
            } else {
                break;
            }
        }
        if returned > 0 {
            cx.note(Event::ToSlabs { count: returned, free_slabs: 0 });
        }
        if hoarded > 0 {
            cx.note(Event::ToHoard { count: hoarded });
        }
    }

    /// Fills the CPU's empty main sheaf from a hoard, with whole slabs until it has `wanted` objects. If not
    /// even one fits, the rest of that one goes to its node's list.
    #[inline(always)]
    pub(super) fn refill_from_hoard(&self, cx: Context<P>, cpu: Cpu<P>, hoard: &CpuHoard, wanted: usize) {
        let main = &self.cpu_sheaves.of(cpu).main;
        self.change_hoard(
            cx,
            cpu,
            hoard,
            #[inline(always)]
            |slabs| {
                let count = main.fill(
                    usize::MAX,
                    #[inline(always)]
                    |room| {
                        while room.filled() < wanted
                            && let Some(slab) = slabs.pop()
                        {
                            if let Err(slab) = self.slabs.spread(cx, slab, room) {
                                return slabs.push(slab);
                            }
                        }
                    },
                );
                if count > 0 {
                    cx.note(Event::FromHoard { count });
                } else if let Some(slab) = slabs.pop() {
                    cx.note(Event::FromHoard { count: slab.objects() });
                    self.refill_from_slab(cx, cpu, self.slabs.relink(cx, slab));
                }
            },
        );
    }
}

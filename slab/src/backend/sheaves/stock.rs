//! Making sheaves and giving them to CPUs, and emptying them and taking them away.

use super::{MAIN, Rules, SheafCache};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::step::{Event, Stock};
use crate::backend::context::Context;
use crate::backend::linked::page::SlubPage;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{AllCpus, Cpu};
use crate::raw::sheaf::{Pile, Sheaf};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot_stack::SlotStack;

/// What has been given up with interrupts masked, to be freed once they no longer are.
pub(crate) struct Leftovers {
    pub(crate) slabs: EmptySlabs<SlubPage>,
    pub(crate) sheaves: Pile,
}

impl<P: Platform, R: Rules<P>> SheafCache<P, R> {
    /// An empty sheaf, if there is memory at hand for one.
    #[doc(alias = "alloc_empty_sheaf")]
    #[cold]
    pub(super) fn new_sheaf(cx: Context<P>, capacity: usize) -> Option<Sheaf> {
        cx.note(Event::Phrase("asked kmalloc for a sheaf"));
        let sheaf = Sheaf::new(capacity, |layout| cx.heap().alloc_own(layout, AllocFlags::NOWAIT, None).ok());
        cx.note(Event::Phrase(if sheaf.is_some() { "now has an empty sheaf" } else { "no memory for a sheaf" }));
        sheaf
    }

    fn free_sheaf(cx: Context<P>, sheaf: Sheaf) {
        cx.note(Event::Phrase("freed a sheaf to kmalloc"));
        cx.heap().free_own(sheaf.into_block());
    }

    /// Gives a CPU another main sheaf or none, where it may have had none.
    pub(crate) fn install(&self, cx: Context<P>, cpu: Cpu<P>, sheaf: Option<Sheaf>) -> Option<Sheaf> {
        let own = self.cpu_sheaves.of(cpu);
        own.home.set(cx.home(cpu));
        own.has_traded.set(sheaf.is_some());
        own.main.replace(sheaf)
    }

    /// Gives each CPU that has none an empty main sheaf, in its own node's memory.
    #[doc(alias("init_percpu_sheaves", "bootstrap_cache_sheaves"))]
    pub(super) fn give_mains(&self, cx: Context<P>, all: AllCpus) -> Result<(), AllocError> {
        let (machine, capacity) = (cx.machine(), self.sheaf_capacity.get());
        for id in (0..machine.topology().cpus).filter(|_| capacity > 0) {
            let mut has_main = false;
            machine.as_cpu(id, all, |cpu| has_main = self.cpu_sheaves.of(cpu).has_main());
            if has_main {
                continue;
            }
            let node = Some(machine.home_of(id).number());
            let kmalloc = |layout| cx.heap().alloc_own(layout, AllocFlags::KERNEL, node).ok();
            let mut sheaf = Some(Sheaf::new(capacity, kmalloc).ok_or(AllocError::OutOfMemory)?);
            machine.as_cpu(id, all, |cpu| {
                let own = self.cpu_sheaves.of(cpu);
                // The CPU may have made one for itself meanwhile.
                if !own.has_main() {
                    sheaf = self.install(cx, cpu, sheaf.take());
                    own.has_traded.set(false);
                }
            });
            sheaf.into_iter().for_each(|sheaf| Self::free_sheaf(cx, sheaf));
        }
        Ok(())
    }

    /// Gives the calling CPU a main sheaf of so many objects, with those of the one that it has, unless
    /// that is as large. Returns false if there is no memory for it.
    #[cold]
    #[inline(never)]
    pub(crate) fn grow_main(&self, cx: Context<P>, capacity: usize) -> bool {
        let Some(sheaf) = Self::new_sheaf(cx, capacity) else { return false };
        let unwanted = cx.masked(|cpu| {
            let main = &self.cpu_sheaves.of(cpu).main;
            if main.limit() >= capacity {
                return Some(sheaf);
            }
            sheaf.take_newest_of(main, usize::MAX);
            self.install(cx, cpu, Some(sheaf))
        });
        unwanted.into_iter().for_each(|sheaf| Self::free_sheaf(cx, sheaf));
        true
    }

    /// Returns up to `most` of a sheaf's newest objects to their slabs.
    #[doc(alias = "sheaf_flush_unused")]
    #[inline(always)]
    pub(crate) fn flush(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        sheaf: &SlotStack,
        most: usize,
        empty: &mut EmptySlabs<SlubPage>,
    ) {
        if sheaf.avail() > 0 {
            cx.note(Event::ToSlabs { count: sheaf.avail().min(most), free_slabs: 0 });
        }
        sheaf.take_newest(
            most,
            #[inline(always)]
            |slots| self.slabs.free_handful(cx, cpu, slots, empty),
        );
    }

    /// Returns all objects in a CPU's main sheaf to their slabs, 32 at a time as Linux does.
    #[doc(alias = "sheaf_flush_main")]
    #[inline(never)]
    pub(crate) fn flush_main(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        let main = &self.cpu_sheaves.of(cpu).main;
        if main.avail() > 0 {
            cx.note(Event::Emptying(Stock::Cpu(cpu.id(), MAIN)));
        }
        while main.avail() > 0 {
            self.flush(cx, cpu, main, 32, empty);
        }
    }

    /// Runs `work`, and then frees what it has left over.
    pub(crate) fn tidily(&self, cx: Context<P>, work: impl FnOnce(&mut Leftovers)) {
        let left = Leftovers { slabs: EmptySlabs::new(), sheaves: Pile::default() };
        // Guards do the freeing, since a destructor may panic in the work or in the release of a slab.
        let mut left = scopeguard::guard(left, |Leftovers { slabs, mut sheaves }| {
            scopeguard::defer! {
                while let Some(sheaf) = sheaves.pop() {
                    Self::free_sheaf(cx, sheaf);
                }
            }
            self.slabs.release_slabs(cx, slabs);
        });
        work(&mut left);
    }

    /// Empties the sheaves of some CPUs and all that CPUs share, and frees them. If `keeps_mains`, each
    /// CPU is left with its main one.
    #[doc(alias = "pcs_flush_all")]
    pub(super) fn flush_cpus(
        &self,
        cx: Context<P>,
        all: AllCpus,
        cpus: impl Iterator<Item = usize>,
        keeps_mains: bool,
    ) {
        self.tidily(cx, |left| {
            for id in cpus {
                cx.as_cpu(id, all, |cpu| {
                    R::empty_cpu(self, cx, cpu, left);
                    self.flush_main(cx, cpu, &mut left.slabs);
                    if !keeps_mains {
                        left.sheaves.push(self.install(cx, cpu, None));
                    }
                    self.cpu_sheaves.of(cpu).has_traded.set(false);
                });
            }
            R::empty_shared(self, cx, left);
        });
    }

    /// Returns every parked object to its slab, and frees every sheaf.
    pub(super) fn take_all_sheaves(&self, cx: Context<P>, all: AllCpus) {
        self.flush_cpus(cx, all, 0..cx.topology().cpus, false);
    }
}

//! Linux 7's rules: CPUs trade whole sheaves with a *barn* on their node.
//!
//! ```text
//!  CPU ─┬─ main sheaf
//!       └─ spare sheaf                       so that a CPU at the edge of a sheaf trades nothing
//!              ▲ ▼
//!  node ── barn ─┬─ full ── sheaf ── sheaf   under the barn's lock
//!                └─ empty ── sheaf
//! ```
//!
//! Lock order: a barn's, then a node's.

use core::fmt;

use scopeguard::ScopeGuard;

use super::{Leftovers, MAIN, Parked, Rules, SheafCache, WITH_SHEAVES};
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{Place, SlabState};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::step::{Event, Stock};
use crate::backend::classes::Doubling;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, write_list};
use crate::backend::hooks::Hooks;
use crate::backend::linked;
use crate::backend::linked::defrag::DefragRatio;
use crate::backend::linked::geometry::OrderSearch;
use crate::backend::linked::page::SlubPage;
use crate::backend::setup::{Boot, BootArea, Design, Facts, Role};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{AllCpus, Cpu};
use crate::raw::list::End;
use crate::raw::lock::{Guard, Lock};
use crate::raw::machine::Machine;
use crate::raw::pages::Source;
use crate::raw::sheaf::{Pile, Sheaf, SpareSheaf};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// SLUB as Linux 7 has it: no CPU holds a slab, and CPUs trade arrays of objects, called sheaves,
/// with a barn on each node.
pub enum Sheaves {}

impl Design for Sheaves {
    const KEY: &'static str = "sheaves";
    const SHARED: () = ();

    type Shared = ();
    type BootArea = BootArea<0x3000>;
    type Cache<P: Platform> = SheafCache<P, Barns>;
}

/// A barn that has this many full sheaves takes no more.
const MAX_FULL_SHEAVES: usize = 10;

pub(crate) struct Barns {
    remote_node_defrag_ratio: DefragRatio,
}

#[doc(alias = "node_barn")]
#[derive(Default)]
pub(crate) struct Barn {
    /// None of these is empty. One is not quite full if memory ran out while it was filled.
    full: Pile,
    empty: Pile,
}

type Cache<P> = SheafCache<P, Barns>;

impl<P: Platform> Rules<P> for Barns {
    const FACTS: Facts = Facts {
        title: "Sheaves",
        settings: &["min_partial", "sheaf_capacity", "remote_node_defrag_ratio"],
        ..WITH_SHEAVES
    };
    const CLASSES: &'static Doubling = &Doubling::new(8, 2 * P::PAGE_SIZE, CacheFlags::empty());
    const KEEPS_MAINS: bool = !P::STOCKS_ON_DEMAND;

    type Shared = ();
    type Classes = Doubling;
    type PerCpu = SpareSheaf;
    type PerNode = Lock<Barn>;

    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
        linked::bootstrap(boot)?;
        boot.advance(SlabState::Up, format_args!("{}", <Self as Rules<P>>::CLASSES));
        // Sheaves come from kmalloc, so its own caches can get theirs only now.
        boot.finish_caches()?;
        boot.log(format_args!("kmalloc's caches use sheaves"));
        Ok(())
    }

    /// Puts up with ever more waste, until some order holds as many objects as are wanted.
    fn choose_order(_: &Machine<P>, search: &OrderSearch, _: Role) -> Option<u8> {
        [16, 8, 4, 2].into_iter().find_map(|fraction| search.lowest(search.wanted.max(1), fraction))
    }

    /// With its header, each of these sheaves fills a kmalloc class.
    fn capacity(_: &Machine<P>, size: usize, role: Role) -> usize {
        match size {
            _ if matches!(role, Role::Descriptors | Role::Nodes) => 0,
            size if size >= P::PAGE_SIZE => 4,
            1024.. => 12,
            256.. => 28,
            _ => 60,
        }
    }

    fn new((): &()) -> Self {
        Self { remote_node_defrag_ratio: DefragRatio::always() }
    }

    /// The spare, else a full sheaf from the barn, else one that is filled from slabs.
    #[doc(alias = "__pcs_replace_empty_main")]
    #[inline(always)]
    fn take(cache: &Cache<P>, cx: Context<P>, home: NodeId) -> Option<Slot> {
        cache.need_main(cx)?;
        let traded = cx.masked(
            #[inline(always)]
            |cpu| cache.take_by_trade(cx, cpu, home),
        );
        let sheaf = match traded {
            Ok(slot) => return slot,
            Err(empty) => empty.or_else(|| Cache::new_sheaf(cx, cache.sheaf_capacity.get()))?,
        };
        let sheaf = cache.fill_or_give_up(cx, sheaf, home);
        cx.masked(
            #[inline(always)]
            |cpu| cache.take_from_filled(cx, cpu, sheaf),
        )
    }

    #[doc(alias = "__pcs_replace_full_main")]
    #[inline(always)]
    fn put(cache: &Cache<P>, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if cache.need_main(cx).is_none() {
            return Err(slot);
        }
        let mut empty = EmptySlabs::new();
        let put = cx.masked(
            #[inline(always)]
            |cpu| {
                let Err(slot) = cache.put_in_main(cx, cpu, slot) else { return Ok(()) };
                cx.note(Event::FreeMiss { cpu: cpu.id(), why: "main sheaf full" });
                cache.make_room(cx, cpu, &mut empty);
                cache.cpu_sheaves.of(cpu).main.push(slot)
            },
        );
        cache.slabs.release_slabs(cx, empty);
        put.or_else(|slot| cache.put_in_new_sheaf(cx, slot))
    }

    fn empty_cpu(cache: &Cache<P>, cx: Context<P>, cpu: Cpu<P>, left: &mut Leftovers) {
        if let Some(spare) = cache.cpu_sheaves.of(cpu).extra.take() {
            cache.give_up(cx, cpu, spare, Stock::Cpu(cpu.id(), "spare sheaf"), left);
        }
    }

    fn release_empty_slabs(cache: &Cache<P>, cx: Context<P>) {
        cache.slabs.trim(cx, EmptySlabs::new());
    }

    #[doc(alias = "barn_shrink")]
    fn empty_shared(cache: &Cache<P>, cx: Context<P>, left: &mut Leftovers) {
        for node in cache.slabs.nodes.ids() {
            cx.masked(|cpu| {
                let mut barn = cache.barn(cx, cpu, node);
                while let Some(sheaf) = barn.full.pop().or_else(|| barn.empty.pop()) {
                    cache.give_up(cx, cpu, sheaf, Stock::Node(node.number(), "barn sheaf"), left);
                }
            });
        }
    }

    fn set_policy(&self, to: Policy) -> Result<(), Error> {
        self.remote_node_defrag_ratio.set(to.remote_node_defrag_ratio)
    }

    fn visit(cache: &Cache<P>, cx: Context<P>, all: AllCpus, visit: Parked) -> Result<(), Fault> {
        for id in cache.cpu_sheaves.holders(cx.machine()) {
            cx.as_cpu(id, all, |cpu| {
                let spare = &cache.cpu_sheaves.of(cpu).extra;
                spare.look(|spare| spare.addresses().for_each(|slot| visit(Place::Spare { cpu: id }, slot)));
            });
        }
        for node in cache.slabs.nodes.ids() {
            cx.masked(|cpu| {
                let barn = cache.barn(cx, cpu, node);
                let slots = barn.full.iter().flat_map(|sheaf| sheaf.addresses());
                slots.for_each(|slot| visit(Place::Barn { node: node.number() }, slot));
            });
        }
        Ok(())
    }

    fn policy(&self, policy: &mut Policy) {
        policy.remote_node_defrag_ratio = Some(self.remote_node_defrag_ratio.get());
    }

    fn show_cpus(cache: &Cache<P>, cx: Context<P>, all: AllCpus, f: &mut fmt::Formatter) -> fmt::Result {
        let spares = cx.ask_each_cpu(all, |cpu| cache.cpu_sheaves.of(cpu).extra.look(|spare| spare.avail()));
        let word = |spare: Option<usize>| {
            fmt::from_fn(move |f| match spare {
                Some(objects) => write!(f, "{objects}"),
                None => f.write_str("none"),
            })
        };
        write_list(f, " spare=", spares.map(word))
    }

    fn show_node(barn: &Lock<Barn>, machine: &Machine<P>, f: &mut fmt::Formatter) -> fmt::Result {
        let (full, empty) = machine.locked(barn, |barn| (barn.full.len(), barn.empty.len()));
        write!(f, " barn_full={full} barn_empty={empty}")
    }
}

impl<P: Platform> Cache<P> {
    #[doc(alias = "get_barn")]
    #[inline]
    fn barn<'a>(&'a self, cx: Context<P>, cpu: Cpu<'a, P>, node: NodeId) -> Guard<'a, Barn> {
        self.slabs.nodes.of(node).extra.lock_counted(cpu, cx.lock_counter())
    }

    /// Sees to it that the calling CPU has a main sheaf, if there is memory for one.
    #[inline(always)]
    fn need_main(&self, cx: Context<P>) -> Option<()> {
        let has_main = cx.masked(|cpu| self.cpu_sheaves.of(cpu).has_main());
        (has_main || self.grow_main(cx, self.sheaf_capacity.get())).then_some(())
    }

    /// Flushes a sheaf that is to be freed.
    fn give_up(&self, cx: Context<P>, cpu: Cpu<P>, sheaf: Sheaf, stock: Stock, left: &mut Leftovers) {
        if sheaf.avail() > 0 {
            cx.note(Event::Emptying(stock));
        }
        self.flush(cx, cpu, &sheaf, usize::MAX, &mut left.slabs);
        left.sheaves.push(Some(sheaf));
    }
}

/// The rungs of an allocation.
impl<P: Platform> Cache<P> {
    /// Swaps an empty main sheaf for one that is not. If there is none, it fails with an empty
    /// sheaf to fill, if there is one of those.
    #[inline(always)]
    fn take_by_trade(&self, cx: Context<P>, cpu: Cpu<P>, home: NodeId) -> Result<Option<Slot>, Option<Sheaf>> {
        let own = self.cpu_sheaves.of(cpu);
        if let found @ Some(_) = self.take_from_main(cx, cpu) {
            return Ok(found);
        }
        // The main sheaf may have been taken away since the CPU was seen to have one.
        if !own.has_main() {
            return Ok(None);
        }
        cx.note(Event::AllocMiss { cpu: cpu.id(), stock: MAIN });
        let spare = own.extra.take();
        if spare.as_ref().is_some_and(|spare| spare.avail() > 0) {
            cx.note(Event::Phrase("swapped it with the spare"));
            own.extra.set(own.main.replace(spare));
            return Ok(own.main.pop());
        }
        let mut barn = self.barn(cx, cpu, home);
        let Some(full) = barn.full.pop() else {
            cx.note(Event::Phrase("no full sheaf in the barn"));
            return Err(spare.or_else(|| barn.empty.pop()));
        };
        cx.note(Event::Phrase("traded it for a full sheaf of the barn's"));
        barn.empty.push(own.main.replace(Some(full)));
        own.extra.set(spare);
        Ok(own.main.pop())
    }

    /// Fills a sheaf, and gives it up if a constructor panics meanwhile.
    #[inline(always)]
    fn fill_or_give_up(&self, cx: Context<P>, sheaf: Sheaf, home: NodeId) -> Sheaf {
        let filling = scopeguard::guard(sheaf, |sheaf| {
            self.tidily(cx, |left| {
                cx.masked(|cpu| self.give_up(cx, cpu, sheaf, Stock::Cpu(cpu.id(), "new sheaf"), left));
            });
        });
        self.fill(cx, &filling, home);
        ScopeGuard::into_inner(filling)
    }

    /// Fills a sheaf from the node's partial slabs, then from other nodes', and then from new slabs.
    #[doc(alias("refill_sheaf", "refill_objects"))]
    #[inline(always)]
    fn fill(&self, cx: Context<P>, sheaf: &Sheaf, home: NodeId) {
        self.fill_from_node(cx, sheaf, home);
        if sheaf.room() > 0 && cx.has(Hooks::NUMA) {
            self.fill_from_other_nodes(cx, sheaf, home);
        }
        while sheaf.room() > 0
            && let Some(new) = self.slabs.grow(cx, Source::on(home))
        {
            cx.masked(
                #[inline(always)]
                |cpu| self.slabs.take_from_new(cx, cpu, new, sheaf, usize::MAX),
            );
        }
    }

    #[inline(always)]
    fn fill_from_node(&self, cx: Context<P>, sheaf: &Sheaf, node: NodeId) {
        if self.slabs.nodes.of(node).nr_partial() > 0 {
            cx.masked(
                #[inline(always)]
                |cpu| self.slabs.take_from_partial(cx, self.slabs.lock(cx, cpu, node), sheaf, usize::MAX, End::Back),
            );
        }
    }

    /// Uses up the partial slabs of nodes that have many, although their objects are further away.
    #[doc(alias = "__refill_objects_any")]
    #[cold]
    fn fill_from_other_nodes(&self, cx: Context<P>, sheaf: &Sheaf, home: NodeId) {
        for node in self.slabs.nodes_with_slabs_to_spare(cx, home, &self.rules.remote_node_defrag_ratio) {
            if sheaf.room() > 0 {
                self.fill_from_node(cx, sheaf, node);
            }
        }
    }

    /// Makes a sheaf that has just been filled the main one, and the old one the spare. Interrupts
    /// were on meanwhile, so this may be another CPU, whose sheaves may be in any state.
    #[inline(always)]
    fn take_from_filled(&self, cx: Context<P>, cpu: Cpu<P>, sheaf: Sheaf) -> Option<Slot> {
        let own = self.cpu_sheaves.of(cpu);
        let slot = sheaf.pop();
        let old = self.install(cx, cpu, Some(sheaf));
        if let Some(spare) = own.extra.take() {
            self.leave_in_barn(cx, cpu, Some(spare));
        }
        own.extra.set(old);
        slot
    }
}

/// The rungs of a free.
impl<P: Platform> Cache<P> {
    /// Swaps a full main sheaf for one that is not, unless that takes a new sheaf.
    #[inline(always)]
    fn make_room(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        let own = self.cpu_sheaves.of(cpu);
        let Some(spare) = own.extra.take() else {
            if let Some(sheaf) = self.barn(cx, cpu, cx.home(cpu)).empty.pop() {
                cx.note(Event::Phrase("made it the spare, and took an empty sheaf of the barn's"));
                own.extra.set(self.install(cx, cpu, Some(sheaf)));
            }
            return;
        };
        if spare.room() == 0 {
            let mut barn = self.barn(cx, cpu, own.home.get());
            if barn.full.len() < MAX_FULL_SHEAVES {
                if let Some(sheaf) = barn.empty.pop() {
                    cx.note(Event::Phrase("traded it for an empty sheaf of the barn's"));
                    barn.full.push(own.main.replace(Some(sheaf)));
                }
                return own.extra.set(Some(spare));
            }
            drop(barn);
            cx.note(Event::Phrase("the spare and the barn are full too, so flushed the spare"));
            self.flush(cx, cpu, &spare, usize::MAX, empty);
        }
        cx.note(Event::Phrase("swapped it with the spare"));
        own.extra.set(own.main.replace(Some(spare)));
    }

    /// Makes a sheaf to replace a full main one. If there is no memory for that, the main one is
    /// flushed instead.
    #[doc(alias = "__pcs_install_empty_sheaf")]
    #[cold]
    fn put_in_new_sheaf(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        let sheaf = Self::new_sheaf(cx, self.sheaf_capacity.get());
        let mut empty = EmptySlabs::new();
        let put = cx.masked(|cpu| {
            let own = self.cpu_sheaves.of(cpu);
            if sheaf.is_none() {
                self.flush_main(cx, cpu, &mut empty);
                return own.main.push(slot);
            }
            let old = self.install(cx, cpu, sheaf);
            match own.extra.take() {
                None => {
                    cx.note(Event::Phrase("made the full one the spare"));
                    own.extra.set(old);
                }
                spare => {
                    cx.note(Event::Phrase("left the full one in the barn"));
                    self.leave_in_barn(cx, cpu, old);
                    own.extra.set(spare);
                }
            }
            own.main.push(slot)
        });
        self.slabs.release_slabs(cx, empty);
        put
    }

    /// Leaves a sheaf in the barn of a CPU that has a main one.
    #[cold]
    fn leave_in_barn(&self, cx: Context<P>, cpu: Cpu<P>, sheaf: Option<Sheaf>) {
        let mut barn = self.barn(cx, cpu, self.cpu_sheaves.of(cpu).home.get());
        let is_empty = sheaf.as_ref().is_none_or(|sheaf| sheaf.avail() == 0);
        if is_empty { barn.empty.push(sheaf) } else { barn.full.push(sheaf) }
    }
}

//! Our own rules for the sheaves' parts: what a CPU has freed stays with it, until it is needed.
//!
//! ```text
//!  CPU ─┬─ main sheaf                        starts small, and doubles while it is often full or empty
//!       └─ hoard ── object ── object ── …    of any length, under a lock that is this CPU's
//!              ▲ ▼
//!  node ── partial ── slab ── slab           an empty slab is released at once
//! ```
//!
//! A burst that is freed and allocated again never sees a slab. The hoard is linked through its own
//! objects, so it needs no memory; and any CPU can empty it, so every hoard can be called in before
//! the heap grows past its [`ceiling`], without interrupting anybody.
//!
//! Lock order: a hoard's, then a node's. No two hoards are locked at once.

#![deny(unsafe_code)]

mod ceiling;
mod classes;
mod hoard;
mod ladder;

use core::fmt;

use self::ceiling::Ceiling;
use self::classes::Quarters;
use self::hoard::CpuHoard;
use super::context::Context;
use super::contract::{Fault, write_list};
use super::linked::geometry::OrderSearch;
use super::setup::{Boot, BootArea, Design, Facts, Role};
use super::sheaves::{Leftovers, Parked, Rules, SheafCache, WITH_SHEAVES};
use crate::api::error::Error;
use crate::api::info::{Place, SlabState};
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::AllCpus;
use crate::raw::machine::Machine;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// The allocator that we recommend, bound by no rule of Linux's: the quickest on bursts, with fine
/// size classes, and large blocks of exactly the pages that they need.
pub enum Tuned {}

impl Design for Tuned {
    const KEY: &'static str = "tuned";
    #[allow(clippy::declare_interior_mutable_const, reason = "each heap is meant to get a copy")]
    const SHARED: Ceiling = Ceiling::new();

    type Shared = Ceiling;
    type BootArea = BootArea<0x1000>;
    type Cache<P: Platform> = SheafCache<P, Hoards>;
}

/// With its header, a sheaf of this many objects fills a kmalloc class.
const MOST_OBJECTS: usize = 124;
/// No other CPU can empty a main sheaf, so its objects may have only so many bytes.
const MOST_BYTES: usize = 256 << 10;
/// Nor may they be more than this part of all memory.
const LARGEST_SHARE: usize = 64;
/// A heap with fewer pages has none to spare for sheaves.
const PAGES_FOR_SHEAVES: usize = 64;

pub(crate) struct Hoards {
    ceiling: &'static Ceiling,
}

/// Keeps each node's lock in cache lines of its own.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct OwnLines;

type Cache<P> = SheafCache<P, Hoards>;

impl<P: Platform> Rules<P> for Hoards {
    const FACTS: Facts = Facts {
        title: "Tuned",
        settings: &["min_partial", "sheaf_capacity"],
        has_reaper: true,
        cuts_exactly: true,
        ..WITH_SHEAVES
    };
    const CLASSES: &'static Quarters = &Quarters { page_size: P::PAGE_SIZE };

    type Shared = Ceiling;
    type Classes = Quarters;
    type PerCpu = CpuHoard;
    type PerNode = OwnLines;

    /// Node structures share a kmalloc class, which saves a small heap a page.
    fn bootstrap(boot: &dyn Boot) -> Result<(), Error> {
        boot.create_descriptor_cache()?;
        boot.advance(SlabState::Partial, format_args!("kmem_cache works, from a static descriptor and static nodes"));
        let name = boot.create_node_class()?;
        boot.advance(SlabState::PartialNode, format_args!("{name} can hold node structures"));
        boot.adopt_nodes()?;
        boot.advance(SlabState::Up, format_args!("kmalloc makes its other classes as they are first used"));
        Ok(())
    }

    /// Hoards make slabs come and go seldom, so they can be as small as little waste allows.
    /// kmalloc's classes are few and hold much, so for them less waste is worth a larger slab.
    fn choose_order(search: &OrderSearch, role: Role) -> Option<u8> {
        let fractions: &[usize] = if role == Role::Kmalloc { &[32, 16, 8] } else { &[16, 8] };
        let frugal = fractions.iter().find_map(|&fraction| search.lowest(search.asked, fraction));
        frugal.or_else(|| search.lowest(search.asked, 1))
    }

    fn capacity(machine: &Machine<P>, size: usize, role: Role) -> usize {
        let pages = machine.pages_in_all();
        let bytes = MOST_BYTES.min((pages / LARGEST_SHARE).saturating_mul(P::PAGE_SIZE));
        if pages < PAGES_FOR_SHEAVES || role == Role::Descriptors { 0 } else { MOST_OBJECTS.min(bytes / size) }
    }

    fn new(ceiling: &'static Ceiling) -> Self {
        Self { ceiling }
    }

    /// Only a cache without sheaves keeps an empty slab, lest each allocation make one.
    fn start(cache: &Cache<P>, _: Role) {
        cache.slabs.min_partial.set(if cache.sheaf_capacity.get() == 0 { 2 } else { 0 });
    }

    #[inline(always)]
    fn take(cache: &Cache<P>, cx: Context<P>, home: NodeId) -> Option<Slot> {
        cache.refill_and_take(cx, home)
    }

    #[inline(always)]
    fn put(cache: &Cache<P>, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        cache.make_room_and_put(cx, slot)
    }

    fn empty_shared(cache: &Cache<P>, cx: Context<P>, _: &mut Leftovers) {
        for (id, hoard) in cache.hoards(cx).enumerate() {
            cache.give_up_hoarded(cx, id, hoard, usize::MAX);
        }
        cache.release_kept_slabs(cx);
    }

    fn before_growing(cache: &Cache<P>, cx: Context<P>) {
        cache.rules.ceiling.before_slab(cx.heap(), 1 << cache.slabs.geometry.oo.order);
    }

    /// Calls every CPU's hoard in.
    fn give_up_spare(cache: &Cache<P>, cx: Context<P>, may_keep: usize) {
        // What a burst has left in the main sheaf would keep many of the burst's slabs.
        let may_keep = if cache.hoards(cx).any(|hoard| hoard.may_have_objects.get()) { 0 } else { may_keep };
        cache.tidily(cx, |left| {
            cx.masked(|cpu| {
                if cache.cpu_sheaves.of(cpu).main.avail() * cache.slabs.geometry.size > may_keep {
                    cache.flush_main(cx, cpu, &mut left.slabs);
                }
            });
            Self::empty_shared(cache, cx, left);
        });
    }

    fn reap(cache: &Cache<P>, cx: Context<P>) {
        cache.tidily(cx, |left| cache.give_up_unneeded(cx, left));
        cache.release_kept_slabs(cx);
    }

    fn visit(cache: &Cache<P>, cx: Context<P>, _: AllCpus, visit: Parked) -> Result<(), Fault> {
        let checks = cache.hoards(cx).enumerate().map(|(id, hoard)| {
            cx.masked(|cpu| {
                let chain = &hoard.lock(cpu);
                cache.slabs.chained(cx, chain).for_each(|slot| visit(Place::Hoard { cpu: id }, slot));
                cache.slabs.check_chain(cx, chain)
            })
        });
        checks.fold(Ok(()), Result::and)
    }

    fn show_cpus(cache: &Cache<P>, cx: Context<P>, all: AllCpus, f: &mut fmt::Formatter) -> fmt::Result {
        write_list(f, " main_capacity=", cx.machine().ask_each_cpu(all, |cpu| cache.cpu_sheaves.of(cpu).main.limit()))?;
        write_list(f, " hoard=", cache.hoards(cx).map(|hoard| cx.masked(|cpu| hoard.lock(cpu).len())))
    }
}

//! Our own rules for the sheaves' parts: a slab that a CPU has emptied stays with it, until it is needed.
//!
//! ```text
//!  CPU ─┬─ main sheaf                        starts small, and doubles while it is often full or empty
//!       └─ hoard ── slab ── slab ── …        unused slabs, any number, under a lock that is this CPU's
//!              ▲ ▼
//!  node ── partial ── slab ── slab           slabs that are partly in use
//! ```
//!
//! Objects that leave a main sheaf are sorted into their slabs at once, so each free pays its own share
//! of that, and those that are allocated together lie together. A slab enters and leaves the [`hoard`]
//! without any of its objects being touched. Any CPU can release it from there in a fixed time, so hoards
//! are [called in](call_in) a piece at a time as the heap grows past its [`ceiling`], and nobody is interrupted.
//!
//! Lock order: a hoard's, then a node's. No two hoards are locked at once, and the [`queue`] is locked alone.

#![deny(unsafe_code)]

mod call_in;
mod ceiling;
mod classes;
mod hoard;
mod ladder;
mod queue;

use core::fmt;

use self::ceiling::Ceiling;
use self::classes::Quarters;
use self::hoard::CpuHoard;
use self::queue::Ticket;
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
/// In a heap of so many pages, a slab holds so many objects if it can, since each slab is a step of a trade.
const PAGES_FOR_LARGER_SLABS: usize = 2048;
const FEWEST_OBJECTS: usize = 8;

pub(crate) struct Hoards {
    ceiling: &'static Ceiling,
}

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
    /// With it a node's structure is 16 words, so in its kmalloc class it has cache lines of its own.
    type PerNode = Ticket;

    /// Node structures share a kmalloc class, which saves a small heap a page.
    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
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
    fn choose_order(machine: &Machine<P>, search: &OrderSearch, role: Role) -> Option<u8> {
        let fewest = if machine.pages_in_all() < PAGES_FOR_LARGER_SLABS { 1 } else { FEWEST_OBJECTS };
        let objects = search.asked.max(fewest.min(search.wanted));
        let fractions: &[usize] = if role == Role::Kmalloc { &[32, 16, 8] } else { &[16, 8] };
        let frugal = fractions.iter().find_map(|&fraction| search.lowest(objects, fraction));
        frugal.or_else(|| search.lowest(objects, 1))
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

    /// A cache that is being retired comes here once it has no sheaves, and so leaves the queue for good.
    fn empty_shared(cache: &Cache<P>, cx: Context<P>, _: &mut Leftovers) {
        cache.leave_queue(cx);
        for (id, hoard) in cache.hoards(cx).enumerate() {
            cache.give_up_hoarded(cx, id, hoard, usize::MAX);
        }
        cache.release_kept_slabs(cx);
    }

    fn release_empty_slabs(cache: &Cache<P>, cx: Context<P>) {
        cache.release_empty_piecemeal(cx);
    }

    fn before_growing(cache: &Cache<P>, cx: Context<P>) {
        cache.rules.ceiling.before_slab(cx.heap(), 1 << cache.slabs.geometry.oo.order);
    }

    fn give_up_spare(cache: &Cache<P>, cx: Context<P>, pages: Option<usize>) {
        match pages {
            Some(pages) => cache.give_up_piece(cx, pages),
            None => {
                cache.empty_main(cx);
                cache.tidily(cx, |left| Self::empty_shared(cache, cx, left));
            }
        }
    }

    fn reap(cache: &Cache<P>, cx: Context<P>) {
        cache.give_up_unneeded(cx);
        cache.release_kept_slabs(cx);
    }

    fn visit(cache: &Cache<P>, cx: Context<P>, _: AllCpus, visit: Parked) -> Result<(), Fault> {
        for (id, hoard) in cache.hoards(cx).enumerate() {
            let show = |slot| visit(Place::Hoard { cpu: id }, slot);
            cx.masked(|cpu| hoard.lock(cpu).slots(&cache.slabs.geometry).for_each(show));
        }
        Ok(())
    }

    fn show_cpus(cache: &Cache<P>, cx: Context<P>, all: AllCpus, f: &mut fmt::Formatter) -> fmt::Result {
        write_list(f, " main_capacity=", cx.ask_each_cpu(all, |cpu| cache.cpu_sheaves.of(cpu).main.limit()))?;
        write_list(f, " hoard=", cache.hoards(cx).map(|hoard| cx.masked(|cpu| hoard.lock(cpu).len())))
    }
}

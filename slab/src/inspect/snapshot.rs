//! One cache at one moment, as plain values: all of it counted, and a bounded share of it in detail.

use core::ops::Range;

use arrayvec::ArrayVec;

use crate::api::error::Error;
use crate::api::info::Place;
use crate::api::platform::{MAX_NODES, Platform};
use crate::backend::contract::{Holder, Inspect, SlabView};
use crate::heap::state::AnyCache;
use crate::raw::page::View;

/// How many slabs are given in detail: of each list, and in all.
const SLABS_A_LIST: usize = 8;
const SLABS: usize = 64;

/// How many objects of each stock are named.
const OBJECTS_A_STOCK: usize = 128;

/// How many lists of slabs there can be, and how many places for free objects: enough for 64 CPUs.
const HOLDERS: usize = 2 * 64 + 6 * MAX_NODES;

/// What [`KmemCache::snapshot`](crate::KmemCache::snapshot) saw. It takes about 60 KiB, so a kernel keeps
/// one in a static. A slot that is in none of its spans is in use.
#[derive(Default)]
#[non_exhaustive]
pub struct Snapshot {
    /// What the allocator calls the place that is [`Place::Cpu`], such as `array`.
    pub stock: &'static str,
    /// The lists of slabs.
    pub lists: ArrayVec<SlabList, HOLDERS>,
    /// The first few slabs of each list, and those that were in focus.
    pub slabs: ArrayVec<SlabPicture, SLABS>,
    /// The places where free objects are, and how many each has. Every depth of a CPU's stock counts as 0.
    pub places: ArrayVec<(Place, usize), HOLDERS>,
    /// The first objects of each stock, in their order, each after the index of its place.
    pub stocked: ArrayVec<(u8, usize), 1024>,
    /// What is free in those slabs, by slab and then by address.
    pub spans: ArrayVec<FreeSpan, 2048>,
}

/// One list of slabs in a [`Snapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabList {
    /// What it is called. Full slabs that are on no list have none.
    pub name: Option<&'static str>,
    /// The CPU whose list it is.
    pub cpu: Option<usize>,
    /// Or else the node.
    pub node: Option<usize>,
    /// How many slabs it has.
    pub slabs: usize,
}

/// A slab, or one of SLOB's pages, in a [`Snapshot`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabPicture {
    /// The index of its list.
    pub list: usize,
    /// All of its memory.
    pub bytes: Range<usize>,
    /// The part of that which is slots, or SLOB's blocks.
    pub slots: Range<usize>,
    /// Whether there was room for all of its spans.
    pub is_complete: bool,
}

/// Free bytes of one slab that touch and are in one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct FreeSpan {
    /// The index of the slab.
    pub slab: u8,
    /// How far from the slab's first slot they start.
    pub start: u32,
    /// And end.
    pub end: u32,
    /// The index of the place.
    pub place: u8,
}

impl Snapshot {
    /// A snapshot of nothing.
    pub const fn new() -> Self {
        Self {
            stock: "",
            lists: ArrayVec::new_const(),
            slabs: ArrayVec::new_const(),
            places: ArrayVec::new_const(),
            stocked: ArrayVec::new_const(),
            spans: ArrayVec::new_const(),
        }
    }

    /// Forgets the cache before, without a copy of the whole on the stack.
    fn clear(&mut self) {
        self.lists.clear();
        self.slabs.clear();
        self.places.clear();
        self.stocked.clear();
        self.spans.clear();
    }

    fn add_slab(&mut self, on: SlabList, bytes: Range<usize>, slots: Range<usize>, focus: &[usize]) {
        let list = self.lists.iter().position(|&list| SlabList { slabs: 0, ..list } == on).unwrap_or(self.lists.len());
        if list == self.lists.len() && self.lists.try_push(on).is_err() {
            return;
        }
        self.lists[list].slabs += 1;
        // The last places are kept for the slabs in focus.
        let has_room = self.lists[list].slabs <= SLABS_A_LIST && self.slabs.remaining_capacity() > focus.len();
        if has_room || focus.iter().any(|address| bytes.contains(address)) {
            _ = self.slabs.try_push(SlabPicture { list, bytes, slots, is_complete: true });
        }
    }

    fn add_free(&mut self, place: Place, bytes: Range<usize>) -> Option<()> {
        let place = if let Place::Cpu { cpu, .. } = place { Place::Cpu { cpu, depth: 0 } } else { place };
        // A place's objects come together, so it is most likely the last.
        let index = self.places.iter().rposition(|&(other, _)| other == place).unwrap_or(self.places.len());
        if index == self.places.len() {
            self.places.try_push((place, 0)).ok()?;
        }
        self.places[index].1 += 1;
        let is_named = !matches!(place, Place::Slab | Place::Frozen { .. }) && self.places[index].1 <= OBJECTS_A_STOCK;
        let place = index as u8;
        if is_named {
            _ = self.stocked.try_push((place, bytes.start));
        }
        let (slab, picture) = (0..).zip(&mut self.slabs).find(|(_, slab)| slab.slots.contains(&bytes.start))?;
        let [start, end] = [bytes.start, bytes.end].map(|address| (address - picture.slots.start) as u32);
        match self.spans.last_mut().filter(|span| (span.slab, span.place) == (slab, place)) {
            Some(span) if span.end == start => span.end = end,
            Some(span) if span.start == end => span.start = start,
            _ => picture.is_complete &= self.spans.try_push(FreeSpan { slab, start, end, place }).is_ok(),
        }
        Some(())
    }
}

impl<P: Platform> AnyCache<P> {
    pub(crate) fn snapshot(
        &self,
        backend: &dyn Inspect<P>,
        snapshot: &mut Snapshot,
        focus: &[usize],
        hints: &mut dyn Iterator<Item = usize>,
    ) -> Result<(), Error> {
        let all = self.heap.machine.all_cpus()?;
        let cx = self.context();
        let info = self.counts();
        snapshot.clear();
        snapshot.stock = backend.stock_name();
        let mut listed = 0;
        backend.visit_slabs(cx, all, &mut |SlabView { list, holder, bytes, slots }| {
            let (cpu, node) = match holder {
                Holder::Cpu(cpu) => (Some(cpu), None),
                Holder::Node(node) => (None, Some(node)),
            };
            snapshot.add_slab(SlabList { name: Some(list), cpu, node, slabs: 0 }, bytes, slots, focus);
            listed += 1;
        });
        if listed < info.slabs && info.objects_per_slab > 0 {
            let mut unlisted = self.slabs_around(&mut focus.iter().copied().chain(hints), info.slabs);
            backend.visit_slabs(cx, all, &mut |slab| unlisted.retain(|bytes| *bytes != slab.bytes));
            for bytes in unlisted {
                let slots = bytes.start..bytes.start + (bytes.len() / info.size).min(info.objects_per_slab) * info.size;
                snapshot.add_slab(SlabList { name: None, cpu: None, node: None, slabs: 0 }, bytes, slots, focus);
            }
        }
        backend.visit_free(cx, all, &mut |(place, bytes)| _ = snapshot.add_free(place, bytes));
        snapshot.spans.sort_unstable();
        Ok(())
    }

    /// The first of the cache's slabs, of which it has `slabs`, that some addresses point into.
    fn slabs_around(&self, addresses: &mut dyn Iterator<Item = usize>, slabs: usize) -> ArrayVec<Range<usize>, SLABS> {
        let _look = self.heap.machine.look();
        let mut found = ArrayVec::new();
        let pages = addresses.filter_map(|address| self.heap.machine.try_slab_of(address));
        for slab in pages.filter(|slab| slab.is_open_for(self.context().owner())) {
            let bytes = slab.base::<P>()..slab.base::<P>() + slab.bytes::<P>();
            if !found.contains(&bytes) {
                found.push(bytes);
            }
            if found.len() == slabs.min(SLABS) {
                break;
            }
        }
        found
    }
}

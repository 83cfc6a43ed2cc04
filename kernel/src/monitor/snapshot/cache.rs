//! One cache as a snapshot has it: all of it counted, and a bounded share of it in detail.

use core::cell::Cell;
use core::fmt::{self, Write};
use core::ops::Range;

use arrayvec::{ArrayString, ArrayVec};
use flagstone_boot::layout::LINEAR;
use flagstone_boot::{MAX_CPUS, MAX_NODES};
use flagstone_slab::{CacheInfo, Part, Place};
use nojson::JsonObjectFormatter;

use crate::memory::{heaps, pages};
use crate::monitor::look::zone_name;

/// How many slabs of each list are given in detail, besides the one that has `$`.
const SLABS_A_LIST: usize = 8;

/// How many objects of each stock are named.
const OBJECTS_A_STOCK: usize = 128;

/// For how many objects of a checked cache `whatis` is asked. Each question may interrupt other CPUs.
const NOTES: usize = 256;

/// How many lists of slabs, and how many places for free objects, there can be.
const HOLDERS: usize = 2 * MAX_CPUS + 6 * MAX_NODES;

#[derive(Clone, Copy, PartialEq, Eq)]
struct ListName {
    name: Option<&'static str>,
    cpu: Option<usize>,
    /// None if the list is a CPU's, or is no list.
    node: Option<usize>,
}

struct List {
    name: ListName,
    slabs: usize,
}

struct Slab {
    list: usize,
    bytes: Range<usize>,
    slots: Range<usize>,
    /// Whether there was room for all of its free spans.
    is_complete: bool,
}

/// Somewhere that free objects are.
struct Holding {
    /// What `whatis` says of them.
    words: ArrayString<48>,
    objects: usize,
}

/// Free bytes of one slab that touch and are in one place. The offsets count from its first slot.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    slab: u8,
    start: u32,
    end: u32,
    place: u8,
}

pub struct Picture {
    info: Option<CacheInfo>,
    object_size: usize,
    last: Option<usize>,
    stock: &'static str,
    lists: ArrayVec<List, HOLDERS>,
    slabs: ArrayVec<Slab, 64>,
    places: ArrayVec<Holding, HOLDERS>,
    /// The place that was seen last, and its index.
    recent: Option<(Place, u8)>,
    spans: ArrayVec<Span, 2048>,
    /// The first objects of each stock, each with the index of its place.
    stocked: ArrayVec<(u8, usize), 1024>,
}

impl Picture {
    pub const fn new() -> Self {
        Self {
            info: None,
            object_size: 0,
            last: None,
            stock: "",
            lists: ArrayVec::new_const(),
            slabs: ArrayVec::new_const(),
            places: ArrayVec::new_const(),
            recent: None,
            spans: ArrayVec::new_const(),
            stocked: ArrayVec::new_const(),
        }
    }

    /// Forgets the cache before. `last` is the value of `$`.
    pub fn start(&mut self, info: CacheInfo, object_size: usize, last: Option<usize>) {
        (self.info, self.object_size, self.last) = (Some(info), object_size, last);
        (self.stock, self.recent) = ("", None);
        self.lists.clear();
        self.slabs.clear();
        self.places.clear();
        self.spans.clear();
        self.stocked.clear();
    }

    pub fn add(&mut self, part: Part) {
        match part {
            Part::Slab { list: name, cpu, bytes, slots, .. } => {
                let node = pages::descriptor(bytes.start).map(|page| page.node());
                let node = node.filter(|_| name.is_some() && cpu.is_none());
                _ = self.add_slab(ListName { name, cpu, node }, bytes, slots);
            }
            Part::Free { place, stock, bytes, .. } => {
                self.stock = stock;
                _ = self.add_free(place, bytes);
            }
            _ => {}
        }
    }

    fn add_slab(&mut self, name: ListName, bytes: Range<usize>, slots: Range<usize>) -> Option<()> {
        let list = self.lists.iter().position(|list| list.name == name).unwrap_or(self.lists.len());
        if list == self.lists.len() {
            self.lists.try_push(List { name, slabs: 0 }).ok()?;
        }
        self.lists[list].slabs += 1;
        // The last place is kept for the slab that has `$`.
        let has_room = self.lists[list].slabs <= SLABS_A_LIST && self.slabs.remaining_capacity() > 1;
        if has_room || self.last.is_some_and(|last| bytes.contains(&last)) {
            self.slabs.try_push(Slab { list, bytes, slots, is_complete: true }).ok()?;
        }
        Some(())
    }

    fn add_free(&mut self, place: Place, bytes: Range<usize>) -> Option<()> {
        let index = self.index_of(place)?;
        let holding = &mut self.places[usize::from(index)];
        holding.objects += 1;
        if !matches!(place, Place::Slab | Place::Frozen { .. }) && holding.objects <= OBJECTS_A_STOCK {
            _ = self.stocked.try_push((index, bytes.start));
        }
        let (number, slab) = (0..).zip(&mut self.slabs).find(|(_, slab)| slab.slots.contains(&bytes.start))?;
        let [start, end] = [bytes.start, bytes.end].map(|address| (address - slab.slots.start) as u32);
        match self.spans.last_mut().filter(|span| (span.slab, span.place) == (number, index)) {
            Some(span) if span.end == start => span.end = end,
            Some(span) if span.start == end => span.start = start,
            _ => slab.is_complete &= self.spans.try_push(Span { slab: number, start, end, place: index }).is_ok(),
        }
        Some(())
    }

    /// Places that `whatis` does not tell apart, such as two depths of one stock, are the same.
    fn index_of(&mut self, place: Place) -> Option<u8> {
        if self.recent.is_none_or(|(recent, _)| recent != place) {
            let mut words = ArrayString::new();
            write!(words, "{place}").ok()?;
            let index = self.places.iter().position(|holding| holding.words == words).unwrap_or(self.places.len());
            if index == self.places.len() {
                self.places.try_push(Holding { words, objects: 0 }).ok()?;
            }
            self.recent = Some((place, index as u8));
        }
        self.recent.map(|(_, index)| index)
    }

    /// Readies it to be written.
    pub fn finish(&mut self) {
        self.spans.sort_unstable();
    }

    /// Writes the cache's totals, the places of its free objects, and its lists of slabs.
    pub fn write(&self, f: &mut JsonObjectFormatter) -> fmt::Result {
        let info = self.info.as_ref().ok_or(fmt::Error)?;
        f.members([("object_size", self.object_size), ("slot_size", info.size), ("per_slab", info.objects_per_slab)])?;
        f.members([("objects", info.total_objects), ("slabs", info.slabs), ("pages", info.pages)])?;
        f.member("stock", self.stock)?;
        let places = (0..self.places.len()).map(|index| nojson::object(move |f| self.write_place(f, index)));
        f.member("places", nojson::array(|f| f.elements(places.clone())))?;
        let lists = (0..self.lists.len()).map(|index| nojson::object(move |f| self.write_list(f, index)));
        f.member("lists", nojson::array(|f| f.elements(lists.clone())))
    }

    /// Writes what `whatis` says of those objects of a checked cache of which it knows more than
    /// their place, and how far into its slot an object starts.
    pub fn write_notes(&self, f: &mut JsonObjectFormatter, is_checked: bool) -> fmt::Result {
        let size = self.info.as_ref().filter(|info| is_checked && info.objects_per_slab > 0).map(|info| info.size);
        let has_last = |slab: &&Slab| self.last.is_some_and(|last| slab.bytes.contains(&last));
        let slabs = self.slabs.iter().filter(has_last).chain(self.slabs.iter().filter(|slab| !has_last(slab)));
        let slots = slabs.flat_map(|slab| size.map(|size| slab.slots.clone().step_by(size))).flatten();
        let offset = Cell::new(0);
        let notes = slots.take(NOTES).filter_map(|slot| {
            let mut found = heaps::whatis(slot).ok()??;
            found.address = found.object?;
            offset.set(found.address - slot);
            let is_of_note = found.allocated.is_some() || found.place == Some(Place::SetAside);
            is_of_note.then_some(nojson::array(move |f| {
                f.element(slot - LINEAR)?;
                f.element(nojson::json(|f| f.string(&found)))
            }))
        });
        f.member("notes", nojson::array(|f| f.elements(notes.clone())))?;
        f.member("object_offset", offset.get())
    }

    fn write_place(&self, f: &mut JsonObjectFormatter, index: usize) -> fmt::Result {
        let Holding { words, objects } = &self.places[index];
        f.member("words", words.as_str())?;
        f.member("count", objects)?;
        let stocked = self.stocked.iter().filter(|&&(place, _)| usize::from(place) == index);
        f.member("slots", nojson::array(|f| f.elements(stocked.clone().map(|(_, slot)| slot.wrapping_sub(LINEAR)))))
    }

    fn write_list(&self, f: &mut JsonObjectFormatter, index: usize) -> fmt::Result {
        let List { name: ListName { name, cpu, node }, slabs } = self.lists[index];
        f.member("name", name)?;
        f.members([("cpu", cpu), ("node", node)])?;
        f.member("count", slabs)?;
        let shown = (0..).zip(&self.slabs).filter(|(_, slab)| slab.list == index && slab.is_complete);
        let shown = shown.map(|(number, slab)| nojson::object(move |f| self.write_slab(f, number, slab)));
        f.member("slabs", nojson::array(|f| f.elements(shown.clone())))
    }

    fn write_slab(&self, f: &mut JsonObjectFormatter, number: u8, Slab { bytes, slots, .. }: &Slab) -> fmt::Result {
        let page = pages::descriptor(bytes.start).ok_or(fmt::Error)?;
        f.members([("address", bytes.start - LINEAR), ("bytes", bytes.len())])?;
        f.members([("first", slots.start - LINEAR), ("length", slots.len()), ("node", page.node())])?;
        f.member("zone", zone_name(page.zone()))?;
        let spans = self.spans.iter().filter(|span| span.slab == number);
        let spans = spans.map(|span| [span.start, span.end, span.place.into()]);
        f.member("free", nojson::array(|f| f.elements(spans.clone())))
    }
}

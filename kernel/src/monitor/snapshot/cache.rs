//! One cache's [`Snapshot`], as JSON.

use core::cell::Cell;
use core::fmt;

use flagstone_boot::layout::LINEAR;
use flagstone_slab::{CacheInfo, Place, SlabList, SlabPicture, Snapshot};
use nojson::JsonObjectFormatter;

use crate::memory::{heaps, pages};
use crate::monitor::look::zone_name;

/// For how many objects of a checked cache `whatis` is asked. Each question may interrupt other CPUs.
const NOTES: usize = 256;

pub struct Picture<'a> {
    pub seen: &'a Snapshot,
    pub info: CacheInfo,
    pub object_size: usize,
    /// The addresses of its [pins](super::pins).
    pub pinned: &'a [usize],
}

impl Picture<'_> {
    pub fn write(&self, f: &mut JsonObjectFormatter) -> fmt::Result {
        let info = &self.info;
        f.members([("object_size", self.object_size), ("slot_size", info.size), ("per_slab", info.objects_per_slab)])?;
        f.members([("objects", info.total_objects), ("slabs", info.slabs), ("pages", info.pages)])?;
        f.member("stock", self.seen.stock)?;
        let places = (0..self.seen.places.len()).map(|index| nojson::object(move |f| self.write_place(f, index)));
        f.member("places", nojson::array(|f| f.elements(places.clone())))?;
        let lists = (0..self.seen.lists.len()).map(|index| nojson::object(move |f| self.write_list(f, index)));
        f.member("lists", nojson::array(|f| f.elements(lists.clone())))
    }

    /// Writes what `whatis` says of those objects of a checked cache of which it knows more than
    /// their place, and how far into its slot an object starts.
    pub fn write_notes(&self, f: &mut JsonObjectFormatter, is_checked: bool) -> fmt::Result {
        let size = Some(&self.info).filter(|info| is_checked && info.objects_per_slab > 0).map(|info| info.size);
        let has_pin = |start: usize, bytes: usize| self.pinned.iter().any(|pin| (start..start + bytes).contains(pin));
        let slabs = |with_pin| {
            self.seen.slabs.iter().filter(move |slab| has_pin(slab.bytes.start, slab.bytes.len()) == with_pin)
        };
        let slots = slabs(true).chain(slabs(false));
        let slots = slots.flat_map(|slab| size.map(|size| slab.slots.clone().step_by(size))).flatten();
        // The pinned objects come first, and then the rest of their slabs.
        let is_pinned = |&slot: &usize| has_pin(slot, self.info.size);
        let slots = slots.clone().filter(is_pinned).chain(slots.filter(|slot| !is_pinned(slot)));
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
        let (place, objects) = self.seen.places[index];
        f.member("words", nojson::json(|f| f.string(place)))?;
        f.member("count", objects)?;
        let stocked = self.seen.stocked.iter().filter(|&&(place, _)| usize::from(place) == index);
        f.member("slots", nojson::array(|f| f.elements(stocked.clone().map(|(_, slot)| slot.wrapping_sub(LINEAR)))))
    }

    fn write_list(&self, f: &mut JsonObjectFormatter, index: usize) -> fmt::Result {
        let SlabList { name, cpu, node, slabs, .. } = self.seen.lists[index];
        f.member("name", name)?;
        f.members([("cpu", cpu), ("node", node)])?;
        f.member("count", slabs)?;
        let shown = (0..).zip(&self.seen.slabs).filter(|(_, slab)| slab.list == index && slab.is_complete);
        let shown = shown.map(|(number, slab)| nojson::object(move |f| self.write_slab(f, number, slab)));
        f.member("slabs", nojson::array(|f| f.elements(shown.clone())))
    }

    fn write_slab(
        &self,
        f: &mut JsonObjectFormatter,
        number: u8,
        SlabPicture { bytes, slots, .. }: &SlabPicture,
    ) -> fmt::Result {
        let page = pages::descriptor(bytes.start).ok_or(fmt::Error)?;
        f.members([("address", bytes.start - LINEAR), ("bytes", bytes.len())])?;
        f.members([("first", slots.start - LINEAR), ("length", slots.len()), ("node", page.node())])?;
        f.member("zone", zone_name(page.zone()))?;
        let spans = self.seen.spans.iter().filter(|span| span.slab == number);
        let spans = spans.map(|span| [span.start, span.end, span.place.into()]);
        f.member("free", nojson::array(|f| f.elements(spans.clone())))
    }
}

//! A drawing of a cache, 80 columns wide.

use core::fmt::{self, Write};
use core::ops::Range;

use arrayvec::{ArrayString, ArrayVec};

use crate::backend::SlabView;
use crate::spec::WORD;
use crate::sync::Relaxed;
use crate::{Backend, Error, KmemCache, Place, Platform};

/// How many characters a slab or an array is drawn with, at most.
const CELLS: usize = 48;
/// How many slabs of each list are drawn.
const ROWS_A_LIST: usize = 4;

/// One slab. Each cell stands for `per_cell` bytes, and counts those that are parked and free.
struct Row {
    list: usize,
    slots: Range<usize>,
    per_cell: usize,
    cells: [(u32, u32); CELLS],
}

/// One list, and how many slabs it has.
struct Heading {
    name: &'static str,
    cpu: Option<usize>,
    node: usize,
    slabs: usize,
}

/// What was seen of a cache, to be drawn once the locks have been dropped.
#[derive(Default)]
struct Snapshot {
    lists: ArrayVec<Heading, 12>,
    rows: ArrayVec<Row, 16>,
    /// The places where objects are parked, and how many each has.
    stocks: ArrayVec<(Place, usize), 16>,
    listed: usize,
    undrawn_stock: usize,
    /// The first slab's start, first slot, last slot's end, and end.
    layout: Option<[usize; 4]>,
}

impl Snapshot {
    fn add_slab<P: Platform>(&mut self, SlabView { page, list: name, cpu, span }: SlabView, unit: usize) {
        let (base, first, node) = (page.base::<P>(), page.s_mem.get(), if cpu.is_some() { 0 } else { page.node() });
        self.listed += 1;
        self.layout.get_or_insert([base, first, first + span, base + page.slab_bytes::<P>()]);
        let same = |list: &Heading| (list.name, list.cpu, list.node) == (name, cpu, node);
        if !self.lists.iter().any(same) {
            _ = self.lists.try_push(Heading { name, cpu, node, slabs: 0 });
        }
        let Some(list) = self.lists.iter().position(same) else { return };
        self.lists[list].slabs += 1;
        if self.lists[list].slabs <= ROWS_A_LIST {
            let per_cell = span.div_ceil(unit).div_ceil(CELLS) * unit;
            _ = self.rows.try_push(Row { list, slots: first..first + span, per_cell, cells: [(0, 0); CELLS] });
        }
    }

    fn add_free(&mut self, place: Place, bytes: Range<usize>) {
        let stock = if let Place::Cpu { cpu, .. } = place { Place::Cpu { cpu, depth: 0 } } else { place };
        if !matches!(place, Place::Slab | Place::Frozen { .. }) {
            match self.stocks.iter_mut().find(|(other, _)| *other == stock) {
                Some((_, count)) => *count += 1,
                None => self.undrawn_stock += usize::from(self.stocks.try_push((stock, 1)).is_err()),
            }
        }
        let Some(row) = self.rows.iter_mut().find(|row| row.slots.contains(&bytes.start)) else { return };
        for (start, (parked, free)) in row.slots.clone().step_by(row.per_cell).zip(&mut row.cells) {
            let overlap = bytes.end.min(start + row.per_cell).saturating_sub(bytes.start.max(start));
            *(if place == Place::Slab { free } else { parked }) += overlap as u32;
        }
    }
}

impl Row {
    /// A cell shows what most of its bytes are, but never hides a live object.
    fn draw(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "  {:#018x} ", self.slots.start)?;
        for (start, &(parked, free)) in self.slots.clone().step_by(self.per_cell).zip(&self.cells) {
            let live = (self.per_cell.min(self.slots.end - start) as u32).saturating_sub(parked + free);
            f.write_char(match (live, parked + free) {
                (_, 0) => '#',
                (1.., _) => '+',
                _ if parked >= free => 'o',
                _ => '.',
            })?;
        }
        writeln!(f)
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// A drawing of the cache for a terminal: the CPUs' stocks, each list's first few slabs with
    /// their live, parked and free objects, and the byte layout of one slab.
    pub fn map(&self) -> Result<impl fmt::Display, Error> {
        let (reach, mut seen) = (self.heap.reach()?, Snapshot::default());
        let unit = if B::HAS_SLABS { self.size } else { WORD };
        B::visit_slabs(self, reach, &mut |_, view| seen.add_slab::<P>(view, unit));
        // SLOB's free blocks are not any one cache's, but its kmalloc caches'.
        for owner in self.heap.caches().filter(|other| other.address() == self.address() || !B::HAS_SLABS) {
            B::visit_free(&owner, reach, &mut |_, (place, bytes)| seen.add_free(place, bytes));
        }
        Ok(fmt::from_fn(move |f| self.draw(&seen, f)))
    }

    fn draw(&self, seen: &Snapshot, f: &mut fmt::Formatter) -> fmt::Result {
        let info = self.info();
        writeln!(f, "{}", info.name)?;
        if B::HAS_SLABS {
            writeln!(f, "slabs: {}, each of {} x {} bytes", info.slabs, info.objects_per_slab, self.size)?;
        } else {
            writeln!(f, "live objects: {}, in pages that all caches share", info.active_objects)?;
        }
        writeln!(f, "# live   o parked   . free   + partly live")?;
        for &(place, count) in &seen.stocks {
            let mut label = ArrayString::<32>::new();
            let array = info.tunables.is_some();
            match place {
                Place::Cpu { cpu, .. } => write!(label, "cpu{cpu} {}", if array { "array" } else { "free list" })?,
                Place::Shared { node } => write!(label, "node {node} shared array")?,
                Place::Alien { node } => write!(label, "node {node} alien arrays")?,
                _ => {}
            }
            let more = if count > CELLS { "..." } else { "" };
            writeln!(f, "{label:<20} {:o<width$}{more} {count}", "", width = count.min(CELLS))?;
        }
        if seen.undrawn_stock > 0 {
            writeln!(f, "{} more objects are parked elsewhere", seen.undrawn_stock)?;
        }
        for (index, list) in seen.lists.iter().enumerate() {
            match list.cpu {
                Some(cpu) => writeln!(f, "cpu{cpu} {}: {}", list.name, list.slabs)?,
                None => writeln!(f, "node {} {}: {}", list.node, list.name, list.slabs)?,
            }
            let mut rows = seen.rows.iter().filter(|row| row.list == index);
            let drawn = rows.clone().count();
            rows.try_for_each(|row| row.draw(f))?;
            if list.slabs > drawn {
                writeln!(f, "  and {} more", list.slabs - drawn)?;
            }
        }
        let elsewhere = seen.listed - seen.lists.iter().map(|list| list.slabs).sum::<usize>();
        for (count, what) in
            [(elsewhere, "on other lists"), (info.slabs.saturating_sub(seen.listed), "full, on no list")]
        {
            if count > 0 {
                writeln!(f, "{what}: {count}")?;
            }
        }
        if let Some([base, first, last, end]) = seen.layout.filter(|_| B::HAS_SLABS) {
            let slots = (last - first) / self.size;
            writeln!(f, "bytes of one slab:")?;
            writeln!(
                f,
                "  | {} of colour | {slots} x {} of objects | {} at the end |",
                first - base,
                self.size,
                end - last
            )?;
        }
        if self.guards.obj_offset > 0 {
            let (zone, size) = (self.guards.red_left_pad, self.object_size());
            writeln!(f, "bytes of one object:")?;
            writeln!(
                f,
                "  | {} of header | {zone} red | {size} of object | {zone} or more red |",
                self.guards.obj_offset - zone
            )?;
        }
        B::describe_slab(self, f)
    }
}

//! A drawing of a cache, 80 columns wide.

use core::fmt::{self, Write};
use core::mem;
use core::ops::Range;

use arrayvec::{ArrayString, ArrayVec};

use crate::api::error::Error;
use crate::api::info::{CacheInfo, Place};
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::contract::{Holder, Inspect, SlabView};
use crate::heap::state::AnyCache;
use crate::raw::cell::PlainAccess;

/// How many characters a slab or an array is drawn with, at most.
const CELLS: usize = 48;
/// How many slabs of each list are drawn.
const ROWS_A_LIST: usize = 4;

/// How many colours are listed, and how many objects of each.
const COLOURS_LISTED: usize = 4;
const OBJECTS_LISTED: usize = 6;

/// One slab. Each cell stands for `per_cell` bytes, and counts those that are parked and free.
struct Row {
    list: usize,
    /// How many bytes of the slab come before its slots.
    offset: usize,
    slots: Range<usize>,
    per_cell: usize,
    cells: [(u32, u32); CELLS],
}

/// One list, and how many slabs it has.
struct Heading {
    name: &'static str,
    holder: Holder,
    slabs: usize,
}

/// What was seen of a cache, to be drawn once the locks have been dropped.
#[derive(Default)]
struct Sketch {
    /// How many colours the cache has, and how many bytes apart they are.
    colours: usize,
    colour_off: usize,
    lists: ArrayVec<Heading, 12>,
    rows: ArrayVec<Row, 16>,
    /// The places where objects are parked, and how many each has.
    stocks: ArrayVec<(Place, usize), 16>,
    listed: usize,
    undrawn_stock: usize,
    /// The first slab's start, first slot, last slot's end, and end.
    layout: Option<[usize; 4]>,
}

impl Sketch {
    fn add_slab(&mut self, SlabView { list: name, holder, bytes, slots }: SlabView, unit: usize) {
        self.listed += 1;
        self.layout.get_or_insert([bytes.start, slots.start, slots.end, bytes.end]);
        let same = |list: &Heading| list.name == name && list.holder == holder;
        if !self.lists.iter().any(same) {
            _ = self.lists.try_push(Heading { name, holder, slabs: 0 });
        }
        let Some(list) = self.lists.iter().position(same) else { return };
        self.lists[list].slabs += 1;
        if self.lists[list].slabs <= ROWS_A_LIST {
            let per_cell = slots.len().div_ceil(unit).div_ceil(CELLS) * unit;
            _ = self.rows.try_push(Row {
                list,
                offset: slots.start - bytes.start,
                slots,
                per_cell,
                cells: [(0, 0); CELLS],
            });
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
        Ok(())
    }

    fn draw_scale(&self, info: &CacheInfo, f: &mut fmt::Formatter) -> fmt::Result {
        match (info.objects_per_slab, self.per_cell / info.size.max(1)) {
            (0, _) => writeln!(f, "in a page, each character is {} bytes", self.per_cell),
            (_, 1) => writeln!(f, "in a slab, each character is 1 object"),
            (_, objects) => writeln!(f, "in a slab, each character is {objects} objects"),
        }
    }
}

impl<P: Platform> AnyCache<P> {
    pub(crate) fn map(&self, backend: &dyn Inspect<P>) -> Result<impl fmt::Display, Error> {
        let all = self.heap.machine.all_cpus()?;
        let info = self.info();
        let unit = if info.objects_per_slab > 0 { self.size } else { WORD };
        let (colours, colour_off) = backend.colours();
        let mut seen = Sketch { colours, colour_off, ..Sketch::default() };
        backend.visit_slabs(self.context(), all, &mut |view| seen.add_slab(view, unit));
        backend.visit_free(self.context(), all, &mut |(place, bytes)| seen.add_free(place, bytes));
        Ok(fmt::from_fn(move |f| {
            draw_title(&info, f)?;
            seen.draw_stocks(backend.stock_name(), f)?;
            seen.draw_lists(&info, f)?;
            seen.draw_colours(&info, P::CACHE_LINE, f)?;
            seen.draw_one_slab(&info, f)?;
            self.draw_one_object(f)?;
            backend.describe_slab(f)
        }))
    }

    fn draw_one_object(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if !self.is_checked() {
            return Ok(());
        }
        let zone = self.checker.guards.red_zone();
        let header = self.checker.guards.obj_offset() - zone;
        writeln!(f, "bytes of one object:")?;
        writeln!(
            f,
            "  | {header} of header | {zone} red | {} of object | {zone} or more red |",
            self.owner.object_size.get()
        )
    }
}

fn draw_title(info: &CacheInfo, f: &mut fmt::Formatter) -> fmt::Result {
    writeln!(f, "{}", info.name)?;
    match info.objects_per_slab {
        0 => writeln!(f, "live objects: {}, in pages that all caches share", info.active_objects)?,
        objects => writeln!(f, "slabs: {}, each of {objects} x {} bytes", info.slabs, info.size)?,
    }
    writeln!(f, "# live   o parked   . free   + partly live")
}

impl Sketch {
    /// `own` is what a CPU's own stock is called.
    fn draw_stocks(&self, own: &str, f: &mut fmt::Formatter) -> fmt::Result {
        for &(place, count) in &self.stocks {
            let mut label = ArrayString::<32>::new();
            match place {
                Place::Cpu { cpu, .. } => write!(label, "cpu{cpu} {own}")?,
                Place::Shared { node } => write!(label, "node {node} shared array")?,
                Place::Alien { node } => write!(label, "node {node} alien arrays")?,
                Place::Spare { cpu } => write!(label, "cpu{cpu} spare sheaf")?,
                Place::Barn { node } => write!(label, "node {node} barn")?,
                Place::Hoard { cpu } => write!(label, "cpu{cpu} hoard")?,
                _ => {}
            }
            let more = if count > CELLS { "..." } else { "" };
            writeln!(f, "{label:<20} {:o<width$}{more} {count}", "", width = count.min(CELLS))?;
        }
        if self.undrawn_stock > 0 {
            writeln!(f, "{} more objects are parked elsewhere", self.undrawn_stock)?;
        }
        Ok(())
    }

    fn draw_lists(&self, info: &CacheInfo, f: &mut fmt::Formatter) -> fmt::Result {
        let mut scale = 0;
        for (index, list) in self.lists.iter().enumerate() {
            let rows = self.rows.iter().filter(|row| row.list == index);
            let mut rescale = |row: &Row, f: &mut fmt::Formatter| {
                if mem::replace(&mut scale, row.per_cell) == row.per_cell { Ok(()) } else { row.draw_scale(info, f) }
            };
            rows.clone().take(1).try_for_each(|first| rescale(first, f))?;
            match list.holder {
                Holder::Cpu(cpu) => writeln!(f, "cpu{cpu} {}: {}", list.name, list.slabs)?,
                Holder::Node(node) => writeln!(f, "node {node} {}: {}", list.name, list.slabs)?,
            }
            let drawn = rows.clone().count();
            for row in rows {
                rescale(row, f)?;
                row.draw(f)?;
                if self.colours > 1 {
                    write!(f, " colour {}", row.offset / self.colour_off)?;
                }
                writeln!(f)?;
            }
            if list.slabs > drawn {
                writeln!(f, "  and {} more", list.slabs - drawn)?;
            }
        }
        let elsewhere = self.listed - self.lists.iter().map(|list| list.slabs).sum::<usize>();
        let unlisted = info.slabs.saturating_sub(self.listed);
        let mut rest =
            [(elsewhere, "on other lists"), (unlisted, "full, on no list")].into_iter().filter(|&(count, _)| count > 0);
        rest.try_for_each(|(count, what)| writeln!(f, "{what}: {count}"))
    }

    /// Lists the hardware's cache lines in which a slab's objects start, for the first few colours.
    fn draw_colours(&self, info: &CacheInfo, line: usize, f: &mut fmt::Formatter) -> fmt::Result {
        if self.colours < 2 {
            return Ok(());
        }
        writeln!(f, "{} colours; the {line}-byte cache lines of a slab in which its objects start:", self.colours)?;
        for colour in 0..self.colours.min(COLOURS_LISTED) {
            write!(f, "  colour {colour}:")?;
            let starts = (0..info.objects_per_slab).map(|object| colour * self.colour_off + object * info.size);
            starts.take(OBJECTS_LISTED).try_for_each(|start| write!(f, " {:5}", start / line))?;
            writeln!(f, "{}", if info.objects_per_slab > OBJECTS_LISTED { " ..." } else { "" })?;
        }
        if self.colours > COLOURS_LISTED { writeln!(f, "  and so on") } else { Ok(()) }
    }

    fn draw_one_slab(&self, info: &CacheInfo, f: &mut fmt::Formatter) -> fmt::Result {
        let Some([base, first, last, end]) = self.layout.filter(|_| info.objects_per_slab > 0) else { return Ok(()) };
        let slots = (last - first) / info.size;
        writeln!(f, "bytes of one slab:")?;
        f.write_str("  ")?;
        if self.colours > 0 {
            write!(f, "| {} of colour ", first - base)?;
        }
        writeln!(f, "| {slots} x {} of objects | {} at the end |", info.size, end - last)
    }
}

//! `slabinfo` and `slabtop`: a line for each of the caches that a pattern chooses.

use core::cmp::Reverse;
use core::fmt::{self, Write};

use arrayvec::{ArrayString, ArrayVec};
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{print, println};
use flagstone_slab::{CacheInfo, Name};

use crate::input::name_pattern;
use crate::memory::heaps;
use crate::outcome::{Outcome, fail};

/// How many caches are sorted at a time. A list of them all would have to come from the heap.
const BATCH: usize = 64;

/// Visits the caches that a pattern chooses, and the one that has it for an alias.
fn each_cache(pattern: &str, visit: &mut dyn FnMut(CacheInfo)) {
    {
        let aliased = heaps::heap().find(pattern).map(|cache| cache.name());
        let is_chosen = |name: Name| Some(name) == aliased || name_pattern::chooses(pattern, &name);
        heaps::heap().caches().filter(|cache| is_chosen(cache.name())).for_each(|cache| visit(cache.info()));
    };
}

fn check(pattern: &str) -> Outcome {
    let mut is_any = false;
    each_cache(pattern, &mut |_| is_any = true);
    if !is_any {
        fail!("no cache's name matches '{pattern}'");
    }
    Ok(())
}

/// Prints so many lines of what is written to it, and then stops the writer.
struct Head(usize);

impl Write for Head {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.split_inclusive('\n').try_for_each(|piece| {
            print!("{piece}");
            self.0 -= usize::from(piece.ends_with('\n'));
            if self.0 == 0 { Err(fmt::Error) } else { Ok(()) }
        })
    }
}

pub fn slabinfo(pattern: &str) -> Outcome {
    check(pattern)?;
    // The version, and the columns' names.
    _ = write!(Head(2), "{}", heaps::heap().slabinfo());
    each_cache(pattern, &mut |info| println!("{info}"));
    Ok(())
}

/// What is in use, of how much.
#[derive(Default)]
struct Share {
    active: usize,
    total: usize,
}

impl Share {
    fn add(&mut self, active: usize, total: usize) {
        self.active += active;
        self.total += total;
    }

    fn print<T: fmt::Display>(&self, what: &str, show: impl Fn(usize) -> T) {
        let permille = (1000 * self.active + self.total / 2) / self.total.max(1);
        let (active, total, padding) = (show(self.active), show(self.total), 11 - what.len());
        print!(" Active / Total {what} (% used){:padding$}: ", "");
        println!("{active} / {total} ({}.{}%)", permille / 10, permille % 10);
    }
}

/// Bytes, as KiB to two places.
fn kib(bytes: usize) -> ArrayString<24> {
    let hundredths = (100 * bytes + 512) / 1024;
    let mut text = ArrayString::new();
    _ = write!(text, "{}.{:02}K", hundredths / 100, hundredths % 100);
    text
}

fn print_totals(pattern: &str) {
    let [mut objects, mut slabs, mut caches, mut bytes] = <[Share; 4]>::default();
    let (mut least, mut most) = (usize::MAX, 0);
    each_cache(pattern, &mut |info| {
        objects.add(info.active_objects, info.total_objects);
        slabs.add(info.active_slabs, info.slabs);
        caches.add(usize::from(info.total_objects > 0), 1);
        bytes.add(info.active_objects * info.size, info.total_objects * info.size);
        least = least.min(info.size);
        most = most.max(info.size);
    });
    objects.print("Objects", |count| count);
    slabs.print("Slabs", |count| count);
    caches.print("Caches", |count| count);
    bytes.print("Size", kib);
    let average = bytes.total / objects.total.max(1);
    println!(" Minimum / Average / Maximum Object : {} / {} / {}\n", kib(least), kib(average), kib(most));
}

/// Where a cache comes in the table: by its pages, then by its objects, and then by name.
fn rank(info: &CacheInfo) -> (Reverse<usize>, Reverse<usize>, &str) {
    (Reverse(info.pages), Reverse(info.total_objects), &info.name)
}

/// The caches that come next in the table.
fn batch_after(last: Option<&CacheInfo>, pattern: &str) -> ArrayVec<CacheInfo, BATCH> {
    let mut batch = ArrayVec::<CacheInfo, BATCH>::new();
    each_cache(pattern, &mut |info| {
        let place = batch.partition_point(|other| rank(other) < rank(&info));
        if place < BATCH && last.is_none_or(|last| rank(last) < rank(&info)) {
            batch.truncate(BATCH - 1);
            batch.insert(place, info);
        }
    });
    batch
}

fn print_row(info: &CacheInfo) {
    let CacheInfo { name, total_objects, active_objects, slabs, objects_per_slab, .. } = info;
    let percent = 100 * active_objects / total_objects.max(&1);
    print!("{total_objects:6} {active_objects:6} {percent:3}% {:>8}", kib(info.size));
    println!(" {slabs:6} {objects_per_slab:8} {:9}K {name}", info.pages * PAGE_SIZE / 1024);
}

pub fn slabtop(pattern: &str) -> Outcome {
    check(pattern)?;
    print_totals(pattern);
    println!("  OBJS ACTIVE  USE OBJ SIZE  SLABS OBJ/SLAB CACHE SIZE NAME");
    let mut last = None;
    loop {
        let mut batch = batch_after(last.as_ref(), pattern);
        batch.iter().for_each(print_row);
        if !batch.is_full() {
            return Ok(());
        }
        last = batch.pop();
    }
}

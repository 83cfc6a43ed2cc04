//! `snapshot`: the state of the heap and of buddy, as lines of JSON for `make view`.
//!
//! Each line is one *part*, and is left out if it is as it was last printed. Addresses are physical,
//! since a JSON number cannot hold a virtual one. `view/page/types.d.ts` describes every field.

mod cache;
mod pins;

use core::fmt::{self, Display, Write};
use core::iter;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_boot::{cpu, println, smp};
use flagstone_buddy::{MAX_ORDER, PAGEBLOCK_FRAMES, Page, State, ZoneInfo};
use flagstone_slab::{CacheFlags, Snapshot};
use nojson::{JsonArrayFormatter, JsonObjectFormatter};

use self::cache::Picture;
use self::pins::Pins;
use super::look::zone_name;
use super::records::Records;
use crate::input::addresses::Addresses;
use crate::memory::heaps;
use crate::memory::pages::{self, BUDDY};
use crate::memory::watch;
use crate::outcome::Outcome;

/// Writes some members of a JSON object.
type Members<'a> = &'a dyn Fn(&mut JsonObjectFormatter) -> fmt::Result;

/// How many blocks of each of buddy's lists are named.
const BLOCKS: usize = 8;

/// The checksum of the line that was last printed for each part, by a hash of the part's name. Two
/// parts that share a place are printed each time.
static PRINTED: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; _];

/// It is too large for a stack, and must not come from the heap that it shows.
static SNAPSHOT: cpu::Mutex<Snapshot> = cpu::Mutex::new(Snapshot::new());

/// Prints every part that has changed.
pub fn print(addresses: &Addresses, records: &Records) -> Outcome {
    print_if_changed("machine", "", &|f| {
        f.member("allocator", heaps::chosen().name())?;
        f.member("linear", nojson::json(|f| f.string(format_args!("{LINEAR:#x}"))))?;
        f.member("page_size", PAGE_SIZE)
    });
    let names = nojson::array(|f| {
        let own = heaps::heap().caches().map(|cache| [cache.name(); 2]);
        let merged = records.aliases().filter_map(|alias| Some([alias, heaps::heap().find(&alias)?.name()]));
        own.chain(merged).try_for_each(|[name, cache]| f.element([&*name, &*cache]))
    });
    print_if_changed("names", "", &|f| f.member("names", &names));

    let pins = Pins::gather(addresses)?;
    for cache in heaps::heap().caches() {
        let (seen, info) = (&mut *SNAPSHOT.lock(), cache.info());
        let pinned = &pins.within(cache.name(), info.objects_per_slab == 0);
        cache.snapshot(seen, pinned, &mut allocated_blocks())?;
        let picture = Picture { seen, info, object_size: cache.object_size(), pinned };
        let is_checked = cache.flags().intersects(CacheFlags::DEBUG);
        // These change nothing but the notes: a bug may set an object aside, and pinned objects come first.
        let of_notes = is_checked.then(|| (watch::bugs(), pinned));
        let state = format_args!("{}{of_notes:?}", nojson::object(|f| picture.write(f)));
        if has_changed("cache", &cache.name(), &state) {
            print_part("cache", &cache.name(), &|f| {
                picture.write(f)?;
                picture.write_notes(f, is_checked)
            });
        }
    }
    for zone in pages::zones() {
        let mut name = arrayvec::ArrayString::<32>::new();
        _ = write!(name, "node {} {}", zone.node, zone_name(zone.zone));
        print_if_changed("zone", &name, &|f| write_zone(f, &zone));
    }
    print_if_changed("pins", "", &|f| pins.write(f));
    println!("snapshot {}", nojson::object(|f| f.member("part", "end")));
    Ok(())
}

fn print_part(part: &str, name: &str, members: Members) {
    let line = nojson::object(|f| {
        f.members([("part", part), ("name", name)])?;
        members(f)
    });
    println!("snapshot {line}");
}

fn print_if_changed(part: &str, name: &str, members: Members) {
    if has_changed(part, name, &nojson::object(members)) {
        print_part(part, name, members);
    }
}

/// Whether a part differs from when this was last asked.
fn has_changed(part: &str, name: &str, state: &dyn Display) -> bool {
    struct Checksum(crc32fast::Hasher);

    impl Write for Checksum {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            self.0.update(text.as_bytes());
            Ok(())
        }
    }

    let mut sum = Checksum(crc32fast::Hasher::new());
    _ = write!(sum, "{part} {name} ");
    let printed = &PRINTED[sum.0.clone().finalize() as usize % PRINTED.len()];
    _ = write!(sum, "{state}");
    let sum = sum.0.finalize();
    printed.swap(sum, Relaxed) != sum
}

/// The address of each block and run that buddy has given out. Any of them may be a slab.
fn allocated_blocks() -> impl Iterator<Item = usize> {
    let starts = pages::machine().memory.iter().flat_map(|ram| {
        let mut frames = pages::frames(&ram.range);
        iter::from_fn(move || {
            let page = BUDDY.page(frames.next()?)?;
            frames.start = page.frame() + (1 << page.order().unwrap_or(0));
            Some(page)
        })
    });
    let allocated = starts.filter(|page| matches!(page.state(), State::Allocated(_) | State::Run));
    allocated.map(|page| LINEAR + page.frame() * PAGE_SIZE)
}

/// Writes a zone's lists that are not empty: each CPU's, and then its own. Its pageblocks follow.
fn write_zone(f: &mut JsonObjectFormatter, zone: &ZoneInfo) -> fmt::Result {
    f.members([("pages", zone.managed), ("free", zone.free)])?;
    let holders = smp::online().map(Some).chain([None]);
    let lists =
        holders.flat_map(|holder| (0..=MAX_ORDER).map(move |order| (holder, order))).filter_map(|(holder, order)| {
            let mut frames = [0; BLOCKS];
            let count = pages::free_list(zone, holder, order, &mut frames);
            (count > 0).then_some((holder, order, count, frames))
        });
    let lists = lists.map(|(holder, order, count, frames)| {
        nojson::object(move |f| {
            f.member("cpu", holder)?;
            f.member("order", order)?;
            f.member("count", count)?;
            f.member("blocks", &frames.map(|frame| frame * PAGE_SIZE)[..count.min(BLOCKS)])
        })
    });
    f.member("lists", nojson::array(|f| f.elements(lists.clone())))?;
    f.member("pageblocks", nojson::array(|f| pages::ranges(zone).try_for_each(|frames| write_pageblocks(f, frames))))
}

/// Writes each stretch of pageblocks of one type in a range of frames.
fn write_pageblocks(f: &mut JsonArrayFormatter, frames: Range<usize>) -> fmt::Result {
    let type_of = |frame| BUDDY.page(frame).map(Page::pageblock_type);
    let later = ((frames.start + 1).next_multiple_of(PAGEBLOCK_FRAMES)..frames.end).step_by(PAGEBLOCK_FRAMES);
    let mut starts = iter::once(frames.start).chain(later).peekable();
    while let Some(first) = starts.next() {
        let more = iter::from_fn(|| starts.next_if(|&next| type_of(next) == type_of(first))).count();
        f.element(nojson::object(|f| {
            f.members([("address", first * PAGE_SIZE), ("count", 1 + more)])?;
            f.member("type", type_of(first).map(pages::type_name))
        }))?;
    }
    Ok(())
}

//! `snapshot`: the state of the heap and of buddy, as lines of JSON for `make view`.
//!
//! Each line is one *part*, and is left out if it is as it was last printed. Addresses are physical,
//! since a JSON number cannot hold a virtual one. `view/page/types.d.ts` describes every field.

mod cache;

use core::fmt::{self, Display, Write};
use core::iter;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_boot::{cpu, println, smp};
use flagstone_buddy::{MAX_ORDER, State, ZoneInfo};
use flagstone_slab::CacheFlags;

use self::cache::Picture;
use super::look::zone_name;
use super::records::Records;
use crate::json;
use crate::memory::heaps::{self, BuiltIn};
use crate::memory::pages::{self, BUDDY};
use crate::memory::watch;
use crate::outcome::Outcome;

/// How many blocks of each of buddy's lists are named.
const BLOCKS: usize = 8;

/// The checksum of the line that was last printed for each part, by a hash of the part's name. Two
/// parts that share a place are printed each time.
static PRINTED: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; _];

/// It is too large for a stack, and must not come from the heap that it shows.
static PICTURE: cpu::Mutex<Picture> = cpu::Mutex::new(Picture::new());

/// Prints every part that has changed. `last` is the value of `$`.
pub fn print<B: BuiltIn>(last: Option<usize>, records: &Records<B>) -> Outcome {
    print_if_changed(
        "machine",
        "",
        &format_args!(r#""allocator":"{}","linear":"{LINEAR:#x}","page_size":{PAGE_SIZE}"#, B::NAME),
    );
    let names = fmt::from_fn(|f| {
        let own = B::heap().caches().map(|cache| [cache.name(); 2]);
        let merged = records.aliases().filter_map(|alias| Some([alias, B::heap().find(&alias)?.name()]));
        f.write_str(r#""names":"#)?;
        json::array(f, own.chain(merged), |f, [name, cache]| {
            write!(f, "[{},{}]", json::string(name), json::string(cache))
        })
    });
    print_if_changed("names", "", &names);

    for cache in B::heap().caches() {
        let picture = &mut *PICTURE.lock();
        picture.start(cache.info(), cache.object_size(), last);
        cache.walk(last.into_iter().chain(allocated_blocks()), &mut |part| picture.add(part))?;
        picture.finish();
        let is_checked = cache.flags().intersects(CacheFlags::DEBUG);
        // A bug may set an object aside, which changes nothing but what `whatis` says of it.
        let bugs = if is_checked { watch::bugs() } else { 0 };
        if has_changed("cache", &cache.name(), &format_args!("{picture}{bugs}")) {
            print_part("cache", &cache.name(), &format_args!("{picture},{}", picture.notes(is_checked)));
        }
    }
    for zone in pages::zones() {
        let mut name = arrayvec::ArrayString::<32>::new();
        _ = write!(name, "node {} {}", zone.node, zone_name(zone.zone));
        print_if_changed("zone", &name, &fmt::from_fn(|f| write_zone(f, &zone)));
    }
    if let Some(address) = last {
        let found = heaps::whatis(address)?;
        let cache = json::or_null(found.as_ref().and_then(|found| found.cache).map(json::string));
        let (address, whatis) = (address.saturating_sub(LINEAR), json::or_null(found.as_ref().map(json::string)));
        print_if_changed("last", "", &format_args!(r#""address":{address},"cache":{cache},"whatis":{whatis}"#));
    }
    println!(r#"snapshot {{"part":"end"}}"#);
    Ok(())
}

fn print_part(part: &str, name: &str, fields: &dyn Display) {
    println!(r#"snapshot {{"part":"{part}","name":{},{fields}}}"#, json::string(name));
}

fn print_if_changed(part: &str, name: &str, fields: &dyn Display) {
    if has_changed(part, name, fields) {
        print_part(part, name, fields);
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

/// Writes a zone's lists that are not empty: each CPU's, and then its own.
fn write_zone(f: &mut fmt::Formatter, zone: &ZoneInfo) -> fmt::Result {
    write!(f, r#""pages":{},"free":{},"lists":"#, zone.managed, zone.free)?;
    let holders = smp::online().map(Some).chain([None]);
    let lists =
        holders.flat_map(|holder| (0..=MAX_ORDER).map(move |order| (holder, order))).filter_map(|(holder, order)| {
            let mut frames = [0; BLOCKS];
            let count = pages::free_list(zone, holder, order, &mut frames);
            (count > 0).then_some((holder, order, count, frames))
        });
    json::array(f, lists, |f, (holder, order, count, frames)| {
        write!(f, r#"{{"cpu":{},"order":{order},"count":{count},"blocks":"#, json::or_null(holder))?;
        json::array(f, frames.iter().take(count), |f, frame| write!(f, "{}", frame * PAGE_SIZE))?;
        f.write_char('}')
    })
}

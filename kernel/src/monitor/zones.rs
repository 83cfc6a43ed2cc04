//! Linux's three files on the page allocator, column for column: `buddyinfo`, `pagetypeinfo` and `zoneinfo`.

use core::fmt::{self, Display};

use flagstone_boot::{cpu, print, println, smp};
use flagstone_buddy::{MAX_ORDER, MigrateType, PAGEBLOCK_FRAMES, ZoneInfo};

use super::look::zone_name;
use crate::memory::pages::{self, BUDDY};

/// The migrate types, as `pagetypeinfo` spells them.
const TYPE_TITLES: [&str; MigrateType::ALL.len()] = ["Unmovable", "Movable", "Reclaimable"];

/// Each value in a column of that width, with a space after it.
fn columns<T: Display>(width: usize, values: impl IntoIterator<Item = T> + Clone) -> impl Display {
    fmt::from_fn(move |f| values.clone().into_iter().try_for_each(|value| write!(f, "{value:>width$} ")))
}

fn title(zone: &ZoneInfo) -> impl Display {
    fmt::from_fn(|f| write!(f, "Node {}, zone {:>8}", zone.node, zone_name(zone.zone)))
}

pub fn buddyinfo() {
    pages::zones().for_each(|zone| println!("{} {}", title(&zone), columns(6, zone.free_blocks)));
}

pub fn pagetypeinfo() {
    let of_each_type = |zone: &ZoneInfo| {
        MigrateType::ALL.map(|migrate_type| cpu::masked(|| BUDDY.type_info(zone.node, zone.zone, migrate_type)))
    };
    println!("Page block order: {}\nPages per block:  {PAGEBLOCK_FRAMES}\n", PAGEBLOCK_FRAMES.ilog2());
    println!("{:43} {}", "Free pages count per migrate type at order", columns(6, 0..=MAX_ORDER));
    for zone in pages::zones() {
        for (name, info) in TYPE_TITLES.into_iter().zip(of_each_type(&zone)) {
            print!("Node {:4}, zone {:>8}, type {name:>12} ", zone.node, zone_name(zone.zone));
            println!("{}", columns(6, info.free_blocks));
        }
    }
    println!("\n{:23}{}", "Number of blocks type", columns(12, TYPE_TITLES));
    for zone in pages::zones() {
        println!("{} {}", title(&zone), columns(12, of_each_type(&zone).map(|info| info.pageblocks)));
    }
}

pub fn zoneinfo() {
    for zone in pages::zones() {
        let ranges = pages::ranges(&zone);
        let start = ranges.clone().next().map_or(0, |range| range.start);
        let end = ranges.clone().last().map_or(0, |range| range.end);
        println!("{}", title(&zone));
        // For Linux a page on a CPU's list is not free.
        println!("  pages free     {}", zone.free - pages::parked(&zone));
        let figures = [
            ("min", zone.marks.min),
            ("low", zone.marks.low),
            ("high", zone.marks.high),
            ("spanned", end - start),
            ("present", ranges.map(|range| range.len()).sum()),
            ("managed", zone.managed),
        ];
        figures.iter().for_each(|(name, pages)| println!("        {name:8} {pages}"));
        println!("        protection: (0, {})\n  pagesets", zone.lowmem_reserve);
        for cpu in smp::online() {
            println!("    cpu: {cpu}");
            println!("              count: {}", cpu::masked(|| BUDDY.cpu_frames(zone.node, zone.zone, cpu)));
            println!("              high:  {}\n              batch: {}", zone.cpu_limit, zone.cpu_batch);
        }
        println!("  start_pfn:           {start}");
    }
}

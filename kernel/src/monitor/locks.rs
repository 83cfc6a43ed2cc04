//! `lockstat`: how often the caches' and the zones' locks were taken, and how often their takers had to wait.

use flagstone_boot::{cpu, println};

use super::look::zone_name;
use crate::memory::heaps;
use crate::memory::pages::{self, BUDDY};

pub fn print() {
    for cache in heaps::heap().caches() {
        if let Some(counts) = cache.lock_counts().filter(|counts| counts.acquisitions > 0) {
            println!("cache={} acquisitions={} contentions={}", cache.name(), counts.acquisitions, counts.contentions);
        }
    }
    let mut zones = BUDDY.lock_counts();
    while let Some((node, zone, counts)) = cpu::masked(|| zones.next()) {
        let zone = zone_name(zone);
        println!("zone={zone} node={node} acquisitions={} contentions={}", counts.acquisitions, counts.contentions);
    }
}

pub fn reset() {
    heaps::heap().caches().for_each(|cache| cache.reset_lock_counts());
    pages::count_locks();
}

//! The addresses that a reader of the view will look for: `$`, those with names, and the objects of
//! bug reports. A snapshot has their slabs in detail, however far down a list they are.

use core::fmt;
use core::ops::Range;

use arrayvec::ArrayVec;
use flagstone_boot::cpu;
use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_buddy::State;
use flagstone_slab::{Error, Name, Place, Whatis};
use nojson::JsonObjectFormatter;

use crate::input::addresses::{Addresses, MOST_NAMES};
use crate::memory::pages::{self, BUDDY};
use crate::memory::{heaps, watch};

/// How many of the objects that have been set aside stay pinned: the latest.
const MOST_SET_ASIDE: usize = 32;

const MOST_PINS: usize = 1 + MOST_NAMES + watch::MOST_REPORTED + MOST_SET_ASIDE;

/// The objects of earlier reports. No walk of a cache tells which of its objects are set aside.
static SET_ASIDE: cpu::Mutex<ArrayVec<usize, MOST_SET_ASIDE>> = cpu::Mutex::new(ArrayVec::new_const());

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason<'a> {
    /// What follows the `$`, which may be nothing.
    Named(&'a str),
    Reported,
    SetAside,
}

struct Pin<'a> {
    reason: Reason<'a>,
    address: usize,
    /// The cache whose slab it is in.
    cache: Option<Name>,
}

pub struct Pins<'a>(ArrayVec<Pin<'a>, MOST_PINS>);

impl<'a> Pins<'a> {
    /// Gathers them. A report is news only to the first snapshot after it.
    pub fn gather(addresses: &'a Addresses) -> Result<Self, Error> {
        let mut pins = Self(ArrayVec::new());
        // While `$` names nothing, it is told as a null pointer, so that the view forgets the old value.
        pins.add(Reason::Named(""), addresses.last.unwrap_or(0))?;
        for (name, address) in addresses.named() {
            pins.add(Reason::Named(name), address)?;
        }

        let is_set_aside =
            |object| matches!(heaps::whatis(object), Ok(Some(Whatis { place: Some(Place::SetAside), .. })));
        let mut set_aside = SET_ASIDE.lock();
        set_aside.retain(|object| is_set_aside(*object));
        for &object in &*set_aside {
            pins.add(Reason::SetAside, object)?;
        }
        for object in watch::take_reported() {
            pins.add(Reason::Reported, object)?;
            if is_set_aside(object) && !set_aside.contains(&object) {
                if set_aside.is_full() {
                    set_aside.remove(0);
                }
                set_aside.push(object);
            }
        }
        Ok(pins)
    }

    fn add(&mut self, reason: Reason<'a>, address: usize) -> Result<(), Error> {
        let cache = heaps::whatis(address)?.and_then(|found| found.cache);
        self.0.push(Pin { reason, address, cache });
        Ok(())
    }

    /// The addresses that may be in a cache's slabs. Where caches share their pages, any may be.
    pub fn within(&self, cache: Name, shares_pages: bool) -> ArrayVec<usize, MOST_PINS> {
        let is_within = |pin: &&Pin| pin.cache.is_some_and(|own| own == cache || shares_pages);
        self.0.iter().filter(is_within).map(|pin| pin.address).collect()
    }

    pub fn write(&self, f: &mut JsonObjectFormatter) -> fmt::Result {
        let pins = self.0.iter().map(|pin| nojson::object(|f| pin.write(f)));
        f.member("pins", nojson::array(|f| f.elements(pins.clone())))
    }
}

impl Pin<'_> {
    fn write(&self, f: &mut JsonObjectFormatter) -> fmt::Result {
        let name = if let Reason::Named(name) = self.reason { Some(name) } else { None };
        let found = heaps::whatis(self.address).ok().flatten();
        f.member("name", name.map(|name| nojson::json(move |f| f.string(format_args!("${name}")))))?;
        f.member("address", self.address.saturating_sub(LINEAR))?;
        f.member("cache", self.cache.as_deref())?;
        f.member("whatis", found.as_ref().map(|found| nojson::json(move |f| f.string(found))))?;
        let block = whole_pages(self.address, found.as_ref());
        f.member("pages", block.map(|block| [block.start - LINEAR, block.len()]))?;
        let guarded = found.as_ref().filter(|found| found.is_guarded);
        f.member("guarded", guarded.and_then(|found| Some([found.object? - LINEAR, found.size?])))?;
        f.member("is_reported", self.reason == Reason::Reported)
    }
}

/// The block around an address, if it is in use and is no slab. `found` is what the heap knows of the address.
fn whole_pages(address: usize, found: Option<&Whatis>) -> Option<Range<usize>> {
    if let Some(found) = found {
        return found.cache.is_none().then(|| found.slab.clone());
    }
    let block = BUDDY.block(pages::descriptor(address)?.frame())?;
    let State::Allocated(order) = block.state() else { return None };
    let start = pages::address(block.frame());
    Some(start..start + (PAGE_SIZE << order))
}

//! The red zones of an object that has whole pages to itself: all that it leaves of them.

use core::ops::Range;

use super::checker::SMALLEST_PAGE;
use super::finding::Finding;
use super::header::Header;
use super::patterns::Pattern;
use crate::api::spec::WORD;
use crate::raw::memory::{RawCell, cells_at};

/// What SLUB has around a live object.
const RED: u64 = 0xcccc_cccc_cccc_cccc;

pub(crate) struct Surround<'a> {
    before: &'a [RawCell<u64>],
    /// The object, and what follows it.
    rest: &'a [RawCell<u64>],
    size: usize,
}

impl Surround<'_> {
    /// # Safety
    /// The pages stay mapped, and what the object leaves of them is the caller's. The object lies in them, and
    /// starts on a word. It has been [painted](Self::paint) round before it is examined.
    pub(crate) unsafe fn new(pages: Range<usize>, object: usize, size: usize) -> Self {
        // SAFETY: both views are of those pages, and the object's own bytes are only ever read, for a dump.
        let view = |bytes: Range<usize>| unsafe { cells_at(bytes.start, bytes.len() / WORD) };
        Self { before: view(pages.start..object), rest: view(object..pages.end), size }
    }

    fn patterns(&self) -> impl Iterator<Item = Pattern<'_>> {
        Pattern::slack(self.rest, self.size, RED).into_iter().chain([Pattern::guard(self.before, RED)])
    }

    pub(crate) fn paint(&self) {
        self.patterns().for_each(|pattern| pattern.paint());
    }

    /// Finds the first damage to the red zones of an object with this header, and paints all of it over.
    pub(crate) fn examine(&self, header: Header) -> Option<Finding> {
        let damage = self.patterns().find_map(|pattern| pattern.damage())?;
        // SAFETY: the damage is in the pages, and the view is only read.
        let page = unsafe { cells_at(damage.address & !(SMALLEST_PAGE - 1), SMALLEST_PAGE) };
        let finding = Finding::with_dump(self.rest.as_ptr().addr(), header, damage, page);
        self.paint();
        Some(finding)
    }
}

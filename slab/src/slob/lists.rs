//! The lists of pages.

use super::blocks::Blocks;
use super::room::Room;
use crate::Platform;
use crate::list::List;
use crate::page::{Page, Source};
use crate::sync::Relaxed;

/// A pool's lists: for blocks under 256 bytes, under 1 KiB and the rest, and of full pages.
pub(super) const LIST_NAMES: [&str; 4] = ["small", "medium", "large", "full"];
pub(super) const FULL: usize = 3;

/// A page's `tag` is the index of its list: its kind, plus these for its pool.
pub(super) const DMA_POOL: usize = 4;
pub(super) const DEBUG_POOL: usize = 8;
/// The list of objects that have pages to themselves.
pub(super) const WHOLE: usize = 16;

/// Added to the tag while the page is on its list. Before and after, its fields mean nothing.
pub(super) const LISTED: u8 = 0x80;

#[inline(always)]
pub(super) fn tag_of(page: &Page) -> usize {
    (page.tag.get() & !LISTED).into()
}

/// All of a heap's pages.
///
/// Invariant: a page with free blocks is on one of the first `WHOLE` lists. Unless it is the first
/// there, that list's `rest` covers them.
pub(crate) struct Lists {
    pub(super) by_tag: [List; WHOLE + 1],
    pub(super) rest: [Room; WHOLE],
    /// Whether any page may be one of the reserve's.
    pressure: bool,
}

impl Lists {
    pub(super) const EMPTY: Self = Self { by_tag: [const { List::EMPTY }; _], rest: [Room::NONE; _], pressure: false };

    /// Adds a new page, as its list's first.
    #[inline(always)]
    pub(super) fn add_new<P: Platform>(&mut self, page: &'static Page, tag: usize) {
        self.demote_first::<P>(tag);
        self.link(page, tag);
    }

    /// Moves a page that was full, and has got a free block of `size` bytes, to the list for that.
    #[inline(always)]
    pub(super) fn reopen(&mut self, page: &'static Page, size: usize) {
        let tag = (tag_of(page) & !FULL | kind_for(size)) % WHOLE;
        self.remove(page);
        self.by_tag[tag].first().inspect(|first| self.rest[tag].cover_size(first.active.get() as usize));
        self.link(page, tag);
    }

    /// Adds a page as its list's first, and leaves the list's `rest` to the caller.
    #[inline(always)]
    pub(super) fn link(&mut self, page: &'static Page, tag: usize) {
        page.tag.set(tag as u8 | LISTED);
        self.by_tag[tag.min(WHOLE)].push_front(page);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, page: &Page) {
        self.by_tag[tag_of(page).min(WHOLE)].remove(page);
        page.tag.set(0);
    }

    /// Makes a later page of a list its first, by moving those before it to the back.
    #[inline(always)]
    pub(super) fn turn_to<P: Platform>(&mut self, page: &'static Page, tag: usize) {
        self.demote_first::<P>(tag);
        self.by_tag[tag].rotate_to(page);
    }

    /// Readies a list for another page to become its first.
    #[inline(always)]
    fn demote_first<P: Platform>(&mut self, tag: usize) {
        if let Some(first) = self.by_tag[tag].first() {
            // SAFETY: the page is a shared one, and `self` is had only under the lock.
            self.rest[tag].cover_page(unsafe { Blocks::<P>::of(first) });
        }
    }

    /// Whether each list's `rest` covers what it should. The lists must be sound.
    pub(super) fn bounds_hold<P: Platform>(&self) -> bool {
        self.by_tag.iter().zip(self.rest).all(|(list, rest)| {
            let mut raised = rest;
            // SAFETY: the pages are shared ones, and `self` is had only under the lock.
            list.iter().skip(1).for_each(|page| raised.cover_page(unsafe { Blocks::<P>::of(page) }));
            raised == rest
        })
    }

    /// Notes where a new page came from. If that is not the reserve, the node's pressure is over.
    #[inline(always)]
    pub(super) fn note_source(&mut self, source: Source) {
        if self.pressure && !source.reserve {
            let pages = || self.by_tag.iter().flat_map(List::iter);
            pages().filter(|page| page.node() == source.node).for_each(|page| page.reserve.set(false));
            self.pressure = pages().any(|page| page.reserve.get());
        }
        self.pressure |= source.reserve;
    }
}

/// Which of a pool's lists a block of this size belongs on.
#[inline(always)]
pub(super) fn kind_for(bytes: usize) -> usize {
    usize::from(bytes >= 256) + usize::from(bytes >= 1024)
}

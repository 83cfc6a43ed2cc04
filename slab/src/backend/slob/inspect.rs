//! Showing and checking SLOB's pages.

#![deny(unsafe_code)]

use core::fmt;

use super::SlobCache;
use super::kind::ListKind;
use super::pool::{LockedPool, PageOfPool};
use crate::api::info::{Census, Place};
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, FreeView, Holder, Inspect, SlabView, Upkeep, Visitor};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::AllCpus;
use crate::raw::page::View;

impl<P: Platform> SlobCache<P> {
    /// Shows `f` the pools whose pages of blocks this cache owns, each under its lock.
    pub(super) fn each_owned_pool(&self, cx: Context<P>, mut f: impl FnMut(&LockedPool<P>)) {
        for own in [false, true] {
            cx.masked(|cpu| {
                Some(self.lock_pool(cx, cpu, own)).filter(|pool| pool.owner() == Some(cx.owner())).map(|pool| f(&pool))
            });
        }
    }

    /// Shows `f` every page of those pools, and the list that it is on.
    fn each_owned_page(&self, cx: Context<P>, mut f: impl FnMut(ListKind, PageOfPool<P>)) {
        self.each_owned_pool(cx, |pool| {
            ListKind::ALL.into_iter().for_each(|kind| pool.pages_on(kind).for_each(|page| f(kind, page)));
        });
    }

    /// Shows `f` the pages that the cache draws on, and those that its objects have to themselves.
    fn each_used_page(&self, cx: Context<P>, mut f: impl FnMut(ListKind, PageOfPool<P>)) {
        let is_used = |(page, blocks): &PageOfPool<P>| blocks.is_some() || page.page().is_owned_by(cx.owner());
        cx.masked(|cpu| {
            let pool = self.lock(cx, cpu);
            ListKind::ALL
                .into_iter()
                .for_each(|kind| pool.pages_on(kind).filter(is_used).for_each(|page| f(kind, page)));
        });
    }
}

fn check_page<P: Platform>(kind: ListKind, (page, blocks): PageOfPool<P>) -> Result<(), Fault> {
    let fault = |what| Err(Fault { address: page.first_slot(), what });
    if ListKind::of(page) != kind {
        return fault("a page is on the wrong list");
    }
    let Some(blocks) = blocks else { return Ok(()) };
    if let Some(address) = blocks.damage() {
        return Err(Fault { address, what: "a free block's size or link is bad" });
    }
    if blocks.is_full() != (kind == ListKind::Full) {
        return fault("a page is on the wrong list");
    }
    if blocks.gaps().any(|gap| gap.len() > page.bound() || gap.len() == P::PAGE_SIZE) {
        return fault("a free block is larger than its page says");
    }
    Ok(())
}

impl<P: Platform> Inspect<P> for SlobCache<P> {
    fn stock_name(&self) -> &'static str {
        ""
    }

    fn census(&self, cx: Context<P>, _: AllCpus) -> Census {
        let mut census = Census { live: self.live.get(), ..Census::default() };
        self.each_owned_page(cx, |_, (page, blocks)| {
            census.free_bytes += blocks.as_ref().map_or(0, |_| page.scraps());
            census.free_bytes += blocks.iter().flat_map(|blocks| blocks.gaps()).map(|gap| gap.len()).sum::<usize>();
        });
        census
    }

    fn show(&self, cx: Context<P>, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "\nactive_objs={} pages={}", self.live.get(), self.pages(cx))?;
        for kind in [ListKind::Small, ListKind::Medium, ListKind::Large, ListKind::Full] {
            write!(f, " pages_{}={}", kind.name(), cx.masked(|cpu| self.lock(cx, cpu).list(kind).len()))?;
        }
        Ok(())
    }

    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "an object has {} bytes of header; a free block starts with its size and link", self.geometry.header)
    }

    fn visit_slabs(&self, cx: Context<P>, _: AllCpus, visit: Visitor<SlabView>) {
        self.each_used_page(cx, |kind, (page, _)| {
            let bytes = page.base::<P>()..page.base::<P>() + page.bytes::<P>();
            let holder = Holder::Node(page.node().number());
            visit(SlabView { list: kind.name(), holder, slots: page.first_slot()..bytes.end, bytes });
        });
    }

    fn visit_free(&self, cx: Context<P>, _: AllCpus, visit: Visitor<FreeView>) {
        self.each_used_page(cx, |_, (_, blocks)| {
            blocks.iter().flat_map(|blocks| blocks.gaps()).for_each(|gap| visit((Place::Slab, gap)));
        });
    }

    fn place_of(&self, cx: Context<P>, _: AllCpus, address: usize) -> Option<Place> {
        self.with_page(cx, address, |(_, blocks)| {
            let is_free = blocks.is_some_and(|blocks| blocks.gaps().any(|gap| gap.contains(&address)));
            if is_free { Place::Slab } else { Place::Live }
        })
    }

    fn validate(&self, cx: Context<P>, _: AllCpus) -> Result<(), Fault> {
        let mut result = Ok(());
        self.each_owned_pool(cx, |pool| {
            if !ListKind::ALL.into_iter().all(|kind| pool.list(kind).is_sound()) {
                result = Err(Fault { address: 0, what: "a list of pages is broken" });
            } else if !pool.bounds_hold() {
                result = Err(Fault { address: 0, what: "a free block is larger than its list says" });
            }
        });
        result?;
        self.each_owned_page(cx, |kind, page| result = result.and_then(|()| check_page(kind, page)));
        result
    }
}

//! A page table, which leads from an address to the piece around it.
//!
//! ```text
//! root ── node ── node ── node ── node ── piece       with 4 KiB pages; a 32-bit machine has two levels
//! ```
//!
//! Each node is one page of the source's, and goes back when it leads nowhere. So every piece is equally far
//! away, and the way to a live block never changes: a free follows it with no lock and no test.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::{iter, slice};

use super::Shell;
use super::frames::Stretch;
use super::piece::{Piece, Source};
use crate::raw::cell::PlainAccess;
use crate::raw::memory::{address_of, at};

/// The table tells addresses apart by so many low bits. All pieces agree in the rest.
pub(super) const WINDOW_BITS: u32 = if usize::BITS > 48 { 48 } else { usize::BITS };

/// An entry has the address of a node, or at level 0 of a piece, or else it is 0.
type Entry = AtomicUsize;

/// Invariant: every node leads to some piece. One CPU at a time changes the table.
pub(super) struct Table<P> {
    root: Entry,
    _platform: PhantomData<fn() -> P>,
}

impl<P: Shell> Table<P> {
    const ENTRIES: usize = P::PAGE_SIZE / size_of::<Entry>();
    /// The level of the root.
    const TOP: u32 = (WINDOW_BITS - P::PAGE_SIZE.ilog2()).div_ceil(Self::ENTRIES.ilog2());

    pub(super) const fn new() -> Self {
        Self { root: Entry::new(0), _platform: PhantomData }
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.root.get() == 0
    }

    /// How many pages an entry of a level stands for, as a power of two.
    #[inline(always)]
    fn span(level: u32) -> u32 {
        level * Self::ENTRIES.ilog2()
    }

    /// # Safety
    /// A node is at the address, and stays.
    #[inline(always)]
    unsafe fn entries(node: usize) -> &'static [Entry] {
        // SAFETY: a node is a page of entries.
        unsafe { slice::from_raw_parts(at(node), Self::ENTRIES) }
    }

    /// A node's entry for a page. `level` is the entry's.
    ///
    /// # Safety
    /// As for [`entries`](Self::entries).
    #[inline(always)]
    unsafe fn entry(node: usize, level: u32, page: usize) -> &'static Entry {
        // SAFETY: the condition is the same.
        unsafe { &Self::entries(node)[(page >> Self::span(level)) % Self::ENTRIES] }
    }

    /// The piece around an address.
    ///
    /// # Safety
    /// There is one, and it stays.
    #[inline(always)]
    pub(super) unsafe fn piece(&self, address: usize) -> &'static Piece {
        let mut next = self.root.get();
        // SAFETY: the piece keeps each node on the way to it.
        unsafe {
            for level in (0..Self::TOP).rev() {
                next = Self::entry(next, level, address / P::PAGE_SIZE).get();
            }
            &*at(next)
        }
    }

    /// Whether there is a piece around an address.
    ///
    /// # Safety
    /// None is removed meanwhile.
    pub(super) unsafe fn contains(&self, address: usize) -> bool {
        let follow = |entry: &Entry| Some(entry.load(Acquire)).filter(|&next| next != 0);
        // SAFETY: nodes go only with pieces.
        let descend = |node, level| follow(unsafe { Self::entry(node, level, address / P::PAGE_SIZE) });
        let found = follow(&self.root).and_then(|root| (0..Self::TOP).rev().try_fold(root, descend));
        // An address outside the window may have the same low bits.
        // SAFETY: the last entry has led to a piece.
        let memory = found.map(|piece| unsafe { (*at::<Piece>(piece)).memory });
        memory.is_some_and(|memory| address.wrapping_sub(memory.start) < memory.bytes)
    }

    fn pages(memory: Stretch) -> Range<usize> {
        memory.start / P::PAGE_SIZE..memory.start / P::PAGE_SIZE + memory.bytes / P::PAGE_SIZE
    }

    /// Cuts some pages into those of each entry of a level.
    fn parts(level: u32, mut pages: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        iter::from_fn(move || {
            let start = pages.start;
            pages.start = pages.end.min((start | ((1 << Self::span(level)) - 1)) + 1);
            (start < pages.end).then_some(start..pages.start)
        })
    }

    /// How many more nodes it takes to [insert](Self::insert) a piece.
    ///
    /// # Safety
    /// Nobody else changes the table meanwhile.
    pub(super) unsafe fn nodes_lacking(&self, piece: &Piece) -> usize {
        // SAFETY: the condition is the same.
        unsafe { Self::lacking_below(self.root.get(), Self::TOP, Self::pages(piece.memory)) }
    }

    /// The same for an entry of a level above 0, which has the value `node`.
    unsafe fn lacking_below(node: usize, level: u32, pages: Range<usize>) -> usize {
        // SAFETY: the entries of a node that stays are 0, or lead to others.
        let lacking = |part: Range<usize>| unsafe {
            let child = if node == 0 { 0 } else { Self::entry(node, level - 1, part.start).get() };
            Self::lacking_below(child, level - 1, part)
        };
        usize::from(node == 0) + if level > 1 { Self::parts(level - 1, pages).map(lacking).sum() } else { 0 }
    }

    /// Makes a piece's pages lead to it.
    ///
    /// # Safety
    /// Nobody else changes the table meanwhile, and there are as many spares as are [lacking](Self::nodes_lacking).
    pub(super) unsafe fn insert(&self, piece: &'static Piece, spares: &mut Spares<P>) {
        // SAFETY: the conditions are the same.
        unsafe { Self::set(&self.root, Self::TOP, Self::pages(piece.memory), address_of(piece), spares) }
    }

    /// Undoes [`insert`](Self::insert). The nodes that then lead nowhere become spares.
    ///
    /// # Safety
    /// The piece is in the table. Nobody else changes that meanwhile, or follows it but to another piece.
    pub(super) unsafe fn remove(&self, piece: &Piece, spares: &mut Spares<P>) {
        // SAFETY: the conditions are the same, and no node is lacking.
        unsafe { Self::set(&self.root, Self::TOP, Self::pages(piece.memory), 0, spares) }
    }

    /// Has some pages below an entry of a level lead to `piece`.
    unsafe fn set(entry: &Entry, level: u32, pages: Range<usize>, piece: usize, spares: &mut Spares<P>) {
        if level == 0 {
            return entry.store(piece, Release);
        }
        if entry.get() == 0 {
            entry.store(spares.pop(), Release);
        }
        // SAFETY: the entry leads to a node, since there were spares enough. One that is all zeros is on
        // nobody's way to a piece.
        unsafe {
            for part in Self::parts(level - 1, pages) {
                Self::set(Self::entry(entry.get(), level - 1, part.start), level - 1, part, piece, spares);
            }
            if piece == 0 && Self::entries(entry.get()).iter().all(|entry| entry.get() == 0) {
                spares.push(entry.swap(0, Release));
            }
        }
    }
}

/// Nodes on their way from the source to the table, or back. The source may not be called under the table's lock.
///
/// Invariant: there are `len`, which nothing else refers to. Each is all zeros, but for the address of the next.
pub(super) struct Spares<P> {
    first: usize,
    len: usize,
    _platform: PhantomData<fn() -> P>,
}

impl<P: Shell> Spares<P> {
    const LAYOUT: Layout = match Layout::from_size_align(P::PAGE_SIZE, P::PAGE_SIZE) {
        Ok(layout) => layout,
        Err(_) => panic!("a page's size is a power of two"),
    };

    pub(super) fn new() -> Self {
        Self { first: 0, len: 0, _platform: PhantomData }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Takes pages from the source until there are so many.
    pub(super) fn fill(&mut self, source: &Source<P>, len: usize) -> Option<()> {
        while self.len < len {
            let node = source.take(Self::LAYOUT)?;
            // SAFETY: the page has just been taken.
            unsafe {
                at::<u8>(node).write_bytes(0, P::PAGE_SIZE);
                self.push(node);
            }
        }
        Some(())
    }

    /// Gives them all back to the source, and returns how many bytes that was.
    pub(super) fn give_back(mut self, source: &Source<P>) -> usize {
        let bytes = self.len * P::PAGE_SIZE;
        while self.len > 0 {
            // SAFETY: `fill` took the node so, from the arena's one source, and by the invariant it is unused.
            unsafe { source.give(self.pop(), Self::LAYOUT) };
        }
        bytes
    }

    /// # Safety
    /// The node is all zeros, and nothing else refers to it.
    unsafe fn push(&mut self, node: usize) {
        // SAFETY: the node is ours.
        unsafe { at::<usize>(node).write(self.first) };
        (self.first, self.len) = (node, self.len + 1);
    }

    fn pop(&mut self) -> usize {
        assert!(self.len > 0);
        let node = self.first;
        // SAFETY: by the invariant the node is ours, and starts with the address of the next.
        (self.first, self.len) = (unsafe { at::<usize>(node).replace(0) }, self.len - 1);
        node
    }
}

//! Memory that the arena borrows from a source: when it takes a piece, and when it gives one back.
//!
//! ```text
//! source ◄──► idle ◄──► lent to buddy            a shared piece, which is idle whenever all its pages are free
//! source ───► one block ──► leaving ──► source   a whole piece
//! ```
//!
//! Buddy has only pieces that are partly in use, so blocks gather in those, and an idle one is the last resort
//! before the source. All of this happens within [`Frames::change`], except that the source is called with no
//! lock held: it may be short of memory, and [trim](crate::Arena::trim) the arena.
//!
//! A piece must not go while somebody follows a stray address into it. Such a caller is *looking*. Nobody waits
//! for a look to end, since it may be the interrupted code's: the piece stays, and the looker gives it back.

use core::alloc::Layout;
use core::mem;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use flagstone_buddy::{Page, State};
use spin::{Once, RwLock};

use super::Shell;
use super::frames::{Frames, window};
use super::piece::{Piece, PieceList, Source, Use};
use super::table::{Spares, Table, WINDOW_BITS};
use crate::adapters::buddy::BuddyPages;
use crate::api::config::Config;
use crate::api::elastic::Elastic;
use crate::api::platform::{PageRequest, Pages, search_to_the_end};
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::memory::{address_of, at};

/// The size of a piece, unless the source refuses that. One live object keeps a whole piece, so it is not large.
const PIECE: usize = 2 << 20;

/// Invariant: each piece in the table is lent to buddy, or is a live block, or is on one of the two lists.
pub(super) struct Pieces<P: 'static> {
    source: Link<Source<P>>,
    /// The frames that these belong to, if they have a source.
    pub(super) elastic: Once<&'static dyn Elastic>,
    table: Table<P>,
    /// Lookers share it. Removing a piece from the table takes it whole, but only ever tries.
    looks: RwLock<()>,
    /// The shared pieces in which every page is free.
    idle: PieceList,
    /// Their pages, and what they [cost](Piece::cost).
    idle_pages: AtomicUsize,
    idle_bytes: AtomicUsize,
    /// The whole pieces whose blocks have been freed.
    leaving: PieceList,
    /// Whether the source has lacked memory since it last gave a piece. If so, none is kept idle.
    source_is_short: AtomicBool,
    /// How many bytes have ever gone back. It wraps around.
    given_back: AtomicUsize,
}

impl<P: Shell> Pieces<P> {
    pub(super) const fn new() -> Self {
        Self {
            source: Link::none(),
            elastic: Once::new(),
            table: Table::new(),
            looks: RwLock::new(()),
            idle: PieceList::new(),
            idle_pages: AtomicUsize::new(0),
            idle_bytes: AtomicUsize::new(0),
            leaving: PieceList::new(),
            source_is_short: AtomicBool::new(false),
            given_back: AtomicUsize::new(0),
        }
    }

    pub(super) fn idle_pages(&self) -> usize {
        self.idle_pages.get()
    }

    /// The descriptor of the page around an address, if the arena has pieces at all.
    ///
    /// # Safety
    /// If it has, the address is in one that stays.
    #[inline(always)]
    pub(super) unsafe fn page(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: the conditions are the same.
        (!self.table.is_empty()).then(|| unsafe { self.table.piece(address).page::<P>(address) })
    }

    fn push_idle(&self, piece: &'static Piece) {
        self.idle.push(piece);
        self.idle_pages.fetch_add(piece.memory.bytes / P::PAGE_SIZE, Relaxed);
        self.idle_bytes.fetch_add(piece.cost::<P>(), Relaxed);
    }

    fn pop_idle(&self, bytes: usize) -> Option<&'static Piece> {
        let piece = self.idle.pop(bytes)?;
        self.idle_pages.fetch_sub(piece.memory.bytes / P::PAGE_SIZE, Relaxed);
        self.idle_bytes.fetch_sub(piece.cost::<P>(), Relaxed);
        Some(piece)
    }
}

/// A request for pages.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    layout: Layout,
    /// Serves it from the pieces that buddy has.
    take: &'a dyn Fn() -> Option<NonNull<u8>>,
}

impl Wanted<'_> {
    /// The size of the smallest shared piece that would hold it.
    fn least_piece(self) -> usize {
        self.layout.size().next_power_of_two().max(self.layout.align())
    }
}

/// Taking pages.
impl<P: Shell> Frames<P> {
    /// It comes before the heap starts. An arena with a source has no ranges, and gets none.
    pub(super) fn draw_on(&'static self, source: &'static Source<P>) {
        self.pieces.source.set(Some(source));
        self.pieces.elastic.call_once(|| self);
    }

    /// The pieces that the arena has, else a new one, else a new one in exchange for all that are idle.
    fn find(&self, wanted: Wanted) -> Option<NonNull<u8>> {
        let from_shared = || self.change(|| self.take_from_shared(wanted));
        loop {
            if let Some(block) = from_shared().or_else(|| self.take_from_source(wanted)) {
                return Some(block);
            }
            self.pieces.source_is_short.set(true);
            if self.give_back(0) == 0 {
                // The source may have trimmed the arena, and so have freed pages in the pieces that stay.
                return from_shared();
            }
        }
    }

    /// From the pieces that are in use, or else from an idle one. It is called within `change`.
    fn take_from_shared(&self, wanted: Wanted) -> Option<NonNull<u8>> {
        if wanted.least_piece() > PIECE {
            return None;
        }
        (wanted.take)().or_else(|| {
            let piece = self.pieces.pop_idle(wanted.least_piece())?;
            // SAFETY: an idle piece is not lent, and an arena with a source has no ranges. The piece
            // cannot go until it has been recalled.
            unsafe { self.allocator().lend(&piece.region) }.ok()?;
            let block = (wanted.take)();
            // A run may have shrunk meanwhile, and its tail have served instead.
            self.recall_if_free(piece);
            block
        })
    }

    /// Asks for ever smaller pieces to share, and last for one that is no more than the block.
    fn take_from_source(&self, wanted: Wanted) -> Option<NonNull<u8>> {
        let sizes = (0..=PIECE.ilog2()).map(|halvings| PIECE >> halvings);
        for size in sizes.take_while(|&size| size >= wanted.least_piece()) {
            let share = |piece| {
                self.pieces.push_idle(piece);
                self.take_from_shared(wanted)
            };
            if let Some(block) = self.borrow(Layout::from_size_align(size, size).ok()?, Use::Shared, &share) {
                return Some(block);
            }
        }
        // No source is asked for an alignment that is out of proportion to the size.
        let (size, align) = (wanted.layout.size(), wanted.layout.align().max(P::PAGE_SIZE));
        let size = if size.next_power_of_two() < align { align } else { size };
        let has_been_refused = size == align && size <= PIECE;
        let layout = Layout::from_size_align(size, align).ok().filter(|_| !has_been_refused)?;
        self.borrow(layout, Use::Whole, &|piece| NonNull::new(at(piece.memory.start)))
    }

    /// Takes a piece, puts it in the table, and within the same `change` takes a block from it with `first_use`.
    /// If the source refuses any of the pages that this needs, it gets the rest back.
    fn borrow(
        &self,
        layout: Layout,
        usage: Use,
        first_use: &dyn Fn(&'static Piece) -> Option<NonNull<u8>>,
    ) -> Option<NonNull<u8>> {
        let (source, table) = (self.pieces.source.get()?, &self.pieces.table);
        let piece = Piece::take(source, layout, usage)?;
        let mut spares = Spares::new();
        // Other CPUs add and remove nodes while the source is called, so those that are lacking are counted again.
        let entered = loop {
            // SAFETY: only those within `change` change the table, and the spares are counted first.
            let entered = self.change(|| unsafe {
                let lacking = table.nodes_lacking(piece);
                if !self.admits(piece) {
                    return Err(None);
                } else if lacking > spares.len() {
                    return Err(Some(lacking));
                }
                table.insert(piece, &mut spares);
                self.pieces.source_is_short.set(false);
                Ok(first_use(piece))
            });
            match entered {
                Ok(block) => break Some(block),
                Err(Some(lacking)) if spares.fill(source, lacking).is_some() => {}
                Err(_) => break None,
            }
        };
        spares.give_back(source);
        entered.unwrap_or_else(|| {
            // SAFETY: the piece never entered the table.
            unsafe { Piece::give_back(source, address_of(piece)) };
            None
        })
    }

    /// Whether a piece lies in the same window as the others. The first one chooses that.
    fn admits(&self, piece: &Piece) -> bool {
        let (first, last) = (piece.memory.start, piece.memory.start + (piece.memory.bytes - 1));
        if self.pieces.table.is_empty() {
            self.base.set(window(first, WINDOW_BITS));
        }
        [first, last].map(|address| window(address, WINDOW_BITS)) == [self.base(); 2]
    }
}

/// Giving pages back.
impl<P: Shell> Frames<P> {
    /// Makes a piece that is lent idle, if all its pages are free. It is called within `change`.
    fn recall_if_free(&self, piece: &'static Piece) {
        // SAFETY: this is the only allocator that the piece is ever lent to.
        if unsafe { self.allocator().recall(&piece.region) } {
            self.pieces.push_idle(piece);
        }
    }

    /// Gives back the pieces that are leaving, and idle ones until those cost no more than `keep` bytes.
    /// Returns how many bytes went. None does while somebody is looking.
    fn give_back(&self, keep: usize) -> usize {
        let pieces = &self.pieces;
        let has_too_many = || pieces.idle_bytes.get() > keep;
        let mut bytes = 0;
        while (has_too_many() || !pieces.leaving.is_empty())
            && let Some(source) = pieces.source.get()
        {
            let mut spares = Spares::new();
            let removed = self.change(|| {
                let _nobody_looks = pieces.looks.try_write()?;
                let piece = pieces.leaving.pop(0).or_else(|| has_too_many().then(|| pieces.pop_idle(0))?)?;
                // SAFETY: we are within `change`. Nobody is looking, so others follow the table only to live blocks.
                unsafe { pieces.table.remove(piece, &mut spares) };
                Some(address_of(piece))
            });
            let Some(piece) = removed else { break };
            // SAFETY: the piece had no live block and was not lent, and has left its list and the table.
            bytes += unsafe { Piece::give_back(source, piece) } + spares.give_back(source);
        }
        if bytes > 0 {
            pieces.given_back.fetch_add(bytes, Relaxed);
        }
        bytes
    }

    /// Gives back all that is idle once `empty_stocks` has run, and returns how many bytes went meanwhile.
    pub(super) fn trim(&self, empty_stocks: impl FnOnce()) -> usize {
        let before = self.pieces.given_back.get();
        empty_stocks();
        // If somebody is looking, this has them do it.
        self.pieces.source_is_short.set(true);
        self.give_back(0);
        self.pieces.given_back.get().wrapping_sub(before)
    }
}

// SAFETY: a block is buddy's or a whole piece, and has the alignment that was asked for. Each piece has new
// descriptors, and leaves the table only when it has no live block and nobody is looking.
unsafe impl<P: Shell> Elastic for Frames<P> {
    fn take_block(&self, order: u8) -> Option<NonNull<u8>> {
        let size = P::PAGE_SIZE << order;
        self.find(Wanted { layout: Layout::from_size_align(size, size).ok()?, take: &|| self.take(order, None) })
    }

    fn take_run(&self, layout: Layout) -> Option<NonNull<u8>> {
        let step = || self.search_for_run(layout, PageRequest::default());
        // A long search is worth its time only once the source has refused.
        self.find(Wanted { layout, take: &|| step().ok() }).or_else(|| search_to_the_end(|| self.change(step)))
    }

    unsafe fn free(&self, start: NonNull<u8>, size: usize) {
        // SAFETY: the block keeps its piece, and `change` then does. If that is shared, the block is buddy's.
        self.change(|| unsafe {
            let piece = self.pieces.table.piece(start.addr().get());
            if piece.usage == Use::Whole {
                return self.pieces.leaving.push(piece);
            }
            let (buddy, page) = (self.allocator(), piece.page::<P>(start.addr().get()));
            let is_run = page.state() == State::Run;
            let freed = if is_run { buddy.free_exact(page, size / P::PAGE_SIZE) } else { buddy.free(page, None) };
            debug_assert_eq!(freed, Ok(()));
            self.recall_if_free(piece);
        });
    }

    unsafe fn can_shrink(&self, run: usize) -> bool {
        // SAFETY: the run keeps its piece.
        unsafe { self.pieces.table.piece(run) }.usage == Use::Shared
    }

    fn settle(&self, config: &Config, pages_held: usize) {
        let is_short = self.pieces.source_is_short.get();
        self.give_back(if is_short { 0 } else { config.idle_in_pages(pages_held * P::PAGE_SIZE) });
    }

    fn has_page(&self, address: usize) -> bool {
        self.start_looking();
        // SAFETY: no piece is removed until the look ends, and only the answer outlasts it.
        unsafe {
            let is_there = self.pieces.table.contains(address);
            self.stop_looking();
            is_there
        }
    }

    fn start_looking(&self) {
        // Whoever removes a piece has masked interrupts, and waits for nothing.
        while self.pieces.looks.try_read().map(mem::forget).is_none() {
            P::relax();
        }
    }

    unsafe fn stop_looking(&self) {
        // SAFETY: `start_looking` has forgotten a guard.
        unsafe { self.pieces.looks.force_read_decrement() };
    }
}

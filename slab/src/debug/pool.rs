//! The pool of guarded objects, in which a stray access faults at the instruction that makes it.
//!
//! ```text
//! │ guard │ object   red zone │ guard │ red zone   object │ guard │       freed       │ guard │
//!  unmapped                    unmapped                    unmapped      unmapped      unmapped
//! ```
//!
//! Each object has a *cell* of one page, and lies against its left edge or its right, by chance. An access that
//! goes over that edge faults. A write on the other side damages the red zone, which is looked at when the object
//! is freed. The cell is then unmapped, and goes to the back of the queue, so that a stale pointer faults for as
//! long as can be. It keeps the record of its last occupant meanwhile.
//!
//! A page that has faulted is mapped, so that the program can go on. It is unmapped again when an object in it,
//! or next to it, comes or goes.

use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr::NonNull;

use super::finding::Finding;
use super::header::{Call, Header, Life};
use super::surround::Surround;
use super::table::{Table, take_pages};
use crate::api::error::{AllocError, Error};
use crate::api::guard::GuardPages;
use crate::api::platform::Platform;
use crate::api::report::Asked;
use crate::api::spec::{Name, WORD};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::memory::pointer;
use crate::raw::pages::{Cut, OwnPages};
use crate::raw::topology::NodeId;

/// The record of a guarded object, live or freed.
#[derive(Clone, Copy)]
pub(crate) struct Occupant {
    pub(crate) object: usize,
    /// The address of its cache, which it keeps only while it is live.
    pub(crate) cache: usize,
    pub(crate) name: Name,
    pub(crate) header: Header,
}

impl Occupant {
    pub(crate) fn is_live(&self) -> bool {
        self.header.state.life == Life::Live
    }

    pub(crate) fn size(&self) -> usize {
        self.header.state.asked.size
    }

    /// How far an address is from the nearest of its bytes.
    fn distance(&self, address: usize) -> usize {
        self.object.saturating_sub(address).max((address + 1).saturating_sub(self.object + self.size()))
    }
}

#[derive(Default)]
struct Cell {
    occupant: Option<Occupant>,
    /// The one behind it in the queue.
    next: Option<usize>,
}

/// Invariant: the cell of a live occupant is mapped, has been painted, and is not in the queue.
struct Cells {
    cells: Table<Cell>,
    /// For each page. Cell `n` is page `2n + 1`.
    is_mapped: Table<bool>,
    /// The front of the queue of vacant cells, and its back.
    queue: Option<(usize, usize)>,
}

/// Invariant: its pages start those that were taken in the way that `cut` says, which are the pool's alone.
pub(crate) struct Pool {
    start: NonZeroUsize,
    bytes: usize,
    cut: Cut,
    pub(crate) node: NodeId,
    page_size: usize,
    set_mapped: unsafe fn(NonNull<u8>, bool) -> bool,
    cells: Lock<Cells>,
}

/// What became of a fault.
#[allow(clippy::large_enum_variant, reason = "an occupant cannot be boxed by the heap that it is about")]
pub(crate) enum Faulted {
    /// Another CPU has mapped the page since.
    Already,
    Bug {
        nearest: Option<Occupant>,
        is_mapped_now: bool,
    },
}

/// Its life.
impl Pool {
    /// Takes the pages, and unmaps them. If that fails, all that can be mapped again are back.
    pub(super) fn new<P: Platform>(machine: &Machine<P>, settings: GuardPages) -> Result<Self, Error> {
        let count = settings.objects;
        let bytes = count.saturating_mul(2).saturating_add(1).checked_mul(P::PAGE_SIZE).ok_or(AllocError::TooLarge)?;
        let (pages, node) = take_pages(machine, bytes)?;
        let pages = scopeguard::guard(pages, OwnPages::give_back);
        let cells = Table::new(machine, count, |n| Cell { occupant: None, next: Some(n + 1).filter(|&n| n < count) })?;
        // SAFETY: the table has just been made with this machine.
        let cells = scopeguard::guard(cells, |cells| unsafe { cells.give_back(machine) });
        let is_mapped = Table::new(machine, bytes / P::PAGE_SIZE, |_| true)?;
        let (pages, cells) = (scopeguard::ScopeGuard::into_inner(pages), scopeguard::ScopeGuard::into_inner(cells));
        let pool = Self {
            start: pages.start(),
            bytes,
            cut: pages.cut(),
            node,
            page_size: P::PAGE_SIZE,
            set_mapped: settings.set_mapped,
            cells: Lock::new(Cells { cells, is_mapped, queue: count.checked_sub(1).map(|last| (0, last)) }),
        };
        if pool.map_all(machine, false) {
            return Ok(pool);
        }
        // SAFETY: it is the same machine.
        unsafe { pool.give_back(machine) };
        Err(Error::Unsupported("the platform", "way to unmap the pages of the guard pool"))
    }

    /// Maps the pages and gives them back, unless an object in them is live.
    ///
    /// # Safety
    /// The pool was made with this machine.
    pub(super) unsafe fn give_back<P: Platform>(self, machine: &Machine<P>) {
        let is_unused = self.map_all(machine, true) && self.live(machine).next().is_none();
        let Cells { cells, is_mapped, .. } = self.cells.into_inner();
        // SAFETY: all three were taken from this machine, and by the invariant nobody else has the pages.
        unsafe {
            cells.give_back(machine);
            is_mapped.give_back(machine);
            if is_unused {
                OwnPages::claim(machine, self.start, self.cut).give_back();
            }
        }
    }

    fn map_all<P: Platform>(&self, machine: &Machine<P>, mapped: bool) -> bool {
        (0..self.bytes / self.page_size).all(|page| machine.locked(&self.cells, |cells| self.map(cells, page, mapped)))
    }
}

/// Where things are.
impl Pool {
    #[inline(always)]
    pub(crate) fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.start.get()) < self.bytes
    }

    fn page_at(&self, address: usize) -> usize {
        (address - self.start.get()) / self.page_size
    }

    /// The cell around an address of the pool's, unless that is in a guard page.
    fn cell_at(&self, address: usize) -> Option<usize> {
        Some(self.page_at(address)).filter(|page| page % 2 == 1).map(|page| page / 2)
    }

    /// The bytes of the page around an address.
    pub(crate) fn page_around(&self, address: usize) -> Range<usize> {
        let start = address - address % self.page_size;
        start..start + self.page_size
    }

    /// Returns whether the page is then as it was to be.
    fn map(&self, cells: &mut Cells, page: usize, mapped: bool) -> bool {
        let address = pointer(self.start.saturating_add(page * self.page_size));
        // SAFETY: it is a page of the platform's that is the pool's, and the lock is held, as `GuardPages` says.
        if cells.is_mapped[page] != mapped && unsafe { (self.set_mapped)(address, mapped) } {
            cells.is_mapped[page] = mapped;
        }
        cells.is_mapped[page] == mapped
    }

    /// Unmaps the guard pages on both sides of a cell, if a fault has had them mapped.
    fn close_guards(&self, cells: &mut Cells, cell: usize) {
        [2 * cell, 2 * cell + 2].into_iter().for_each(|page| _ = self.map(cells, page, false));
    }

    /// # Safety
    /// The lock is held, and the occupant's cell is mapped.
    unsafe fn surround(&self, occupant: &Occupant) -> Surround<'_> {
        // SAFETY: the lock keeps the page mapped, and makes its red zones ours.
        unsafe { Surround::new(self.page_around(occupant.object), occupant.object, occupant.size()) }
    }

    /// The occupant of the cell around an address of the pool's. For a guard page it is the nearer neighbour.
    fn nearest_in(&self, cells: &Cells, address: usize) -> Option<Occupant> {
        let page = self.page_at(address);
        let candidates = cells.cells.iter().take(page / 2 + 1).skip(page.saturating_sub(1) / 2);
        candidates.filter_map(|cell| cell.occupant).min_by_key(|occupant| occupant.distance(address))
    }

    pub(crate) fn nearest<P: Platform>(&self, machine: &Machine<P>, address: usize) -> Option<Occupant> {
        machine.locked(&self.cells, |cells| self.nearest_in(cells, address))
    }

    /// Each live occupant. The lock is held for one at a time.
    pub(crate) fn live<P: Platform>(&self, machine: &Machine<P>) -> impl Iterator<Item = Occupant> {
        let occupant = |cell: usize| machine.locked(&self.cells, |cells| cells.cells[cell].occupant);
        (0..self.bytes / self.page_size / 2).filter_map(occupant).filter(Occupant::is_live)
    }
}

/// An object's life.
impl Pool {
    pub(crate) fn has_room<P: Platform>(&self, machine: &Machine<P>) -> bool {
        machine.locked(&self.cells, |cells| cells.queue.is_some())
    }

    /// Gives a live occupant the cell at the front of the queue, and returns its address. It must have a size
    /// and an `align`, neither of them more than a page.
    pub(crate) fn admit<P: Platform>(
        &self,
        machine: &Machine<P>,
        mut occupant: Occupant,
        align: usize,
        is_on_the_right: bool,
    ) -> Option<NonZeroUsize> {
        let rightmost = self.page_size.checked_sub(occupant.size())? & align.max(WORD).wrapping_neg();
        machine.masked(|cpu| {
            let cells = &mut *self.cells.lock(cpu);
            let (cell, back) = cells.queue.filter(|&(cell, _)| self.map(cells, 2 * cell + 1, true))?;
            cells.queue = cells.cells[cell].next.take().map(|front| (front, back));
            self.close_guards(cells, cell);
            let offset = (2 * cell + 1) * self.page_size + if is_on_the_right { rightmost } else { 0 };
            occupant.object = self.start.get() + offset;
            occupant.header.allocated.cpu = cpu.id();
            // SAFETY: the lock is held, and the cell has just been mapped.
            unsafe { self.surround(&occupant) }.paint();
            cells.cells[cell].occupant = Some(occupant);
            NonZeroUsize::new(occupant.object)
        })
    }

    /// Looks at the red zones of the live object that starts at an address of the pool's and is of that cache,
    /// and then has `change` alter its record. If there is no such object, it is `None`.
    fn examine_and<P: Platform>(
        &self,
        machine: &Machine<P>,
        (object, cache): (usize, usize),
        change: impl FnOnce(&mut Occupant, usize),
    ) -> Option<(Occupant, Option<Finding>)> {
        machine.masked(|cpu| {
            let cells = &mut *self.cells.lock(cpu);
            let occupant = cells.cells[self.cell_at(object)?].occupant.as_mut();
            let occupant = occupant.filter(|it| it.is_live() && (it.object, it.cache) == (object, cache))?;
            // SAFETY: the lock is held, and by the invariant a live occupant's cell is mapped.
            let finding = unsafe { self.surround(occupant) }.examine(occupant.header);
            change(occupant, cpu.id());
            Some((*occupant, finding))
        })
    }

    /// What has damaged a live object's red zones since they were last looked at.
    pub(crate) fn examine<P: Platform>(&self, machine: &Machine<P>, occupant: &Occupant) -> Option<Finding> {
        self.examine_and(machine, (occupant.object, occupant.cache), |_, _| ())?.1
    }

    /// Makes a live object no larger than it was, and returns any damage that it had.
    pub(crate) fn shrink<P: Platform>(&self, machine: &Machine<P>, occupant: &Occupant, to: Asked) -> Option<Finding> {
        let shrink = |occupant: &mut Occupant, _| {
            occupant.header.state.asked = Asked { size: to.size.min(occupant.size()), ..to };
            // SAFETY: `examine_and` holds the lock, and shows only a live occupant.
            unsafe { self.surround(occupant) }.paint();
        };
        self.examine_and(machine, (occupant.object, occupant.cache), shrink)?.1
    }

    /// The first half of a free: the object stops being live, and is the caller's until it [vacates](Self::vacate)
    /// the cell. It is `None` unless a live object of that cache starts at the address, which is the pool's.
    pub(crate) fn give_up<P: Platform>(
        &self,
        machine: &Machine<P>,
        (object, cache): (usize, usize),
        freed: Call,
    ) -> Option<(Occupant, Option<Finding>)> {
        self.examine_and(machine, (object, cache), |occupant, cpu| {
            occupant.header.state.life = Life::Free;
            occupant.header.freed = freed;
            occupant.header.freed.cpu = cpu;
        })
    }

    /// The second half: unmaps the cell, and puts it at the back of the queue.
    ///
    /// # Safety
    /// The caller has had the occupant from [`give_up`](Self::give_up), and is done with its bytes.
    pub(crate) unsafe fn vacate<P: Platform>(&self, machine: &Machine<P>, occupant: &Occupant) {
        let cell = self.page_at(occupant.object) / 2;
        machine.locked(&self.cells, |cells| {
            self.map(cells, 2 * cell + 1, false);
            self.close_guards(cells, cell);
            if let Some((_, back)) = cells.queue {
                cells.cells[back].next = Some(cell);
            }
            cells.queue = Some((cells.queue.map_or(cell, |(front, _)| front), cell));
        });
    }

    /// Maps the page around an address of the pool's, at which an access has faulted.
    pub(crate) fn fault<P: Platform>(&self, machine: &Machine<P>, address: usize) -> Faulted {
        let page = self.page_at(address);
        machine.locked(&self.cells, |cells| {
            if cells.is_mapped[page] {
                return Faulted::Already;
            }
            Faulted::Bug { nearest: self.nearest_in(cells, address), is_mapped_now: self.map(cells, page, true) }
        })
    }
}

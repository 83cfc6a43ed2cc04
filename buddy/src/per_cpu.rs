//! Single pages that one CPU keeps at hand, so that it seldom needs a zone's lock.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{iter, ptr};

use crate::free_area::FreeArea;
use crate::lock::{Lock, Relax, Spin};
use crate::zone::{ZONES, ZoneId};
use crate::{Page, State};

/// One CPU's lists of single pages. Give an array of them to
/// [`Buddy::set_cpus`](crate::Buddy::set_cpus).
#[doc(alias = "per_cpu_pages")]
#[repr(align(128))]
pub struct CpuPages<R = Spin>([HotList<R>; ZONES]);

impl<R: Relax> CpuPages<R> {
    /// Empty lists.
    pub const fn new() -> Self {
        Self([const { HotList { top: Lock::new(None), len: AtomicUsize::new(0) } }; ZONES])
    }

    #[inline(always)]
    pub(crate) fn list(&self, zone: ZoneId) -> &HotList<R> {
        &self.0[zone.index()]
    }
}

impl<R: Relax> Default for CpuPages<R> {
    fn default() -> Self {
        Self::new()
    }
}

type Link = Option<&'static Page>;

/// A stack of free pages of one zone, the most recently used on top.
///
/// Invariant: it has the sole use of its pages' links, and `len` counts them.
#[repr(align(32))]
pub(crate) struct HotList<R> {
    /// Contended only when another CPU, short of memory, empties the list.
    top: Lock<Link, R>,
    /// Written under the lock, and read without it.
    len: AtomicUsize,
}

/// Where a page on a stack says which is below it.
#[inline(always)]
fn below(page: &Page) -> *mut Link {
    page.links().cast()
}

/// Whether `page` is the descriptor that lies `distance` further on in memory than `from`.
#[inline(always)]
fn lies_at(page: &Page, from: &Page, distance: isize) -> bool {
    ptr::eq(page, ptr::from_ref(from).wrapping_offset(distance))
}

impl<R: Relax> HotList<R> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn pop(&self) -> Link {
        let mut top = self.top.lock();
        let page = (*top)?;
        // SAFETY: by the invariant.
        *top = unsafe { below(page).read() };
        self.len.store(self.len() - 1, Relaxed);
        page.set(State::Allocated(0));
        Some(page)
    }

    /// # Safety
    /// The page is a block of order 0 of the list's zone, on no list, and not in use.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, page: &'static Page) {
        let mut top = self.top.lock();
        page.set(State::PerCpu);
        // SAFETY: the caller's promise.
        unsafe { below(page).write(top.replace(page)) };
        self.len.store(self.len() + 1, Relaxed);
    }

    /// Takes a batch of pages from the list's zone.
    pub(crate) fn refill(&self, area: &mut FreeArea) {
        let (mut top, mut len) = (self.top.lock(), 0);
        area.take_singles(|page| {
            page.set(State::PerCpu);
            // SAFETY: the page has just left the zone.
            unsafe { below(page).write(top.replace(page)) };
            len += 1;
        });
        self.len.store(self.len() + len, Relaxed);
    }

    /// Gives all but the `keep` hottest pages back.
    ///
    /// # Safety
    /// `area` is the list's zone.
    pub(crate) unsafe fn spill(&self, area: &mut FreeArea, keep: usize) {
        let mut top = self.top.lock();
        let (keep, mut link) = (keep.min(self.len()), &raw mut *top);
        // SAFETY: by the invariant, the stack has at least `keep` pages. Each of the others is
        // free, of that zone, and read before it is given back.
        unsafe {
            (0..keep).for_each(|_| link = below((*link).unwrap_unchecked()));
            let mut next = link.replace(None);
            // Pages that were freed together are often neighbours, and merge sooner as a run.
            while let Some(mut first) = next {
                let mut len = 0;
                while let Some(page) = next {
                    if lies_at(page, first, -1) {
                        first = page;
                    } else if !lies_at(page, first, len) {
                        break;
                    }
                    (len, next) = (len + 1, below(page).read());
                    page.set(State::Inside);
                }
                area.put_run(first, len as usize);
            }
        }
        self.len.store(keep, Relaxed);
    }

    pub(crate) fn validate(&self, zone: ZoneId) -> Result<(), &'static str> {
        let top = self.top.lock();
        let belongs = |page: &&Page| page.is(State::PerCpu) && page.zone_id() == zone;
        // SAFETY: by the invariant.
        let pages = iter::successors(*top, |page| unsafe { below(page).read() }).take(self.len() + 1);
        if pages.take_while(belongs).count() == self.len() { Ok(()) } else { Err("a CPU's list is damaged") }
    }
}

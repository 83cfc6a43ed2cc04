//! Checks on pointers that come from outside: those to be freed, and those to be copied from.

use super::guarded::Header;
use super::report::{Detail, Finding};
use super::{BugKind, Life, Origin, Report};
use crate::address::at;
use crate::cache::hook;
use crate::kmalloc::Block;
use crate::spec::{Name, WORD};
use crate::sync::Relaxed;
use crate::{Backend, Error, Heap, KmemCache, Platform};

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// A report about an object that is itself sound.
    ///
    /// # Safety
    /// `object` is an object of this cache.
    unsafe fn misuse(&self, kind: BugKind, object: usize, origin: Origin) -> Report {
        // SAFETY: the caller's promise.
        let finding = unsafe {
            let header = self.has(hook::DEBUG).then(|| self.with_guarded(object, |guarded, _| guarded.header()));
            Finding::new::<P>(kind, object, header.flatten(), None)
        };
        self.write_up(finding, origin)
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Checks that `len` bytes from `start` may be copied to or from a user: they are not in the
    /// heap at all, or they are inside one object's [window](crate::Spec::usercopy), or inside one
    /// large block. A violation is also reported. SLOB can check only debugged and kmalloc objects.
    ///
    /// # Safety
    /// No cache that `start` points into is being destroyed. On SLOB, the condition of
    /// [`whatis`](Self::whatis) holds too, unless `start` is in a kmalloc block or is debugged.
    #[doc(alias = "__check_heap_object")]
    #[track_caller]
    pub unsafe fn check_usercopy(&self, start: *const u8, len: usize) -> Result<(), Error> {
        let (start, origin) = (start.addr(), Origin::Source(core::panic::Location::caller()));
        let within =
            |from: usize, size: usize| start.checked_sub(from).and_then(|at| size.checked_sub(at)) >= Some(len);
        // SAFETY: the caller's promise.
        let report = match unsafe { self.owner(start).map(|owner| (owner, self.locate(start))) } {
            _ if len == 0 => return Ok(()),
            Some((_, Some((cache, object)))) => {
                // SAFETY: `locate` found the object. Reading the size of a free one is harmless.
                let size = unsafe { cache.usable(object) };
                let (useroffset, usersize) =
                    (cache.useroffset, cache.usersize.min(size.saturating_sub(cache.useroffset)));
                if within(object + useroffset, usersize) {
                    return Ok(());
                }
                // SAFETY: likewise.
                unsafe { cache.misuse(BugKind::Usercopy, object, origin) }.saying(Detail::Copy {
                    len,
                    useroffset,
                    usersize,
                })
            }
            Some(_) if !B::HAS_SLABS => return Err(Error::Unsupported(B::TITLE, "record of where this object starts")),
            Some((owner, None)) => owner.bug(BugKind::Usercopy, start, origin),
            None => match self.with_large(start, |page| (page.s_mem.get(), Self::large_size(page))) {
                Some((block, usersize)) if !within(block, usersize) => {
                    let report = self.bug(BugKind::Usercopy, kmalloc_name(), block, origin);
                    report.saying(Detail::Copy { len, useroffset: 0, usersize })
                }
                _ => return Ok(()),
            },
        };
        self.report(&report.at(start));
        Err(Error::Usercopy)
    }

    /// The cache that owns the page around an address, if it is one of this heap's.
    ///
    /// # Safety
    /// That cache, of whichever heap, is not being destroyed.
    unsafe fn owner(&self, address: usize) -> Option<&'static KmemCache<P, B>> {
        let owner = Some(self.try_page(address)?.slab_cache.get()).filter(|&owner| owner != 0)?;
        // SAFETY: the caller's promise. Every kind of cache has its heap's address at that offset.
        unsafe {
            let heap = at::<*const Self>(owner + core::mem::offset_of!(KmemCache<P, B>, heap)).read();
            core::ptr::eq(heap, self).then(|| &*at(owner))
        }
    }

    /// The object whose slot is around an address, and its cache.
    ///
    /// # Safety
    /// As for [`owner`](Self::owner).
    unsafe fn locate(&self, address: usize) -> Option<(&'static KmemCache<P, B>, usize)> {
        // SAFETY: the caller's promise, and the back end gives the address of a cache.
        unsafe {
            let (slot, cache) = B::locate(self.owner(address)?, address)?;
            let cache: &KmemCache<P, B> = &*at(cache);
            Some((cache, slot + cache.guards.obj_offset))
        }
    }

    /// Finds what a pointer that is to be freed leads to, or reports why it is bad.
    ///
    /// # Safety
    /// As for [`owner`](Self::owner).
    pub(crate) unsafe fn identify(
        &self,
        address: usize,
        expected: Option<&KmemCache<P, B>>,
        origin: Origin,
    ) -> Option<Block<P, B>> {
        let invalid = |object, why| {
            let name = expected.map_or_else(kmalloc_name, KmemCache::name);
            self.bug(BugKind::InvalidFree, name, object, origin).at(address).saying(Detail::Text(why))
        };
        // SAFETY: the caller's promise, and `locate` finds objects of the cache that it gives.
        let report = unsafe {
            match (self.locate(address), expected) {
                (Some((cache, object)), _) if object != address => {
                    let report = cache.misuse(BugKind::InvalidFree, object, origin);
                    report.at(address).saying(Detail::Text("the pointer is not the start of the object"))
                }
                (Some((cache, object)), Some(other)) if other.address() != cache.address() => {
                    cache.misuse(BugKind::WrongCache, object, origin).saying(Detail::FreedTo(other.name()))
                }
                (Some((cache, _)), _) => return Some(Block::Object(cache)),
                (None, _) => match self.with_large(address, |page| (page, page.s_mem.get())) {
                    Some((page, block)) if block == address && expected.is_none() => return Some(Block::Large(page)),
                    Some((_, block)) => invalid(block, "the pointer is in a large block"),
                    None => self
                        .freed_before(address, origin)
                        .unwrap_or_else(|| invalid(address, "no object of this heap is there")),
                },
            }
        };
        self.report(&report);
        None
    }

    /// Recognises, by the header that it left behind, a debugged object whose memory has gone
    /// back to SLOB or to the page allocator.
    fn freed_before(&self, object: usize, origin: Origin) -> Option<Report> {
        let header = Header::GAPS.into_iter().find_map(|gap| {
            let start = object.checked_sub(gap + size_of::<Header>())?;
            let readable =
                object.is_multiple_of(WORD) && self.platform.contains(start) && self.platform.contains(object);
            // SAFETY: the platform contains both ends.
            readable.then(|| unsafe { Header::read(object, gap) })?.filter(|header| header.life() == Life::Free)
        })?;
        // SAFETY: the platform contains the object.
        let finding = unsafe { Finding::new::<P>(BugKind::DoubleFree, object, Some(header), None) };
        Some(self.cache_at(header.cache as usize)?.write_up(finding, origin))
    }
}

/// What reports call the owner of blocks that are in no cache.
pub(super) fn kmalloc_name() -> Name {
    Name(arrayvec::ArrayString::from("kmalloc").unwrap_or_default())
}

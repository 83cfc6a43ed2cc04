//! What a cache is asked to be, and the checks on that.

use core::fmt;
use core::mem::MaybeUninit;
use core::ops::Deref;

use arrayvec::ArrayString;

use super::error::Error;
use super::flags::CacheFlags;
use super::platform::{MAX_ORDER, Platform};

pub(crate) const NAME_MAX: usize = 60;

/// A cache's name, held by value so that reading it needs neither a lock nor the heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Name(ArrayString<NAME_MAX>);

impl Name {
    /// Whether a pattern stands for the whole name. In it `?` is any one byte, and `*` any number.
    pub fn matches(&self, pattern: &str) -> bool {
        let mut pattern = pattern.as_bytes();
        let mut name = self.as_bytes();
        // After a mismatch, only the last `*` need take one more byte.
        let mut after_star = None;
        while let [byte, rest_of_name @ ..] = name {
            (pattern, name) = match (pattern, after_star) {
                ([b'*', rest @ ..], _) => *after_star.insert((rest, name)),
                ([wanted, rest @ ..], _) if *wanted == b'?' || wanted == byte => (rest, rest_of_name),
                (_, Some((rest, from))) => *after_star.insert((rest, &from[1..])),
                (_, None) => return false,
            };
        }
        pattern.iter().all(|&byte| byte == b'*')
    }

    /// A name that the heap makes up. A part that does not fit is left out. It does without
    /// `core::fmt`, which a small heap does not link.
    pub(crate) fn made_of(parts: &[&str]) -> Self {
        let mut name = Self::default();
        parts.iter().for_each(|part| _ = name.0.try_push_str(part));
        name
    }

    /// A number in decimal, as a part of a name.
    pub(crate) fn number(number: usize) -> Self {
        let before = if number < 10 { Self::default() } else { Self::number(number / 10) };
        Self::made_of(&[&before, "0123456789".get(number % 10..number % 10 + 1).unwrap_or_default()])
    }

    /// What reports call the owner of memory that is in no cache.
    pub(crate) fn kmalloc() -> Self {
        Self::made_of(&["kmalloc"])
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, other: &&str) -> bool {
        **self == **other
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self)
    }
}

/// The least alignment of any object.
pub(crate) const WORD: usize = 8;

/// A sheaf is flushed with interrupts masked, so it must not be too large.
pub(crate) const MAX_SHEAF_CAPACITY: usize = 4096;
pub(crate) const SHEAF_TOO_LARGE: Error = Error::BadTunables("sheaf_capacity may be at most 4096");

/// The arguments of [`Heap::create`](crate::Heap::create).
///
/// ```
/// use flagstone_slab::{CacheFlags, Spec};
///
/// let spec = Spec::new("dentry", 192).flags(CacheFlags::RECLAIM_ACCOUNT).usercopy(56, 32);
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Spec<'a> {
    pub(crate) name: &'a str,
    pub(crate) size: usize,
    pub(crate) align: usize,
    pub(crate) flags: CacheFlags,
    pub(crate) ctor: Option<fn(&mut [MaybeUninit<u8>])>,
    /// Undoes `ctor`, for the typed caches. It is given constructed objects only.
    pub(crate) dtor: Option<unsafe fn(*mut u8)>,
    pub(crate) useroffset: usize,
    pub(crate) usersize: usize,
    pub(crate) sheaf_capacity: usize,
}

impl<'a> Spec<'a> {
    /// A cache of objects of `size` bytes. The name is 1 to 60 bytes, without spaces.
    pub const fn new(name: &'a str, size: usize) -> Self {
        let flags = CacheFlags::empty();
        Self { name, size, align: 0, flags, ctor: None, dtor: None, useroffset: 0, usersize: 0, sheaf_capacity: 0 }
    }

    /// Aligns objects to a power of two. They are aligned to 8 bytes in any case.
    pub const fn align(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Adds options.
    pub const fn flags(self, flags: CacheFlags) -> Self {
        Self { flags: self.flags.union(flags), ..self }
    }

    /// Runs `ctor` on each object when its slab is made (on SLOB, at each allocation), with no
    /// lock held. Objects keep their contents while they are free.
    pub const fn ctor(self, ctor: fn(&mut [MaybeUninit<u8>])) -> Self {
        Self { ctor: Some(ctor), ..self }
    }

    /// Lets [`Heap::check_usercopy`](crate::Heap::check_usercopy) pass these bytes of an object.
    pub const fn usercopy(self, useroffset: usize, usersize: usize) -> Self {
        Self { useroffset, usersize, ..self }
    }

    /// Makes the cache's sheaves hold at least so many objects, up to 4,096, on the allocators that
    /// have sheaves. Such a cache is never merged.
    pub const fn sheaf_capacity(self, sheaf_capacity: usize) -> Self {
        Self { sheaf_capacity, ..self }
    }

    pub(crate) fn check<P: Platform>(&self) -> Result<Name, Error> {
        let largest = P::PAGE_SIZE << MAX_ORDER;
        let name = Name(ArrayString::from(self.name).map_err(|_| Error::BadName)?);
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            Err(Error::BadName)
        } else if self.size == 0 || self.size > largest {
            Err(Error::BadSize(self.size))
        } else if self.align != 0 && !self.align.is_power_of_two() || self.align > largest {
            Err(Error::BadAlign(self.align))
        } else if self.useroffset > self.size || self.usersize > self.size - self.useroffset {
            Err(Error::BadWindow)
        } else if self.sheaf_capacity > MAX_SHEAF_CAPACITY {
            Err(SHEAF_TOO_LARGE)
        } else {
            Ok(name)
        }
    }

    /// The alignment that objects get.
    #[doc(alias = "calculate_alignment")]
    pub(crate) fn alignment(&self, cache_line: usize) -> usize {
        let hardware = self.flags.contains(CacheFlags::HWCACHE_ALIGN);
        let line = if hardware { cache_line.min(self.size.next_power_of_two()) } else { 0 };
        self.align.max(line).max(WORD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_stands_for_the_whole_name() {
        let name = Name::made_of(&["kmalloc-64"]);
        for pattern in ["*", "kmalloc-64", "kmalloc-*", "*-6?", "k*l*4", "kmalloc-64**"] {
            assert!(name.matches(pattern), "{pattern}");
        }
        for pattern in ["", "kmalloc", "kmalloc-64?", "*-6", "dma-*", "k*x*4", "*64*4"] {
            assert!(!name.matches(pattern), "{pattern}");
        }
    }
}

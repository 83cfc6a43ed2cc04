//! Why memory ran out although `meminfo` shows free pages.

use core::fmt::{self, Display};

use flagstone_slab::{AllocError, AllocFlags};

use crate::memory::pages;

/// The error of an allocation that had these flags. If it is for want of memory, this adds what
/// kept the request from the pages that are free.
pub fn explain(error: AllocError, flags: AllocFlags) -> impl Display {
    let free: usize = pages::zones().map(|zone| zone.free).sum();
    let reserved: usize = pages::zones().map(|zone| zone.free.min(zone.marks.min)).sum();
    let users = if flags.contains(AllocFlags::ATOMIC) {
        "which only memalloc may use up"
    } else {
        "which only atomic and memalloc may use"
    };
    fmt::from_fn(move |f| {
        write!(f, "{error}")?;
        if error != AllocError::OutOfMemory || flags.contains(AllocFlags::MEMALLOC) || reserved == 0 {
            return Ok(());
        }
        write!(f, ": {reserved} free pages are the reserve, {users}")?;
        if free > reserved {
            write!(f, "; the other {} cannot serve this request", free - reserved)?;
        }
        Ok(())
    })
}

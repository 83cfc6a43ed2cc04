//! How much of the whole heap is in use.

#![deny(unsafe_code)]

use super::Heap;
use crate::api::error::Error;
use crate::api::info::Usage;
use crate::api::platform::Platform;
use crate::backend::contract::{Backend, FindSlots};

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The used and free bytes of the whole heap. It asks every CPU and walks the free lists, so it
    /// is exact unless the heap is being used. [`pages`](Self::pages) is the quick figure.
    #[doc(alias("meminfo", "stats"))]
    pub fn usage(&self) -> Result<Usage, Error> {
        let all = self.machine.all_cpus()?;
        let censuses = self.caches().map(|cache| cache.backend.census(cache.watched(), all));
        let idle: usize = censuses.map(|census| census.parked_bytes + census.free_bytes).sum();
        let unused_pages = self.machine.masked(|_| self.platform().unused_pages());
        Ok(Usage { used: (self.pages() * P::PAGE_SIZE).saturating_sub(idle), free: idle + unused_pages * P::PAGE_SIZE })
    }
}

//! Who pays for accounted allocations.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::error::AllocError;

/// Pays for the accounted allocations that are made while it is the platform's
/// [`current_group`](crate::Cpus::current_group), until they are freed, on whichever CPU.
#[doc(alias("mem_cgroup", "memcg_params"))]
#[derive(Debug)]
pub struct Group {
    limit: AtomicUsize,
    usage: AtomicUsize,
    peak: AtomicUsize,
}

impl Group {
    /// A group that may hold `limit` bytes.
    pub const fn new(limit: usize) -> Self {
        Self { limit: AtomicUsize::new(limit), usage: AtomicUsize::new(0), peak: AtomicUsize::new(0) }
    }

    /// How many bytes it may hold.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Changes the limit. What the group holds beyond the new one stays.
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// How many bytes it holds: whole slots, with their padding.
    pub fn usage(&self) -> usize {
        self.usage.load(Relaxed)
    }

    /// The most that it has held.
    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    pub(crate) fn charge(&self, bytes: usize) -> Result<(), AllocError> {
        let within = |usage: usize| usage.checked_add(bytes).filter(|&usage| usage <= self.limit());
        let before = self.usage.fetch_update(Relaxed, Relaxed, within).map_err(|_| AllocError::OverLimit)?;
        self.peak.fetch_max(before + bytes, Relaxed);
        Ok(())
    }

    pub(crate) fn uncharge(&self, bytes: usize) {
        self.usage.fetch_sub(bytes, Relaxed);
    }
}

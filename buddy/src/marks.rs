//! The figures that follow from a zone's size: its marks, and its CPUs' batch and limit.

use crate::Priority;

/// How many KiB Linux keeps in reserve on a machine with so many. Turn it into frames for
/// [`Buddy::set_reserve`](crate::Buddy::set_reserve).
pub const fn min_free_kbytes(memory_kbytes: usize) -> usize {
    (memory_kbytes as u64).saturating_mul(16).isqrt() as usize
}

/// Three levels of a zone's free frames. All are 0 until the [reserve](crate::Buddy::set_reserve) is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias("watermark", "_watermark"))]
pub struct Marks {
    /// The zone's reserve, which an [ordinary](Priority::Ordinary) request leaves.
    pub min: usize,
    /// Where Linux starts to reclaim in the background. Here it only sets how much the CPUs may keep.
    pub low: usize,
    /// Where Linux stops reclaiming. Here it is only reported.
    pub high: usize,
}

impl Marks {
    pub(crate) const NONE: Self = Self { min: 0, low: 0, high: 0 };

    /// The marks of a zone of `managed` frames, whose share of the reserve is `min`.
    #[doc(alias = "setup_per_zone_wmarks")]
    pub(crate) fn new(min: usize, managed: usize) -> Self {
        let step = (min / 4).max(managed / 1000);
        Self { min, low: min.saturating_add(step), high: min.saturating_add(2 * step) }
    }

    /// How many free frames a request must leave.
    #[inline]
    pub(crate) fn floor(&self, priority: Priority) -> usize {
        match priority {
            Priority::Ordinary => self.min,
            Priority::Atomic => {
                let half = self.min - self.min / 2;
                half - half / 4
            }
            Priority::Emergency => 0,
        }
    }
}

/// How a zone's pages pass through each CPU's lists.
#[derive(Clone, Copy)]
pub(crate) struct CpuTuning {
    /// How many frames move between the zone and a CPU at a time.
    pub(crate) batch: usize,
    /// A CPU that comes to hold so many frames gives some back.
    #[doc(alias = "high")]
    pub(crate) limit: usize,
}

impl CpuTuning {
    /// That of a zone without memory.
    pub(crate) const NONE: Self = Self { batch: 0, limit: 0 };

    #[doc(alias("zone_batchsize", "zone_highsize"))]
    pub(crate) fn new(managed: usize, marks: &Marks, cpus: usize) -> Self {
        let rough = (managed / 4096).clamp(1, 64);
        // With batches of a power of two, each CPU's pages would keep falling on the same cache sets.
        let batch = ((1 << (rough + rough / 2).ilog2()) - 1).max(1);
        Self { batch, limit: (marks.low / cpus.max(1)).max(4 * batch) }
    }
}

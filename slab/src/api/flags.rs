//! Options of an allocation, and of a cache.

bitflags::bitflags! {
    /// How an allocation may be served. Start from [`KERNEL`](Self::KERNEL),
    /// [`ATOMIC`](Self::ATOMIC) or [`NOWAIT`](Self::NOWAIT).
    #[doc(alias = "gfp_t")]
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct AllocFlags: u32 {
        /// Takes what is at hand, and leaves the reserve alone.
        const NOWAIT = 0;
        /// May reclaim memory before it fails, if the platform says that the caller may wait.
        const KERNEL = 1;
        /// Never waits, and may use most of the reserve.
        const ATOMIC = 1 << 1;
        /// For code that frees memory: may use all of the reserve, and never reclaims.
        const MEMALLOC = 1 << 2;
        /// Fills the object with zeros.
        const ZERO = 1 << 3;
        /// Takes memory of the DMA zone.
        const DMA = 1 << 4;
        /// Fails rather than fall back on another node.
        const THISNODE = 1 << 5;
        /// Charges the object to the current [`Group`](crate::Group).
        const ACCOUNT = 1 << 6;
    }
}

impl AllocFlags {
    /// Added to `KERNEL` by an interface that has no flags, whose caller cannot be blamed for
    /// asking where it may not wait.
    pub(crate) const IMPLIED: Self = Self::from_bits_retain(1 << 31);

    /// Marks a request that the sampler has counted already, and let pass.
    pub(crate) const COUNTED: Self = Self::from_bits_retain(1 << 28);

    /// Marks the second half of a call that has had its chance of an injected failure.
    pub(crate) const SPARED: Self = Self::from_bits_retain(1 << 29);

    /// Marks a request for one of the heap's own structures, which must not need another.
    pub(crate) const OWN: Self = Self::from_bits_retain(1 << 30);

    /// Whether an object from the CPU's own stock will do as it is.
    #[inline]
    pub(crate) fn are_plain(self) -> bool {
        !self.intersects(Self::ZERO.union(Self::DMA).union(Self::THISNODE).union(Self::ACCOUNT))
    }

    /// Whether the request would reclaim memory, if its caller may wait.
    pub(crate) fn may_reclaim(self) -> bool {
        self.for_metadata() == Self::KERNEL
    }

    /// The flags for a structure that the heap needs in order to serve a request with these.
    pub(crate) fn for_metadata(self) -> Self {
        self & (Self::KERNEL | Self::ATOMIC | Self::MEMALLOC)
    }
}

bitflags::bitflags! {
    /// Options of a cache.
    #[doc(alias = "slab_flags_t")]
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CacheFlags: u32 {
        /// Aligns objects to the cache line, or to the smallest fraction of it that holds one.
        const HWCACHE_ALIGN = 1;
        /// The objects are short-lived or can be reclaimed, so the cache asks for
        /// [reclaimable](crate::PageRequest::reclaimable) pages, and SLAB keeps its slabs small.
        const RECLAIM_ACCOUNT = 1 << 1;
        /// Slabs come from the DMA zone.
        const DMA = 1 << 2;
        /// Every object is charged to the current [`Group`](crate::Group).
        const ACCOUNT = 1 << 3;
        /// The cache never shares its slabs with another.
        const NO_MERGE = 1 << 4;
        /// Checks each freed pointer, and the free lists. The other checks include this one.
        const CONSISTENCY_CHECKS = 1 << 5;
        /// Guards each object with a red zone on both sides.
        const RED_ZONE = 1 << 6;
        /// Fills free objects with a pattern, unless the cache has a constructor.
        const POISON = 1 << 7;
        /// Records who last allocated and freed each object.
        const STORE_USER = 1 << 8;
        /// All four checks.
        const DEBUG = 0b1111 << 5;
        /// Tells the `log` crate of each allocation and free. The logger must not use this cache.
        const TRACE = 1 << 9;
        /// Marks the cache for [`Heap::inject`](crate::Heap::inject). If a rule of
        /// [`Config::debug_rules`](crate::Config::debug_rules) has this, unmarked caches are spared.
        const FAILSLAB = 1 << 10;
    }
}

bitflags::bitflags! {
    /// What a heap can be [built without](crate::Cpus::WITHOUT), so that its code is not linked.
    /// A [`Config`](crate::Config), a platform or a cache that asks for what was left out is refused.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Extras: u32 {
        /// Heap checks, guard pages, the profile, statistics, tracing, injected failures, and warnings to the `log` crate.
        const DEBUGGING = 1;
        /// Hardened free lists, `init_on_alloc` and `init_on_free`.
        const HARDENING = 1 << 1;
        /// More than one node.
        const NUMA = 1 << 2;
        /// Charging objects to a [`Group`](crate::Group). `ACCOUNT` is not refused: nobody pays.
        const ACCOUNTING = 1 << 3;
    }
}

//! The words for flags. Each flag goes by the monitor's word, by Linux's names and by the slab
//! crate's, in any case.

use flagstone_buddy::MigrateType;
use flagstone_slab::{AllocFlags, CacheFlags};

/// Flags, each with its spellings.
pub type Table<T> = [(T, &'static [&'static str])];

/// What an allocation does when memory is short. A request has only one of these.
pub const CONTEXTS: &Table<AllocFlags> = &[
    (AllocFlags::ATOMIC, &["atomic", "GFP_ATOMIC"]),
    (AllocFlags::NOWAIT, &["nowait", "GFP_NOWAIT"]),
    (AllocFlags::KERNEL, &["kernel", "GFP_KERNEL"]),
];

/// What any allocation may add to its context, be it of pages or of objects.
pub const FOR_PAGES: &Table<AllocFlags> =
    &[(AllocFlags::MEMALLOC, &["memalloc", "__GFP_MEMALLOC"]), (AllocFlags::DMA, &["dma", "GFP_DMA", "__GFP_DMA"])];

/// What will become of a block of pages. A request has only one of these.
pub const MIGRATE_TYPES: &Table<MigrateType> = &[
    (MigrateType::Unmovable, &["unmovable"]),
    (MigrateType::Movable, &["movable", "__GFP_MOVABLE"]),
    (MigrateType::Reclaimable, &["reclaimable", "__GFP_RECLAIMABLE"]),
];

/// What only an allocation of objects may add.
pub const FOR_OBJECTS: &Table<AllocFlags> = &[
    (AllocFlags::ZERO, &["zero", "__GFP_ZERO"]),
    (AllocFlags::THISNODE, &["thisnode", "__GFP_THISNODE"]),
    (AllocFlags::ACCOUNT, &["account", "__GFP_ACCOUNT", "GFP_KERNEL_ACCOUNT"]),
];

/// The flags of `create`.
pub const FOR_CACHES: &Table<CacheFlags> = &[
    (CacheFlags::HWCACHE_ALIGN, &["hwcache", "HWCACHE_ALIGN", "SLAB_HWCACHE_ALIGN"]),
    (CacheFlags::RECLAIM_ACCOUNT, &["reclaim", "RECLAIM_ACCOUNT", "SLAB_RECLAIM_ACCOUNT"]),
    (CacheFlags::DMA, &["dma", "SLAB_CACHE_DMA"]),
    (CacheFlags::ACCOUNT, &["account", "SLAB_ACCOUNT"]),
    (CacheFlags::NO_MERGE, &["nomerge", "NO_MERGE", "SLAB_NO_MERGE"]),
    (CacheFlags::CONSISTENCY_CHECKS, &["CONSISTENCY_CHECKS", "SLAB_CONSISTENCY_CHECKS"]),
    (CacheFlags::RED_ZONE, &["RED_ZONE", "SLAB_RED_ZONE"]),
    (CacheFlags::POISON, &["POISON", "SLAB_POISON"]),
    (CacheFlags::STORE_USER, &["STORE_USER", "SLAB_STORE_USER"]),
    (CacheFlags::TRACE, &["TRACE", "SLAB_TRACE"]),
    (CacheFlags::FAILSLAB, &["FAILSLAB", "SLAB_FAILSLAB"]),
];

//! What can be learnt of a heap and its caches, as plain values.

use core::fmt;
use core::ops::Range;

use super::flags::AllocFlags;
use super::policy::Policy;
use super::site::{Site, Track};
use super::spec::Name;
use super::statistics::Statistics;

/// How far a heap has started.
#[doc(alias = "slab_state")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SlabState {
    /// Nothing works.
    Down,
    /// The first static cache works.
    Partial,
    /// SLAB has the kmalloc class that holds node structures.
    PartialNode,
    /// Everything works, but SLAB's arrays hold one object each, and kmalloc's caches may lack sheaves.
    Up,
    /// Everything is at full speed.
    Full,
}

impl fmt::Display for SlabState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["DOWN", "PARTIAL", "PARTIAL_NODE", "UP", "FULL"][*self as usize])
    }
}

/// A cache's figures at one moment: those of a line of Linux's `/proc/slabinfo`, as which it
/// displays.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CacheInfo {
    /// The cache's name.
    pub name: Name,
    /// How many names it has: one, and its aliases.
    pub refcount: usize,
    /// Objects that are not free in a node's slabs, so those in CPUs' stocks too.
    pub active_objects: usize,
    /// All objects in its slabs.
    pub total_objects: usize,
    /// The size of an object with its padding.
    pub size: usize,
    /// How many objects a slab holds.
    pub objects_per_slab: usize,
    /// How many pages a slab has.
    pub pages_per_slab: usize,
    /// How much it keeps at hand, in those settings that its allocator has.
    pub policy: Policy,
    /// Slabs that are not empty.
    pub active_slabs: usize,
    /// All slabs.
    pub slabs: usize,
    /// Objects in SLAB's shared arrays.
    pub shared_avail: usize,
    /// How many pages the slabs have. SLOB's shared pages count as kmalloc's.
    pub pages: usize,
    /// The counters, if the heap keeps them.
    pub statistics: Option<Statistics>,
}

/// Where a cache's objects are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Census {
    /// How many objects have been allocated and not freed.
    pub live: usize,
    /// The bytes of free objects in arrays, sheaves and hoards, or in slabs that SLUB's CPUs hold.
    pub parked_bytes: usize,
    /// The bytes of all other free objects, or of SLOB's free blocks.
    pub free_bytes: usize,
}

/// The bytes of a whole heap, from [`Heap::usage`](crate::Heap::usage).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Those in live objects and blocks, with their padding, and in the heap's own structures.
    pub used: usize,
    /// Those in free objects, wherever they are kept, and in `unused_pages`.
    pub free: usize,
    /// How many pages the platform has free, if it [counts them](crate::Pages::unused_pages).
    pub unused_pages: Option<usize>,
}

/// The most that a heap has needed since it started, from [`Heap::high_water`](crate::Heap::high_water).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HighWater {
    /// The most bytes of pages that it has held.
    pub held: usize,
    /// The most of those that were live at once: all but the free objects in its nodes' slabs. So padding
    /// counts, and so do the objects in a CPU's stock, because of which the fast paths count nothing. On SLOB,
    /// and in a heap that is built without [debugging](crate::Extras::DEBUGGING), all that is held counts.
    pub live: usize,
}

/// A request that found no memory, from [`Heap::last_failure`](crate::Heap::last_failure).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortage {
    /// How many bytes it asked for.
    pub bytes: usize,
    /// Its flags.
    pub flags: AllocFlags,
    /// How many pages the heap held then.
    pub pages: usize,
}

/// Where an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's doc names its fields")]
pub enum Place {
    /// With its holder.
    Live,
    /// Out of use for good, because it was damaged.
    SetAside,
    /// Free in `cpu`'s own stock, which hands out `depth` others first.
    Cpu { cpu: usize, depth: usize },
    /// Free in a slab that `cpu` has frozen.
    Frozen { cpu: usize },
    /// Free in the shared array of `node`.
    Shared { node: usize },
    /// Free in an alien array of `node`, on its way home.
    Alien { node: usize },
    /// Free in its slab, in a free block of SLOB's, or in the pool of guard pages.
    Slab,
    /// Free in the spare sheaf of `cpu`.
    Spare { cpu: usize },
    /// Free in a full sheaf in the barn of `node`.
    Barn { node: usize },
    /// Free in the hoard of `cpu`, where [`Tuned`](crate::Tuned) keeps a burst.
    Hoard { cpu: usize },
}

/// What [`Heap::whatis`](crate::Heap::whatis) found. It displays as `key=value` words.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Whatis {
    /// The address that was asked about.
    pub address: usize,
    /// The cache that owns it; none for a large block.
    pub cache: Option<Name>,
    /// The object or large block that it belongs to; none between objects, and in those blocks of
    /// SLOB's that have no header.
    pub object: Option<usize>,
    /// How many bytes of the object its holder may use. The address may lie before them, or after.
    pub size: Option<usize>,
    /// Where the object is; none between objects.
    pub place: Option<Place>,
    /// The slab or large block around it.
    pub slab: Range<usize>,
    /// The node that it is on.
    pub node: usize,
    /// The object's last allocation, if its cache stores users or it is guarded.
    pub allocated: Option<Track>,
    /// Its last free, likewise.
    pub freed: Option<Track>,
    /// Whether it is in the pool of [guard pages](crate::GuardPages). Then `slab` is its page, and the object is
    /// the nearest, which may be in the next page.
    pub is_guarded: bool,
    pub(crate) large_site: Option<Site>,
    /// How wide the red zone before the object is, and the one after its `size`.
    pub(crate) red_zone: usize,
    pub(crate) red_zone_after: usize,
}

impl Whatis {
    /// An address of which no more is known yet.
    pub(crate) fn in_slab(address: usize, slab: Range<usize>, node: usize) -> Self {
        Self {
            address,
            cache: None,
            object: None,
            size: None,
            place: None,
            slab,
            node,
            allocated: None,
            freed: None,
            is_guarded: false,
            large_site: None,
            red_zone: 0,
            red_zone_after: 0,
        }
    }
}

/// A moment in a heap's life, from [`Heap::mark`](crate::Heap::mark). The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark(pub(crate) u16);

/// The live objects that one call site took from one cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Leak {
    /// Who allocated them.
    pub site: Site,
    /// Their cache, or `kmalloc` for large blocks.
    pub cache: Name,
    /// How many there are.
    pub objects: usize,
    /// How many bytes they have.
    pub bytes: usize,
    /// If those two are estimates from the [profile](crate::Config::profile), how many objects they rest on.
    pub samples: Option<usize>,
}

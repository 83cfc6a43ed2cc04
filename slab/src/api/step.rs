//! The steps that allocations and frees take, which feed both tracing and statistics.

use core::fmt;

use super::spec::Name;

/// One step of an allocation, a free, or the upkeep of a cache. It displays as a short phrase, such
/// as `cpu0 array hit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Work(Event),
    /// What is about to be done, and to which cache.
    Upkeep(&'static str, Name),
    UpkeepDone,
}

impl Step {
    pub(crate) const UPKEEP_DONE: Self = Self(Kind::UpkeepDone);

    pub(crate) fn upkeep(verb: &'static str, cache: Name) -> Self {
        Self(Kind::Upkeep(verb, cache))
    }

    /// Whether the steps from here to one that [ends](Self::ends_upkeep) it are those of shrinking,
    /// reaping or reclaiming one cache, on any CPU. It displays as `shrink inode`, say.
    pub fn begins_upkeep(&self) -> bool {
        matches!(self.0, Kind::Upkeep(..))
    }

    /// Whether that work is over.
    pub fn ends_upkeep(&self) -> bool {
        *self == Self::UPKEEP_DONE
    }
}

/// A place where free objects are parked: the number of its CPU or node, and what it is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stock {
    Cpu(usize, &'static str),
    Node(usize, &'static str),
}

impl fmt::Display for Stock {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Cpu(cpu, name) => write!(f, "cpu{cpu} {name}"),
            Self::Node(node, name) => write!(f, "node {node} {name}"),
        }
    }
}

/// What a back end tells of its work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The object came from `cpu`'s own stock, which is called `stock`.
    AllocHit { cpu: usize, stock: &'static str },
    /// `cpu`'s own `stock` was empty.
    AllocMiss { cpu: usize, stock: &'static str },
    /// The object went into `cpu`'s own `stock`.
    FreeHit { cpu: usize, stock: &'static str },
    /// `cpu`'s own stock could not take the object, for the reason `why`.
    FreeMiss { cpu: usize, why: &'static str },
    /// A place had nothing to give, or a slab changed state, as the phrase says.
    Phrase(&'static str),
    /// `count` objects came out of the node's shared array.
    FromShared { count: usize },
    /// `count` objects went into the node's shared array.
    ToShared { count: usize },
    /// `count` objects left their slabs.
    FromSlabs { count: usize },
    /// A sheaf is being filled from the partial slabs of `node`.
    FromPartial { node: usize },
    /// `count` objects came out of a hoard.
    FromHoard { count: usize },
    /// `count` objects went into the CPU's own.
    ToHoard { count: usize },
    /// The CPU turned to the hoard of another, `cpu`.
    OthersHoard { cpu: usize },
    /// One object left its slab for a caller, past the sheaves. This is counted, but is not a step.
    LeftSlab,
    /// One came back that way. Likewise.
    JoinedSlab,
    /// `count` objects went back to their slabs, which left `free_slabs` empty on the node.
    ToSlabs { count: usize, free_slabs: usize },
    /// The object came straight from the slabs of `node`, which is not the CPU's.
    RemoteAlloc { node: usize },
    /// The object was freed away from its home, `node`.
    RemoteFree { node: usize },
    /// The alien array for `node` was full, and was emptied.
    AlienOverflow { node: usize },
    /// SLUB took a slab's `count` free objects for the CPU.
    TookFreeList { count: usize },
    /// SLUB moved `count` of a CPU's partial slabs to their node.
    Unfroze { count: usize },
    /// SLUB is taking a CPU's slabs from it.
    Unloaded { cpu: usize },
    /// All that a stock has is about to be given back.
    Emptying(Stock),
    /// The reaper found that a stock has been used since last time.
    Spared(Stock),
    /// The reaper found that it has not, and is about to take from it.
    Idle(Stock),
    /// SLOB found a block on its list for `list` requests, after passing over `skipped` pages.
    FirstFit { list: &'static str, skipped: usize },
    /// SLOB found no block in any page that it holds.
    NoFit,
    /// SLOB freed the last block of a page.
    Emptied,
    /// SLOB freed a block, and joined it with `neighbours` free ones.
    Coalesced { neighbours: usize },
    /// A slab of 2^`order` pages was made on `node`, at `colour` if the allocator has colours.
    Grew { order: u8, node: usize, colour: Option<usize> },
    /// The page allocator had no block of `order` on `node`.
    NoPages { order: u8, node: usize },
    /// A slab went back to the page allocator.
    Released,
    /// The reaper chose `count` slabs to release. This is counted, but is not a step.
    Reaped { count: usize },
    /// A large request took `pages` pages, or gave them back, with no slab between.
    Large { pages: usize },
    /// An allocation has failed.
    Failed,
}

/// The step that an observer is told of, unless the event is only counted.
impl From<Event> for Option<Step> {
    fn from(event: Event) -> Self {
        let is_silent = matches!(event, Event::Reaped { .. } | Event::LeftSlab | Event::JoinedSlab);
        (!is_silent).then_some(Step(Kind::Work(event)))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Kind::Work(event) => event.fmt(f),
            Kind::Upkeep(verb, cache) => write!(f, "{verb} {cache}"),
            Kind::UpkeepDone => f.write_str("done"),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let s = |count: usize| if count == 1 { "" } else { "s" };
        match *self {
            Event::AllocHit { cpu, stock } => write!(f, "cpu{cpu} {stock} hit"),
            Event::AllocMiss { cpu, stock } => write!(f, "cpu{cpu} {stock} empty"),
            Event::FreeHit { cpu, stock } => write!(f, "pushed on cpu{cpu} {stock}"),
            Event::FreeMiss { cpu, why } => write!(f, "cpu{cpu} {why}"),
            Event::Phrase(phrase) => f.write_str(phrase),
            Event::FromShared { count } => write!(f, "moved {count} object{} from the shared array", s(count)),
            Event::ToShared { count } => write!(f, "moved {count} object{} to the shared array", s(count)),
            Event::FromSlabs { count } => write!(f, "moved {count} object{}", s(count)),
            Event::FromPartial { node } => write!(f, "used partial slabs of node {node}"),
            Event::FromHoard { count } => write!(f, "moved {count} object{} from the hoard", s(count)),
            Event::ToHoard { count } => write!(f, "moved {count} object{} to the hoard", s(count)),
            Event::OthersHoard { cpu } => write!(f, "turned to cpu{cpu}'s hoard"),
            Event::ToSlabs { count, .. } => write!(f, "returned {count} object{} to slabs", s(count)),
            Event::RemoteAlloc { node } => write!(f, "took one object from node {node}"),
            Event::RemoteFree { node } => write!(f, "object belongs to node {node}"),
            Event::AlienOverflow { node } => write!(f, "alien array for node {node} full"),
            Event::TookFreeList { count } => write!(f, "took its {count} free object{}", s(count)),
            Event::Unfroze { count } => write!(f, "moved {count} partial slab{} to the node", s(count)),
            Event::Unloaded { cpu } => write!(f, "cpu{cpu} gave up its slabs"),
            Event::Emptying(stock) => write!(f, "emptied {stock}"),
            Event::Spared(stock) => write!(f, "{stock} in use, so only marked idle"),
            Event::Idle(stock) => write!(f, "{stock} idle"),
            Event::FirstFit { list, skipped: 0 } => write!(f, "fitted in the first {list} page"),
            Event::FirstFit { list, skipped } => write!(f, "fitted after {skipped} {list} page{}", s(skipped)),
            Event::NoFit => f.write_str("no page has the room"),
            Event::Emptied => f.write_str("that emptied the page"),
            Event::Coalesced { neighbours: 0 } => f.write_str("put a block on its page's free list"),
            Event::Coalesced { neighbours } => write!(f, "joined {neighbours} free neighbour{}", s(neighbours)),
            Event::Grew { order, colour: Some(colour), .. } => {
                write!(f, "grew a slab of order {order} at colour {colour}")
            }
            Event::Grew { order, .. } => write!(f, "grew a slab of order {order}"),
            Event::NoPages { order, node } => write!(f, "no pages of order {order} on node {node}"),
            Event::Released => f.write_str("released a slab"),
            Event::Large { pages } => write!(f, "{pages} page{}, straight through the page allocator", s(pages)),
            Event::Failed => f.write_str("failed"),
            Event::Reaped { .. } | Event::LeftSlab | Event::JoinedSlab => Ok(()),
        }
    }
}

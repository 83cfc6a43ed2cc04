//! Where an allocation may come from.

use crate::{MigrateType, Zone};

/// Where an allocation may come from.
///
/// ```
/// use flagstone_buddy::{Priority, Request, Zone};
///
/// let for_a_handler = Request::new().node(1).zone(Zone::Dma).priority(Priority::Atomic);
/// ```
#[derive(Clone, Copy, Debug)]
#[doc(alias = "gfp_t")]
#[must_use]
pub struct Request {
    pub(crate) node: usize,
    pub(crate) zone: Zone,
    pub(crate) priority: Priority,
    pub(crate) migrate_type: MigrateType,
    pub(crate) cpu: Option<usize>,
    pub(crate) drain: bool,
}

/// How far a request may go into a zone's reserve: the frames below its [min mark](crate::Marks::min).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    /// It leaves all of the reserve.
    #[default]
    Ordinary,
    /// Its caller cannot wait for memory to be freed. It leaves 3/8.
    #[doc(alias("GFP_ATOMIC", "ALLOC_HIGH", "ALLOC_HARDER"))]
    Atomic,
    /// Its caller needs memory in order to free some. It may take the last frame.
    #[doc(alias("__GFP_MEMALLOC", "ALLOC_NO_WATERMARKS"))]
    Emergency,
}

impl Request {
    /// Unmovable pages from any zone of node 0, above the reserve.
    pub const fn new() -> Self {
        Self {
            node: 0,
            zone: Zone::Normal,
            priority: Priority::Ordinary,
            migrate_type: MigrateType::Unmovable,
            cpu: None,
            drain: true,
        }
    }

    /// The only node to try. To fall back on others, ask again in order of distance.
    pub const fn node(self, node: usize) -> Self {
        Self { node, ..self }
    }

    /// The highest zone that will do.
    pub const fn zone(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// How much of the reserve it may use.
    pub const fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    /// Which pages it should lie among.
    pub const fn migrate_type(self, migrate_type: MigrateType) -> Self {
        Self { migrate_type, ..self }
    }

    /// The calling CPU, whose lists then serve blocks up to order 3.
    pub const fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }

    /// Makes it fail without first emptying the CPUs' lists, as Linux's requests that cannot reclaim do.
    #[doc(alias = "GFP_NOWAIT")]
    pub const fn without_draining(self) -> Self {
        Self { drain: false, ..self }
    }
}

impl Default for Request {
    fn default() -> Self {
        Self::new()
    }
}

//! Where an allocation may come from.

use crate::Zone;

/// Where an allocation may come from.
///
/// ```
/// use flagstone_buddy::{Request, Zone};
///
/// let for_a_device = Request::new().node(1).zone(Zone::Dma);
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Request {
    pub(crate) node: usize,
    pub(crate) zone: Zone,
    reserve: bool,
    atomic: bool,
    cpu: Option<usize>,
}

/// How far into a zone's reserve a request may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    /// It leaves all of the reserve.
    Ordinary,
    /// It leaves 3/8.
    #[doc(alias("ALLOC_HIGH", "ALLOC_HARDER"))]
    Atomic,
    /// It may take the last frame.
    #[doc(alias = "ALLOC_NO_WATERMARKS")]
    Emergency,
}

impl Request {
    /// Any zone of node 0, above the reserve.
    pub const fn new() -> Self {
        Self { node: 0, zone: Zone::Normal, reserve: false, atomic: false, cpu: None }
    }

    /// The only node to try. To fall back on others, ask again in order of distance.
    pub const fn node(self, node: usize) -> Self {
        Self { node, ..self }
    }

    /// The highest zone that will do.
    pub const fn zone(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// Whether the reserve may be used: all of it, unless the request is [atomic](Self::atomic).
    pub const fn reserve(self, reserve: bool) -> Self {
        Self { reserve, ..self }
    }

    /// Whether the caller has the [reserve](Self::reserve) only because it cannot wait. It then
    /// leaves 3/8 of it, for those who need memory in order to free some. By itself this does not
    /// open the reserve.
    #[doc(alias = "GFP_ATOMIC")]
    pub const fn atomic(self, atomic: bool) -> Self {
        Self { atomic, ..self }
    }

    /// The calling CPU, whose lists then serve blocks up to order 3.
    pub const fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }

    /// The CPU whose lists may serve it. They are never refilled from the reserve.
    #[inline(always)]
    pub(crate) fn cpu_above_reserve(self) -> Option<usize> {
        if self.reserve { None } else { self.cpu }
    }

    #[inline(always)]
    pub(crate) fn priority(self) -> Priority {
        match (self.reserve, self.atomic) {
            (false, _) => Priority::Ordinary,
            (true, true) => Priority::Atomic,
            (true, false) => Priority::Emergency,
        }
    }
}

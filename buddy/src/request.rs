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
    pub(crate) reserve: bool,
    pub(crate) cpu: Option<usize>,
}

impl Request {
    /// Any zone of node 0, above the reserve.
    pub const fn new() -> Self {
        Self { node: 0, zone: Zone::Normal, reserve: false, cpu: None }
    }

    /// The only node to try. To fall back on others, ask again in order of distance.
    pub const fn node(self, node: usize) -> Self {
        Self { node, ..self }
    }

    /// The highest zone that will do.
    pub const fn zone(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// Whether the reserve may be used.
    pub const fn reserve(self, reserve: bool) -> Self {
        Self { reserve, ..self }
    }

    /// The calling CPU, whose list then serves single pages.
    pub const fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }
}

//! Catching heap bugs.
//!
//! The slot of a debugged object is laid out like this, on every back end:
//!
//! ```text
//! │ padding │ header │ red zone │ object: size │ slack │ red zone │
//! └─────── obj_offset ──────────┘└──────── room ───────┘
//! ```
//!
//! The header says whether the object is live, and who last allocated and freed it. The slack
//! between a kmalloc request and its class is part of the right red zone. All of this changes
//! under the cache's `debug_lock`, which nests inside the back end's locks. Bugs are reported
//! after every lock has been dropped.

mod checks;
mod guarded;
mod inject;
mod leaks;
mod pointers;
mod report;
mod site;

pub(crate) use guarded::{Guards, Life};
pub use inject::Failures;
pub(crate) use inject::Injector;
pub(crate) use leaks::Marks;
pub use leaks::{Leak, Mark};
pub use report::{BugKind, Report};
pub(crate) use site::Origin;
pub use site::{Site, Track};

//! The lowest layer: the plain values that users and the heap exchange, and the traits that a
//! kernel implements. Nothing here touches the heap's memory.

pub(crate) mod config;
pub(crate) mod elastic;
pub(crate) mod error;
pub(crate) mod flags;
pub(crate) mod group;
pub(crate) mod guard;
pub(crate) mod info;
pub(crate) mod platform;
pub(crate) mod policy;
pub(crate) mod report;
pub(crate) mod shrinker;
pub(crate) mod site;
pub(crate) mod spec;
pub(crate) mod statistics;
pub(crate) mod step;
pub(crate) mod unwind;

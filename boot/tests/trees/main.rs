//! Reading device trees that `dtc` has compiled. `make test` fetches that, and runs these.

#![cfg(not(target_os = "none"))]

mod arm;
mod console;
mod damaged;
mod dtc;
mod specification;

use flagstone_boot::{Interrupt, Machine, TreeError};

/// An interrupt that is sensitive to its level.
const fn level(number: u32) -> Option<Interrupt> {
    Some(Interrupt { number, is_edge: false })
}

/// Reads `nested.dts`, with some changes.
fn parse(changes: &str) -> Result<Machine, TreeError> {
    Machine::parse(&dtc::nested(changes), 0)
}

#[track_caller]
fn machine(changes: &str) -> Machine {
    parse(changes).unwrap()
}

#[track_caller]
fn warned(changes: &str, words: &str) -> Machine {
    let machine = machine(changes);
    assert!(machine.warnings.iter().any(|warning| warning.contains(words)), "{changes}: {:?}", machine.warnings);
    machine
}

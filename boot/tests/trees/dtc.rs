//! Compiling device trees. The tests in QEMU use this too.

use std::io::Write;
use std::process::{Command, Stdio};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../boot/tests/trees/sources");

/// Compiles a tree, which may include those in `sources`.
pub fn compile(source: &str) -> Vec<u8> {
    // dtc's own check of interrupts does not end on a circular tree.
    let mut dtc = Command::new("dtc")
        .args(["--quiet", "-Wno-interrupts_property", "--include", SOURCES])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("dtc runs; `make test` fetches it");
    dtc.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
    let output = dtc.wait_with_output().unwrap();
    assert!(output.status.success(), "dtc refuses {source}");
    output.stdout
}

/// `nested.dts`, with some changes.
pub fn nested(changes: &str) -> Vec<u8> {
    compile(&format!("/include/ \"nested.dts\"\n{changes}"))
}

/// Linux's own tree of this name, if `scripts/test-boards` has built them.
pub fn linux(name: &str) -> Option<Vec<u8>> {
    let folder = std::env::var("LINUX_TREES").ok()?;
    Some(std::fs::read(format!("{folder}/{name}.dtb")).unwrap())
}

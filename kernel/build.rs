//! Links the bare-metal binary with the kernel's linker script.

use std::env;

fn main() {
    let script = format!("{}/../linker.ld", env::var("CARGO_MANIFEST_DIR").expect("cargo sets this"));
    println!("cargo::rerun-if-changed={script}");
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "none") {
        println!("cargo::rustc-link-arg-bins=-T{script}");
    }
}

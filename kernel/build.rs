//! Links the bare-metal binary with the kernel's linker script.

use std::env;

fn main() {
    let script = format!("{}/../linker.ld", env::var("CARGO_MANIFEST_DIR").expect("cargo sets this"));
    println!("cargo::rerun-if-changed={script}");
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "none") {
        // Without inlining there are nearly ten times as many symbols to make room for.
        let early_mib = if env::var("OPT_LEVEL").is_ok_and(|level| level == "0") { 7 } else { 3 };
        println!("cargo::rustc-link-arg-bins=--defsym=__early_size={}", early_mib << 20);
        println!("cargo::rustc-link-arg-bins=-T{script}");
    }
}

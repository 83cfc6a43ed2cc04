//! The kernel's binary. `flagstone-boot` has the entry point, and the library has `start_kernel`.

#![cfg_attr(target_os = "none", no_std, no_main)]

#[cfg(target_os = "none")]
use flagstone as _;

#[cfg(target_os = "none")]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    flagstone_boot::fatal::panic(info)
}

/// A plain `cargo run` builds for the host, where all there is to do is to boot the real thing.
#[cfg(not(target_os = "none"))]
fn main() -> std::io::Result<std::process::ExitCode> {
    let run = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/run");
    let status = std::process::Command::new(run).args(std::env::args_os().skip(1)).status()?;
    Ok((status.code().unwrap_or(1) as u8).into())
}

//! r
pub fn run(_: &str, _: flagstone_slab::Config) -> crate::monitor::Outcome {
    Ok(())
}

//! r
pub fn run(_: &[u8], _: flagstone_slab::Config, _: bool) -> crate::monitor::Outcome {
    Ok(())
}

//! Those who give memory back when the heap runs out.

/// Something that holds objects it can do without, such as a cache of file names.
///
/// It is called inside any allocation that may wait, those of `Box` and `Vec` included, with
/// whatever locks their caller holds. So it should only *try* its own.
pub trait Shrinker: Sync {
    /// Frees some objects, and returns how many. No lock of the heap is held, and the shrinker
    /// is not called again until it returns. While it frees any and the request still fails, it is
    /// asked again, for twice as much, up to 16 times in all.
    fn shrink(&self, request: ShrinkRequest) -> usize;

    /// Tells apart two shrinkers at one address: empty ones, or a struct and its first field.
    #[doc(hidden)]
    fn shrinker_type(&self) -> core::any::TypeId
    where
        Self: 'static,
    {
        core::any::TypeId::of::<Self>()
    }
}

/// What a [`Shrinker`] is asked for.
#[doc(alias = "shrink_control")]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ShrinkRequest {
    /// About how many bytes to free.
    pub bytes: usize,
    /// The node on which they would help most.
    pub node: usize,
}

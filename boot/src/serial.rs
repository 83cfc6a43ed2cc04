//! What the console needs of a UART. Its speed and line settings stay as the firmware left them.

/// A UART that has been started. No method waits or takes a lock, so a core that panics can use it.
pub(crate) trait Serial: Sync {
    /// Sends a byte if there is room for it, and says whether there was.
    fn try_put(&self, byte: u8) -> bool;

    /// The next byte that has come. If there is none, its coming will raise the interrupt.
    fn get(&self) -> Option<u8>;

    /// Raises no interrupt until the next [`get`](Self::get).
    fn stop_interrupts(&self);

    /// Whether a byte has yet to leave the wire.
    fn is_sending(&self) -> bool;
}

//! The 16550 serial port, which crosvm, Firecracker and kvmtool give their guests.

use uart_16550::Uart16550;
use uart_16550::backend::Backend;
use uart_16550::spec::registers::{IER, LSR};

use crate::serial::Serial;

/// A 16550, reached through a backend of `uart_16550`. That crate's `init` is never called, since it
/// would change the speed.
pub(crate) struct Ns16550<B>(B);

// SAFETY: a backend holds only where the registers are, and each access is one load or store.
unsafe impl Sync for Ns16550<uart_16550::backend::MmioBackend> {}

impl<B: Backend + Copy> Ns16550<B> {
    /// Takes over a driver's registers.
    pub(crate) fn new(driver: Uart16550<B>) -> Self {
        Self(*driver.backend())
    }

    /// The crate's driver needs `&mut`, and so would need a lock. But all the state that matters here
    /// is in the device, so each call makes a driver of its own.
    fn driver(&self) -> Uart16550<B> {
        // SAFETY: the backend came from a driver, whose maker vouched for it.
        unsafe { Uart16550::new_with_backend(self.0) }
    }

    /// Whether the scratch register keeps what is written to it, as a 16550's does.
    pub(crate) fn answers(&self) -> bool {
        self.driver().check_present()
    }
}

impl<B: Backend + Copy> Serial for Ns16550<B>
where
    Self: Sync,
{
    fn try_put(&self, byte: u8) -> bool {
        self.driver().try_send_byte(byte).is_ok()
    }

    fn get(&self) -> Option<u8> {
        // This comes first, since an emulated UART may raise no interrupt for a byte that is waiting already.
        self.driver().enable_interrupts(IER::DATA_READY);
        self.driver().try_receive_byte().ok()
    }

    fn stop_interrupts(&self) {
        self.driver().disable_interrupts(IER::all());
    }

    fn is_sending(&self) -> bool {
        !self.driver().lsr().contains(LSR::TRANSMITTER_EMPTY)
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::sync::Mutex;
    use std::vec::Vec;

    use vm_superio::serial::NoEvents;

    use super::*;

    #[derive(Default)]
    struct Edges(AtomicUsize);

    impl vm_superio::Trigger for Edges {
        type E = ();

        fn trigger(&self) -> Result<(), ()> {
            self.0.fetch_add(1, Relaxed);
            Ok(())
        }
    }

    /// Firecracker's model of the device.
    #[derive(Clone, Copy)]
    struct Model<'a>(&'a Mutex<vm_superio::Serial<Edges, NoEvents, Vec<u8>>>);

    impl Backend for Model<'_> {
        unsafe fn read(&mut self, register: u8) -> u8 {
            self.0.lock().unwrap().read(register)
        }

        unsafe fn write(&mut self, register: u8, value: u8) {
            self.0.lock().unwrap().write(register, value).unwrap();
        }
    }

    // SAFETY: the model is behind a lock.
    unsafe impl Sync for Ns16550<Model<'_>> {}

    #[test]
    fn firecracker_s_uart_sends_receives_interrupts_when_asked_and_keeps_its_settings() {
        let device = Mutex::new(vm_superio::Serial::new(Edges::default(), Vec::new()));
        let model = || device.lock().unwrap();
        let edges = || model().interrupt_evt().0.load(Relaxed);
        let settings = model().state();
        // SAFETY: the model has every register.
        let uart = Ns16550::new(unsafe { Uart16550::new_with_backend(Model(&device)) });

        assert!(uart.answers() && b"hello".iter().all(|&byte| uart.try_put(byte)) && !uart.is_sending());
        assert_eq!(model().writer(), b"hello");

        assert_eq!((uart.get(), edges()), (None, 0));
        model().enqueue_raw_bytes(b"ab").unwrap();
        assert_eq!(edges(), 1);
        assert_eq!([uart.get(), uart.get(), uart.get()], [Some(b'a'), Some(b'b'), None]);

        uart.stop_interrupts();
        assert_eq!(model().state(), settings);
        let before = edges();
        model().enqueue_raw_bytes(b"c").unwrap();
        assert_eq!(edges(), before);
        assert_eq!(uart.get(), Some(b'c'));
    }
}

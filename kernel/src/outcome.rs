//! How a command of the monitor's ends, whichever module runs it.

use core::fmt;

use flagstone_boot::println;

/// Proves that a command's `error:` line has been printed. `?` prints any error, and so makes one.
pub struct Failure {
    /// Whether the command found a fault, rather than being refused.
    pub is_fault: bool,
}

impl Failure {
    /// The command has run, and found something wrong with the kernel.
    pub fn fault(what: &str) -> Self {
        println!("error: {what}");
        Self { is_fault: true }
    }
}

impl<E: fmt::Display> From<E> for Failure {
    fn from(error: E) -> Self {
        println!("error: {error}");
        Self { is_fault: false }
    }
}

pub type Outcome<T = ()> = Result<T, Failure>;

/// Ends a command with a message.
macro_rules! fail {
    ($($message:tt)*) => { return Err(format_args!($($message)*).into()) };
}
pub(crate) use fail;

//! The words of a kernel command line, and those of them that name the console.

/// The `name` and `name=value` words of a line, up to any `--`. White space separates them, except
/// between double quotes.
pub fn words(line: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let mut quoted = false;
    let ends_word = move |c: char| {
        quoted ^= c == '"';
        c.is_whitespace() && !quoted
    };
    let words = line.split(ends_word).filter(|word| !word.is_empty()).map(unquote).take_while(|&word| word != "--");
    words.map(|word| word.split_once('=').map_or((word, None), |(name, value)| (name, Some(unquote(value)))))
}

fn unquote(text: &str) -> &str {
    text.strip_prefix('"').map_or(text, |text| text.strip_suffix('"').unwrap_or(text))
}

/// The two kinds of UART, which Linux names and numbers apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Arm's, with its subsets.
    Pl011,
    /// The PC's.
    Ns16550,
}

/// A UART, as Linux spells one. Line settings may follow, and stay as the firmware left them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UartName {
    /// `ttyAMA1` or `ttyS0`
    Number(Family, usize),
    /// `pl011,0x9000000`, `pl011,mmio32,0x9000000`, `uart,mmio,0x3f8` or `uart8250,mmio,0x3f8`
    Address(Family, u64),
}

impl UartName {
    /// Reads the value of `console=`.
    pub fn console(value: &str) -> Option<Self> {
        let device = value.split(',').next()?;
        let prefixes = [("ttyAMA", Family::Pl011), ("ttyS", Family::Ns16550)];
        match prefixes.into_iter().find_map(|(prefix, family)| Some((family, device.strip_prefix(prefix)?))) {
            Some((family, "")) => Some(Self::Number(family, 0)),
            Some((family, number)) => Some(Self::Number(family, number.parse().ok()?)),
            None => Self::earlycon(value),
        }
    }

    /// Reads the value of `earlycon=`.
    pub fn earlycon(value: &str) -> Option<Self> {
        let mut fields = value.split(',');
        let (family, address) = match (fields.next()?, fields.next()?) {
            ("pl011", "mmio" | "mmio32") => (Family::Pl011, fields.next()?),
            ("pl011", address) => (Family::Pl011, address),
            ("uart" | "uart8250", "mmio") => (Family::Ns16550, fields.next()?),
            _ => return None,
        };
        Some(Self::Address(family, u64::from_str_radix(address.strip_prefix("0x")?, 16).ok()?))
    }
}

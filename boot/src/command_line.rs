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

/// A PL011, as Linux spells one. Line settings may follow, and stay as the firmware left them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UartName {
    /// `ttyAMA1`
    Number(usize),
    /// `pl011,0x9000000` or `pl011,mmio32,0x9000000`
    Address(u64),
}

impl UartName {
    /// Reads the value of `console=`.
    pub fn console(value: &str) -> Option<Self> {
        match value.split(',').next()?.strip_prefix("ttyAMA") {
            Some("") => Some(Self::Number(0)),
            Some(number) => number.parse().ok().map(Self::Number),
            None => Self::earlycon(value),
        }
    }

    /// Reads the value of `earlycon=`.
    pub fn earlycon(value: &str) -> Option<Self> {
        let mut fields = value.strip_prefix("pl011,")?.split(',');
        let address = fields.find(|field| !matches!(*field, "mmio" | "mmio32"))?;
        u64::from_str_radix(address.strip_prefix("0x")?, 16).ok().map(Self::Address)
    }
}

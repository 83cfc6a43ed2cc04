//! Writing JSON, with no allocation.

use core::fmt::{self, Display, Write};

/// A value's text as a JSON string.
pub fn string(text: impl Display) -> impl Display {
    struct Escaped<'a, 'b>(&'a mut fmt::Formatter<'b>);

    impl Write for Escaped<'_, '_> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.chars().try_for_each(|character| match character {
                '"' | '\\' => write!(self.0, "\\{character}"),
                ..' ' => write!(self.0, "\\u{:04x}", u32::from(character)),
                _ => self.0.write_char(character),
            })
        }
    }

    fmt::from_fn(move |f| {
        f.write_char('"')?;
        write!(Escaped(f), "{text}")?;
        f.write_char('"')
    })
}

/// Writes an array, in which `write` writes each item.
pub fn array<T>(
    f: &mut fmt::Formatter,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut fmt::Formatter, T) -> fmt::Result,
) -> fmt::Result {
    f.write_char('[')?;
    for (n, item) in items.into_iter().enumerate() {
        f.write_str(if n == 0 { "" } else { "," })?;
        write(f, item)?;
    }
    f.write_char(']')
}

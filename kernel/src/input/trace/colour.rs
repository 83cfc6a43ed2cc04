//! Taking a terminal's colour codes out of a line, such as `grep --color=always` puts in.

use alloc::borrow::Cow;
use alloc::string::String;

use anstyle_parse::{Parser, Perform, Utf8Parser};

const ESCAPE: u8 = 0x1b;

/// Gathers what is not part of a code.
struct Plain(String);

impl Perform for Plain {
    fn print(&mut self, character: char) {
        self.0.push(character);
    }

    /// A tab comes here, and still has to part two words.
    fn execute(&mut self, control: u8) {
        self.0.push(control.into());
    }
}

pub(super) fn remove(line: &[u8]) -> Cow<'_, [u8]> {
    if !line.contains(&ESCAPE) {
        return line.into();
    }
    let (mut parser, mut plain) = (Parser::<Utf8Parser>::new(), Plain(String::new()));
    line.iter().for_each(|&byte| parser.advance(&mut plain, byte));
    plain.0.into_bytes().into()
}

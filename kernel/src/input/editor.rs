//! Line editing and history, for a terminal that understands ANSI sequences.

use core::fmt::{self, Write};

use arrayvec::{ArrayString, ArrayVec};

/// What the monitor prints when it waits for a command.
pub const PROMPT: &str = "flagstone> ";

/// A line of printable ASCII.
pub type Line = ArrayString<240>;

const fn control(letter: u8) -> u8 {
    letter & 0x1f
}

const HOME: u8 = control(b'A');
const LEFT: u8 = control(b'B');
const CANCEL: u8 = control(b'C');
const DELETE: u8 = control(b'D');
const END: u8 = control(b'E');
const RIGHT: u8 = control(b'F');
const BACKSPACE: u8 = control(b'H');
const KILL_RIGHT: u8 = control(b'K');
const DOWN: u8 = control(b'N');
const UP: u8 = control(b'P');
const KILL_LEFT: u8 = control(b'U');
const KILL_WORD: u8 = control(b'W');
const ESCAPE: u8 = 0x1b;

/// Has the terminal move the rest of the line one place to the right.
const INSERT_BLANK: &str = "\x1b[@";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum After {
    #[default]
    Nothing,
    Return,
    Escape,
    /// `ESC [` or `ESC O`, and the first digit since, or 0.
    Sequence(u8),
}

/// The line being typed, and those before it.
#[derive(Default)]
pub struct Editor {
    line: ArrayVec<u8, 240>,
    cursor: usize,
    /// Whether the line has lost characters for want of room.
    overflowed: bool,
    after: After,
    /// The oldest comes first.
    history: ArrayVec<Line, 16>,
    /// How many lines back the one shown is.
    recalled: usize,
}

/// A line had more characters than fit, and so is not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the line is longer than 240 characters")]
pub struct TooLong;

impl Editor {
    /// Takes one byte from the terminal, echoes to `out`, and returns the line if that ended it.
    pub fn feed(&mut self, byte: u8, out: &mut impl Write) -> Option<Result<Line, TooLong>> {
        let key = self.decode(byte)?;
        if !matches!(key, b'\r' | b'\n' | CANCEL) {
            _ = self.edit(key, out);
            return None;
        }
        _ = out.write_str(if key == CANCEL { "^C\n" } else { "\n" });
        let line = Line::from(self.text()).ok().filter(|_| key != CANCEL).unwrap_or_default();
        let overflowed = core::mem::take(&mut self.overflowed) && key != CANCEL;
        self.line.clear();
        (self.cursor, self.recalled) = (0, 0);
        if !line.trim().is_empty() && self.history.last() != Some(&line) {
            if self.history.is_full() {
                self.history.remove(0);
            }
            self.history.push(line);
        }
        Some(if overflowed { Err(TooLong) } else { Ok(line) })
    }

    fn text(&self) -> &str {
        str::from_utf8(&self.line).unwrap_or_default()
    }

    /// Turns escape sequences into the control keys that do the same.
    fn decode(&mut self, byte: u8) -> Option<u8> {
        let (key, after) = match (self.after, byte) {
            (_, ESCAPE) => (None, After::Escape),
            (After::Return, b'\n') => (None, After::Nothing),
            (_, b'\r') => (Some(byte), After::Return),
            (After::Escape, b'[' | b'O') => (None, After::Sequence(0)),
            (After::Sequence(digit), b'0'..=b'?') => (None, After::Sequence(if digit == 0 { byte } else { digit })),
            (After::Sequence(digit), b'@'..) => {
                let keys = [(b'A', UP), (b'B', DOWN), (b'C', RIGHT), (b'D', LEFT), (b'H', HOME), (b'F', END)];
                let numbered = [(b'1', HOME), (b'7', HOME), (b'4', END), (b'8', END), (b'3', DELETE)];
                let name = if byte == b'~' { digit } else { byte };
                (keys.iter().chain(&numbered).find(|key| key.0 == name).map(|key| key.1), After::Nothing)
            }
            (_, 0x7f) => (Some(BACKSPACE), After::Nothing),
            (_, b'\t') => (Some(b' '), After::Nothing),
            _ => (Some(byte), After::Nothing),
        };
        self.after = after;
        key
    }

    fn edit(&mut self, key: u8, out: &mut impl Write) -> fmt::Result {
        let (cursor, len) = (self.cursor, self.line.len());
        match key {
            b' '..=b'~' => return self.insert(key, out),
            HOME => self.cursor = 0,
            END => self.cursor = len,
            LEFT => self.cursor = cursor.saturating_sub(1),
            RIGHT => self.cursor = len.min(cursor + 1),
            BACKSPACE => self.erase(cursor.saturating_sub(1)..cursor),
            DELETE => self.erase(cursor..len.min(cursor + 1)),
            KILL_LEFT => self.erase(0..cursor),
            KILL_RIGHT => self.erase(cursor..len),
            KILL_WORD => self.erase(self.text()[..cursor].trim_end().rfind(' ').map_or(0, |space| space + 1)..cursor),
            UP => self.recall(self.history.len().min(self.recalled + 1)),
            DOWN => self.recall(self.recalled.saturating_sub(1)),
            _ => return Ok(()),
        }
        write!(out, "\r{PROMPT}{}\x1b[K", self.text())?;
        (self.cursor..self.line.len()).try_for_each(|_| out.write_char('\x08'))
    }

    /// This never draws the line again, so that pasted text costs no more than its length.
    fn insert(&mut self, character: u8, out: &mut impl Write) -> fmt::Result {
        if self.line.try_insert(self.cursor, character).is_err() {
            self.overflowed = true;
            return Ok(());
        }
        self.cursor += 1;
        if self.cursor < self.line.len() {
            out.write_str(INSERT_BLANK)?;
        }
        out.write_char(character.into())
    }

    fn erase(&mut self, range: core::ops::Range<usize>) {
        (self.cursor, self.overflowed) = (range.start, self.overflowed && range.is_empty());
        self.line.drain(range);
    }

    fn recall(&mut self, back: usize) {
        if back != self.recalled {
            self.line = self.history.get(self.history.len() - back).map_or("", Line::as_str).bytes().collect();
            (self.cursor, self.recalled, self.overflowed) = (self.line.len(), back, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(keys: &str) -> Vec<String> {
        let (mut editor, mut echo) = (Editor::default(), String::new());
        let lines = keys.bytes().filter_map(|byte| editor.feed(byte, &mut echo));
        lines.map(|line| line.map_or_else(|error| error.to_string(), |line| line.to_string())).collect()
    }

    #[test]
    fn keys_edit_the_line() {
        assert_eq!(lines("shx\x7fow\r\nab\x1b[D\x1b[Dx\x1b[3~\x1b[Fy\n"), ["show", "xby"]);
        assert_eq!(lines("free a 10 \x17all\rjunk\x15ok\rabc\x1bOH\x1b[1;5C\x0b\r"), ["free a all", "ok", "a"]);
        assert_eq!(lines("wrong\x03\x7f\x1b[Aé\r"), ["", ""]);
    }

    #[test]
    fn history_goes_back_and_forth_and_skips_repeats() {
        assert_eq!(lines("one\rtwo\rtwo\r\x1b[A\x1b[A!\r\x1b[A\x1b[A\x1b[B\r")[3..], ["one!", "one!"]);
        let many: String = (0..40).map(|n| format!("{n}\r")).collect();
        assert_eq!(lines(&format!("{many}{}\r", "\x10".repeat(99)))[40], "24");
    }

    #[test]
    fn the_echo_of_pasted_text_is_in_proportion_to_it() {
        let echo = |before: &str, pasted: usize| {
            let (mut editor, mut echo) = (Editor::default(), String::new());
            before.bytes().for_each(|byte| _ = editor.feed(byte, &mut String::new()));
            (0..pasted).for_each(|_| _ = editor.feed(b'x', &mut echo));
            echo
        };
        assert_eq!([200, 2000].map(|pasted| echo("", pasted).len()), [200, 240]);
        assert_eq!(echo("show a\x01", 200), "\x1b[@x".repeat(200));
    }

    #[test]
    fn a_line_that_lost_characters_is_not_run() {
        assert_eq!(lines(&format!("{}\rhelp\r", "x".repeat(241))), [&TooLong.to_string(), "help"]);
    }
}

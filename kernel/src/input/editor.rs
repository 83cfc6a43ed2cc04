//! Line editing and history, for a terminal that understands ANSI sequences.

use core::fmt::{self, Write};

use arrayvec::{ArrayString, ArrayVec};

use super::complete::{self, CacheNames};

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
const TAB: u8 = control(b'I');
const KILL_RIGHT: u8 = control(b'K');
const DOWN: u8 = control(b'N');
const UP: u8 = control(b'P');
const KILL_LEFT: u8 = control(b'U');
const KILL_WORD: u8 = control(b'W');
const ESCAPE: u8 = 0x1b;

/// Has the terminal move the rest of the line one place to the right.
const INSERT_BLANK: &str = "\x1b[@";

/// How many of the ways to complete a word are listed, and in how many columns.
const LISTED: usize = 60;
const COLUMNS: usize = 4;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum After {
    #[default]
    Nothing,
    Return,
    Tab,
    Escape,
    /// `ESC [` or `ESC O`, and the first digit since, or 0.
    Sequence(u8),
    /// The first byte of a character that may be a no-break space.
    C2,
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
    pub fn feed(&mut self, byte: u8, caches: CacheNames, out: &mut impl Write) -> Option<Result<Line, TooLong>> {
        let follows_tab = self.after == After::Tab;
        let key = self.decode(byte)?;
        if key == TAB {
            _ = self.complete(caches, follows_tab, out);
            return None;
        }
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
            // Web pages and books have no-break spaces. Any other character beyond ASCII leaves a
            // mark, since 4×16 must not become 416.
            (_, 0xc2) => (None, After::C2),
            (After::C2, 0xa0) => (Some(b' '), After::Nothing),
            (After::C2, 0x80..) | (_, 0xc3..) => (Some(b'?'), After::Nothing),
            (_, 0x7f) => (Some(BACKSPACE), After::Nothing),
            (_, TAB) => (Some(TAB), After::Tab),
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
        self.redraw(out)
    }

    fn redraw(&self, out: &mut impl Write) -> fmt::Result {
        write!(out, "\r{PROMPT}{}\x1b[K", self.text())?;
        (self.cursor..self.line.len()).try_for_each(|_| out.write_char('\x08'))
    }

    /// Adds what all the words that fit have in common, and a space if only one does. After a whole
    /// word, or one that nothing fits, Tab is a space, so that pasted text may have tabs between words.
    fn complete(&mut self, caches: CacheNames, follows_tab: bool, out: &mut impl Write) -> fmt::Result {
        let (mut count, mut is_whole, mut common) = (0, false, ArrayVec::<u8, 240>::new());
        complete::candidates(&self.text()[..self.cursor], caches, |_, rest| {
            if count == 0 {
                common.extend(rest.bytes().take_while(u8::is_ascii_graphic).take(common.capacity()));
            }
            common.truncate(common.iter().zip(rest.as_bytes()).take_while(|(a, b)| a == b).count());
            is_whole |= rest.is_empty();
            count += 1;
        });
        common.iter().try_for_each(|&character| self.insert(character, out))?;
        match count {
            0 | 1 => self.insert(b' ', out),
            _ if is_whole && !follows_tab => self.insert(b' ', out),
            _ if common.is_empty() => self.list(caches, out),
            _ => Ok(()),
        }
    }

    /// Shows the words that fit, and then the line again.
    fn list(&self, caches: CacheNames, out: &mut impl Write) -> fmt::Result {
        let mut count = 0;
        complete::candidates(&self.text()[..self.cursor], caches, |word, _| {
            if count < LISTED {
                _ = write!(out, "{}{word:<18} ", if count % COLUMNS == 0 { "\n" } else { "" });
            }
            count += 1;
        });
        if count > LISTED {
            write!(out, "\nand {} more", count - LISTED)?;
        }
        out.write_char('\n')?;
        self.redraw(out)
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

    fn caches(visit: &mut dyn FnMut(&str)) {
        ["inode", "kmalloc-128", "kmalloc-192"].into_iter().for_each(visit);
    }

    fn lines(keys: &str) -> Vec<String> {
        let (mut editor, mut echo) = (Editor::default(), String::new());
        let lines = keys.bytes().filter_map(|byte| editor.feed(byte, &caches, &mut echo));
        lines.map(|line| line.map_or_else(|error| error.to_string(), |line| line.to_string())).collect()
    }

    #[test]
    fn keys_edit_the_line() {
        assert_eq!(lines("shx\x7fow\r\nab\x1b[D\x1b[Dx\x1b[3~\x1b[Fy\n"), ["show", "xby"]);
        assert_eq!(lines("free a 10 \x17all\rjunk\x15ok\rabc\x1bOH\x1b[1;5C\x0b\r"), ["free a all", "ok", "a"]);
        assert_eq!(lines("wrong\x03\x7f\x1b[A\r"), ["", ""]);
    }

    #[test]
    fn tab_completes_commands_and_the_names_of_caches() {
        let typed = "sho\ti\t\rmeminfo;des\tcpu=1 k\t9\t\r? budd\tm\t\rkfree $ cache=i\t\rcreate i\t8\r";
        let meant =
            ["show inode ", "meminfo;destroy cpu=1 kmalloc-192 ", "? buddymap ", "kfree $ cache=inode ", "create i 8"];
        assert_eq!(lines(typed), meant);
        assert_eq!(lines("alloc\tinode\t5\tzero\rwha 8\x02\x02\t\r"), ["alloc inode 5 zero", "whatis  8"]);
    }

    #[test]
    fn tab_lists_the_words_that_fit_when_it_can_add_nothing() {
        let (mut editor, mut echo) = (Editor::default(), String::new());
        "al\t\t".bytes().for_each(|byte| _ = editor.feed(byte, &caches, &mut echo));
        let words: Vec<_> = echo.split_whitespace().collect();
        assert_eq!(words, ["alloc", "alloc", "alloc_pages", "flagstone>", "alloc\x1b[K"]);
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
            before.bytes().for_each(|byte| _ = editor.feed(byte, &caches, &mut String::new()));
            (0..pasted).for_each(|_| _ = editor.feed(b'x', &caches, &mut echo));
            echo
        };
        assert_eq!([200, 2000].map(|pasted| echo("", pasted).len()), [200, 240]);
        assert_eq!(echo("show a\x01", 200), "\x1b[@x".repeat(200));
    }

    #[test]
    fn a_line_that_lost_characters_is_not_run() {
        assert_eq!(lines(&format!("{}\rhelp\r", "x".repeat(241))), [&TooLong.to_string(), "help"]);
    }

    #[test]
    fn a_pasted_character_beyond_ascii_does_not_join_its_neighbours() {
        assert_eq!(lines("show\u{a0}a\rkmalloc 4×16 # “µ”\r"), ["show a", "kmalloc 4?16 # ???"]);
    }

    #[test]
    fn tab_completes_after_a_core_that_comes_first() {
        assert_eq!(lines("cpu=1 sho\ti\t\r"), ["cpu=1 show inode "]);
    }
}

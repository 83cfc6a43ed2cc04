//! Cutting a script into commands.

use super::editor::PROMPT;

/// A file that cannot be a script, and the first byte that shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the initrd is not UTF-8, or not a text file: line {line} has the byte {byte:#04x}; save the script as UTF-8")]
pub struct NotText {
    line: usize,
    byte: u8,
}

/// The text of a file, without its byte-order mark.
pub fn text(file: &[u8]) -> Result<&str, NotText> {
    let fault_at = |offset: usize| NotText {
        line: 1 + file[..offset].iter().filter(|&&byte| byte == b'\n').count(),
        byte: file[offset],
    };
    let text = str::from_utf8(file).map_err(|error| fault_at(error.valid_up_to()))?;
    match text.find(|c: char| c.is_control() && !c.is_whitespace()) {
        Some(offset) => Err(fault_at(offset)),
        None => Ok(text.trim_start_matches('\u{feff}')),
    }
}

/// The commands of a script: one ends at `;` or with its line, and `#` starts a comment.
pub fn commands(script: &str) -> impl Iterator<Item = &str> {
    let lines = script.split(['\n', '\r']).map(|line| line.split_once('#').map_or(line, |(code, _)| code));
    lines.flat_map(|line| line.split(';')).map(without_prompts).filter(|command| !command.is_empty())
}

/// A command without the prompts that were pasted with it: ours, a script's echo, or a shell's.
fn without_prompts(command: &str) -> &str {
    let mut command = command.trim();
    while let Some(rest) = [PROMPT.trim_end(), ">", "$ "].iter().find_map(|prompt| command.strip_prefix(prompt)) {
        command = rest.trim_start();
    }
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_blank_lines_and_line_ends_are_dropped() {
        let script = text("\u{feff}# a; b\r\ncreate a 8 # why\r\n\n show a;;\tslabinfo".as_bytes()).unwrap();
        assert_eq!(commands(script).collect::<Vec<_>>(), ["create a 8", "show a", "slabinfo"]);
    }

    #[test]
    fn a_binary_file_is_refused_with_the_line() {
        let faults = [(2, 0xff), (1, 0x7f), (3, 0)].map(|(line, byte)| Err(NotText { line, byte }));
        assert_eq!([&b"help\n\xff"[..], b"\x7fELF", b"a\nb\n\0"].map(text), faults);
    }

    #[test]
    fn a_prompt_that_was_pasted_with_its_command_is_dropped() {
        let script = "flagstone> show a\n> show b; >show c\nflagstone>\n  $ slabinfo\n> flagstone> kfree $\n$a";
        assert_eq!(commands(script).collect::<Vec<_>>(), ["show a", "show b", "show c", "slabinfo", "kfree $", "$a"]);
    }

    #[test]
    fn another_encoding_is_said_not_to_be_utf_8() {
        let utf_16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [utf_16("\u{feff}help\r\n"), utf_16("help\r\n"), b"help # caf\xe9".to_vec()] {
            assert!(text(&file).unwrap_err().to_string().contains("not UTF-8"), "{file:?}");
        }
    }
}

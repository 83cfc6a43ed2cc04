//! Cutting a script into commands.

/// A file that cannot be a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the initrd is not a text file: line {0} has bytes that no script would")]
pub struct NotText(pub usize);

/// The text of a file, without its byte-order mark.
pub fn text(file: &[u8]) -> Result<&str, NotText> {
    let line_of = |offset: usize| NotText(1 + file[..offset].iter().filter(|&&byte| byte == b'\n').count());
    let text = str::from_utf8(file).map_err(|error| line_of(error.valid_up_to()))?;
    match text.find(|c: char| c.is_control() && !c.is_whitespace()) {
        Some(offset) => Err(line_of(offset)),
        None => Ok(text.trim_start_matches('\u{feff}')),
    }
}

/// The commands of a script: one ends at `;` or with its line, and `#` starts a comment.
pub fn commands(script: &str) -> impl Iterator<Item = &str> {
    let lines = script.split(['\n', '\r']).map(|line| line.split_once('#').map_or(line, |(code, _)| code));
    lines.flat_map(|line| line.split(';')).map(str::trim).filter(|command| !command.is_empty())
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
        assert_eq!([&b"help\n\xff"[..], b"\x7fELF", b"a\nb\n\0"].map(text), [2, 1, 3].map(|line| Err(NotText(line))));
    }
}

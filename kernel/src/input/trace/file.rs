//! From a file's bytes to its lines: gzip, byte-order marks, and the files that are not text.

use alloc::boxed::Box;
use alloc::vec::Vec;

use miniz_oxide::inflate::stream::{InflateState, inflate};
use miniz_oxide::{DataFormat, MZFlush, MZStatus};

use super::TraceError;

const GZIP: &[u8] = b"\x1f\x8b";

/// No more of a line is kept. No event is nearly so long.
pub(super) const LONGEST: usize = 4096;

/// How a file starts, and what to do about it.
const NOT_TEXT: [(&[u8], &str); 7] = [
    (b"\x17\x08Dtracing", "a binary trace.dat; convert it with: trace-cmd report -i trace.dat > trace.txt"),
    (b"PERFILE2", "a binary perf.data; convert it with: perf script -i perf.data > trace.txt"),
    (b"\xfd7zXZ", "compressed with xz; unpack it with: xz -d"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it with: zstd -d"),
    (b"BZh", "compressed with bzip2; unpack it with: bzip2 -d"),
    (b"\xff\xfe", "UTF-16; convert it with: iconv -f UTF-16 -t UTF-8"),
    (b"\xfe\xff", "UTF-16; convert it with: iconv -f UTF-16 -t UTF-8"),
];

/// About how many bytes of text a file has.
pub fn text_size(file: &[u8]) -> usize {
    let unpacked = file.last_chunk().filter(|_| file.starts_with(GZIP)).map(|&size| u32::from_le_bytes(size) as usize);
    unpacked.unwrap_or(0).max(file.len())
}

/// How a line stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// With LF, CR, or both.
    Newline,
    /// With the file.
    File,
    /// At [`LONGEST`] bytes, though there were more.
    TooLong,
}

/// Gives `f` each line without its ending.
pub(super) fn each_line(
    file: &[u8],
    mut f: impl FnMut(&[u8], End) -> Result<(), TraceError>,
) -> Result<(), TraceError> {
    let mut give = |line: &[u8], end: End| match line.split_at_checked(LONGEST) {
        Some((start, [_, ..])) => f(start, End::TooLong),
        _ => f(line.trim_ascii_end(), end),
    };
    // The start of a line whose end is in a later piece of the file.
    let mut partial = Vec::new();
    let (mut started, mut after_return) = (false, false);
    let mut feed = |mut text: &[u8]| {
        if !text.is_empty() && !core::mem::replace(&mut started, true) {
            if let Some((_, cure)) = NOT_TEXT.iter().find(|(magic, _)| text.starts_with(magic)) {
                return Err(TraceError::NotText(cure));
            }
            text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        }
        while let Some(end) = text.iter().position(|&byte| byte == b'\n' || byte == b'\r') {
            if !partial.is_empty() {
                keep(&mut partial, &text[..end]);
                give(&partial, End::Newline)?;
                partial.clear();
            } else if !(after_return && text[0] == b'\n') {
                give(&text[..end], End::Newline)?;
            }
            after_return = text[end] == b'\r';
            text = &text[end + 1..];
        }
        keep(&mut partial, text);
        Ok(())
    };
    if file.starts_with(GZIP) { gunzip(file, &mut feed) } else { feed(file) }?;
    if partial.is_empty() { Ok(()) } else { give(&partial, End::File) }
}

/// Keeps one byte too many, by which a line is known to be too long.
fn keep(partial: &mut Vec<u8>, more: &[u8]) {
    partial.extend_from_slice(&more[..more.len().min(LONGEST + 1 - partial.len())]);
}

/// Unpacks every member of a gzip file (RFC 1952), a piece at a time.
fn gunzip(mut file: &[u8], feed: &mut dyn FnMut(&[u8]) -> Result<(), TraceError>) -> Result<(), TraceError> {
    const CUT_SHORT: TraceError = TraceError::Gzip("it is cut short");
    let (mut state, mut piece) = (Box::new(InflateState::new(DataFormat::Raw)), alloc::vec![0; 32 << 10]);
    while file.starts_with(GZIP) {
        file = skip_header(file).ok_or(TraceError::Gzip("its header is wrong"))?;
        state.reset(DataFormat::Raw);
        let mut crc = crc32fast::Hasher::new();
        loop {
            let step = inflate(&mut state, file, &mut piece, MZFlush::None);
            file = &file[step.bytes_consumed..];
            let status = step
                .status
                .map_err(|_| if file.is_empty() { CUT_SHORT } else { TraceError::Gzip("its data is wrong") })?;
            crc.update(&piece[..step.bytes_written]);
            feed(&piece[..step.bytes_written])?;
            if status == MZStatus::StreamEnd {
                break;
            }
        }
        let (trailer, rest) = file.split_first_chunk::<8>().ok_or(CUT_SHORT)?;
        if !trailer.starts_with(&crc.finalize().to_le_bytes()) {
            return Err(TraceError::Gzip("its checksum is wrong"));
        }
        file = rest;
    }
    Ok(())
}

fn skip_header(member: &[u8]) -> Option<&[u8]> {
    const DEFLATE: u8 = 8;
    let [header_crc, extra, name, comment] = [2, 4, 8, 16];
    let (&[_, _, DEFLATE, flags, ..], mut rest) = member.split_first_chunk::<10>()? else { return None };
    if flags & extra != 0 {
        rest = rest.get(2 + usize::from(u16::from_le_bytes(*rest.first_chunk()?))..)?;
    }
    for _ in [name, comment].iter().filter(|&text| flags & text != 0) {
        rest = &rest[rest.iter().position(|&byte| byte == 0)? + 1..];
    }
    rest.get(if flags & header_crc != 0 { 2 } else { 0 }..)
}

//! What a line says after the event's name.

use super::text::{integer, split_once, words};

/// `__GFP_ZERO`, for tools that print the flags as a number.
const GFP_ZERO: u64 = 0x100;

/// Every field that one of our events has.
const KEYS: [&[u8]; 8] =
    [b"call_site", b"ptr", b"name", b"bytes_req", b"bytes_alloc", b"gfp_flags", b"node", b"accounted"];

/// Whether a line has fields with no event's name before them, as the rest of a wrapped line does.
pub(super) fn stand_alone(line: &[u8]) -> bool {
    let is_field = |word: &[u8]| KEYS.iter().any(|&key| matches!(word.strip_prefix(key), Some([b'=' | b':', ..])));
    // In every form, an event's name has a colon in it or after it.
    words(line).find(|word| is_field(word) || word.contains(&b':')).is_some_and(is_field)
}

/// The values that a replay needs, as they were printed.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Fields<'a> {
    pub(super) call_site: &'a [u8],
    pub(super) ptr: Option<&'a [u8]>,
    pub(super) bytes_req: Option<&'a [u8]>,
    pub(super) bytes_alloc: Option<&'a [u8]>,
    pub(super) gfp_flags: &'a [u8],
    pub(super) name: Option<&'a [u8]>,
    /// How many fields there are, and the last one's value.
    pub(super) count: usize,
    pub(super) last: &'a [u8],
}

impl<'a> Fields<'a> {
    /// Reads `: key=value key=value`, or `perf trace`'s `(key: value, key: value)`. It is none if there
    /// are no fields, or those of two events.
    pub(super) fn parse(text: &'a [u8]) -> Option<Self> {
        let fields = match text {
            [b':', words @ ..] => Self::from_words(words),
            [b'(', words @ .., b')'] if words.contains(&b'=') => Self::from_words(words),
            [b'(', list @ .., b')'] => Self::from_list(list),
            _ => None,
        };
        fields.filter(|fields| fields.count > 0)
    }

    fn from_words(text: &'a [u8]) -> Option<Self> {
        let (mut fields, mut words) = (Self::default(), words(text));
        while let Some(word) = words.next() {
            match split_once(word, b'=') {
                // Old kernels pad `(null)` to a pointer's width.
                Some((key @ b"ptr", b"")) => fields.add(key, words.next().unwrap_or_default())?,
                Some((key, value)) => fields.add(key, value)?,
                None => {}
            }
        }
        Some(fields)
    }

    /// In this form, a field that is zero is left out.
    fn from_list(list: &'a [u8]) -> Option<Self> {
        let mut fields = Self::default();
        for item in list.split(|&byte| byte == b',') {
            let (key, value) = split_once(item, b':')?;
            let value = value.trim_ascii();
            let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
            fields.add(key.trim_ascii(), unquoted.unwrap_or(value))?;
        }
        for field in [&mut fields.ptr, &mut fields.bytes_req, &mut fields.bytes_alloc] {
            field.get_or_insert(b"0");
        }
        Some(fields)
    }

    fn add(&mut self, key: &[u8], value: &'a [u8]) -> Option<()> {
        match key {
            b"call_site" => self.call_site = value,
            b"ptr" if self.ptr.is_some() => return None,
            b"ptr" => self.ptr = Some(value),
            b"bytes_req" => self.bytes_req = Some(value),
            b"bytes_alloc" => self.bytes_alloc = Some(value),
            b"gfp_flags" => self.gfp_flags = value,
            b"name" => self.name = Some(value),
            _ => {}
        }
        self.count += 1;
        self.last = value;
        Some(())
    }

    /// Whether the flags ask for zeros.
    pub(super) fn zeroes(&self) -> bool {
        let is_zero = |flag: &[u8]| {
            flag == b"ZERO" || flag.ends_with(b"GFP_ZERO") || integer(flag).is_some_and(|bits| bits & GFP_ZERO != 0)
        };
        self.gfp_flags.split(|&byte| byte == b'|').any(is_zero)
    }
}

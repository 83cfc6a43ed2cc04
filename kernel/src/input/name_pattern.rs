//! Choosing caches by name.

/// Whether a pattern chooses a name. With `*` or `?` in it, it stands for the whole name, as in
/// `slab_debug`. Otherwise it may be any part of it.
pub fn chooses(pattern: &str, name: &str) -> bool {
    if !pattern.contains(['*', '?']) {
        return name.contains(pattern);
    }
    let fits =
        |piece: &[u8], text: &[u8]| piece.iter().zip(text).all(|(wanted, byte)| wanted == byte || *wanted == b'?');
    let mut pieces = pattern.as_bytes().split(|&byte| byte == b'*');
    let head = pieces.next().unwrap_or_default();
    let Some((_, rest)) = name.as_bytes().split_at_checked(head.len()).filter(|(start, _)| fits(head, start)) else {
        return false;
    };
    let Some(tail) = pieces.next_back() else { return rest.is_empty() };
    // Each piece between two stars goes in the first place where it fits.
    let rest = pieces.filter(|piece| !piece.is_empty()).try_fold(rest, |rest, piece| {
        let place = rest.windows(piece.len()).position(|text| fits(piece, text))?;
        Some(&rest[place + piece.len()..])
    });
    rest.is_some_and(|rest| rest.len() >= tail.len() && fits(tail, &rest[rest.len() - tail.len()..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_word_is_any_part_of_a_name_and_wildcards_stand_for_all_of_it() {
        for pattern in ["", "alloc", "kmalloc-64", "*", "kmalloc-*", "*-6?", "k*l*4", "kmalloc-64**", "kmalloc-??"] {
            assert!(chooses(pattern, "kmalloc-64"), "{pattern}");
        }
        for pattern in ["dma", "alloc*", "kmalloc-64?", "kmalloc-?", "*-6", "k*x*4", "*64*4"] {
            assert!(!chooses(pattern, "kmalloc-64"), "{pattern}");
        }
    }
}

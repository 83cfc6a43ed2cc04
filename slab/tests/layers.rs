//! The rules that keep the crate's source readable one layer at a time.

use std::fs;
use std::path::Path;

/// From the bottom up. Those in one group know nothing of each other.
const LAYERS: [&[&str]; 7] =
    [&["api"], &["raw"], &["backend", "debug"], &["heap"], &["inspect"], &["entry"], &["adapters"]];

/// Each source file in a layer: its path from `src`, and its code without comments.
fn sources() -> Vec<(String, String)> {
    fn walk(root: &Path, folder: &Path, found: &mut Vec<(String, String)>) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                walk(root, &path, found);
            } else if folder != root {
                let text = fs::read_to_string(&path).unwrap();
                let code =
                    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
                found.push((path.strip_prefix(root).unwrap().to_str().unwrap().replace('\\', "/"), code));
            }
        }
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    walk(&root, &root, &mut found);
    assert!(found.len() > 50, "the sources were not found");
    found
}

fn height(layer: &str) -> Option<usize> {
    LAYERS.iter().position(|group| group.contains(&layer))
}

/// The word that follows each `prefix`.
fn words_after<'a>(code: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    code.split(prefix).skip(1).map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap())
}

#[test]
fn imports_go_only_downward_and_by_the_modules_own_path() {
    for (path, code) in sources() {
        let own = path.split('/').next().unwrap();
        let own_height = height(own).unwrap_or_else(|| panic!("{path} is in no layer"));
        for target in words_after(&code, "crate::") {
            let is_below = height(target).is_some_and(|height| height < own_height);
            assert!(is_below || target == own, "{path} imports crate::{target}");
        }
        // Nor may `super` lead out of the layer. A test module's first one leads to its own file.
        let depth = path.matches('/').count() - usize::from(path.ends_with("/mod.rs"));
        let product = code.split("#[cfg(test)]").next().unwrap();
        assert!(!product.contains(&"super::".repeat(depth + 1)), "{path} leaves its layer by `super`");
    }
}

#[test]
fn no_back_end_names_the_front_end() {
    for (path, code) in sources().iter().filter(|(path, _)| path.starts_with("backend/")) {
        let mut words = code.split(|c: char| !c.is_alphanumeric() && c != '_');
        assert_eq!(
            words.find(|word| ["KmemCache", "Heap", "AnyCache", "AnyHeap", "Checker"].contains(word)),
            None,
            "in {path}"
        );
    }
}

#[test]
fn the_front_end_names_no_back_end() {
    for (path, code) in sources().iter().filter(|(path, _)| path.starts_with("heap/") || path.starts_with("inspect/")) {
        for module in words_after(code, "backend::") {
            assert!(
                ["classes", "context", "contract", "counters", "hooks", "setup"].contains(&module),
                "{path} imports backend::{module}"
            );
        }
        assert!(!code.contains("NAME ==") && !code.contains("KEY"), "{path} asks which back end it has");
        assert!(!code.contains("Backend>") && !code.contains("Design"), "{path} is compiled once for each back end");
        assert!(
            !code.to_lowercase().contains("hoard") || path.starts_with("inspect/"),
            "{path} knows a back end's policy"
        );
    }
}

/// A file uses another by importing it, or by calling a method that only that file gives the heap or a cache.
#[test]
fn each_file_of_the_front_end_uses_only_those_before_it() {
    let sources = sources();
    let code_of = |name: &str| &sources.iter().find(|(path, _)| *path == format!("heap/{name}.rs")).unwrap().1;
    let order: Vec<_> = words_after(code_of("mod"), "mod ").collect();
    assert_eq!(order.len() + 1, sources.iter().filter(|(path, _)| path.starts_with("heap/")).count());
    for (place, &name) in order.iter().enumerate() {
        for &later in &order[place + 1..] {
            assert!(!code_of(name).contains(&format!("super::{later}::")), "{name} imports {later}");
            let methods =
                ["(super) fn ", "(crate) fn ", ") unsafe fn "].map(|prefix| words_after(code_of(later), prefix));
            for method in methods.into_iter().flatten() {
                let is_earlier_too =
                    order[..=place].iter().any(|other| code_of(other).contains(&format!("fn {method}(")));
                let is_called =
                    ["self", "heap", "cache"].iter().any(|on| code_of(name).contains(&format!("{on}.{method}(")));
                assert!(is_earlier_too || !is_called, "{name} calls {method} of {later}");
            }
        }
    }
}

#[test]
fn addresses_become_pointers_in_one_module() {
    let makers: Vec<_> = sources()
        .into_iter()
        .filter(|(_, code)| code.contains("with_exposed_provenance"))
        .map(|(path, _)| path)
        .collect();
    assert_eq!(makers, ["raw/memory.rs"]);
}

#[test]
fn geometry_and_inspection_deny_unsafe_code() {
    let is_pure = |path: &str| ["/geometry.rs", "/inspect.rs", "inspect/mod.rs"].iter().any(|end| path.ends_with(end));
    for (path, code) in sources().iter().filter(|(path, _)| is_pure(path)) {
        assert!(code.contains("#![deny(unsafe_code)]"), "{path} allows unsafe code");
    }
}

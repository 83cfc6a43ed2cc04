//! The modules of the kernel and of `boot` can be read in an order: no two need each other.

#![cfg(not(target_os = "none"))]

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// A module's code, with that of the modules inside it, and without comments.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    }
    fs::read_to_string(path)
        .unwrap()
        .lines()
        .map(|line| line.split("//").next().unwrap())
        .collect::<Vec<_>>()
        .join("\n")
}

/// The first name of each path that starts with `prefix`, be it alone or in braces.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let name = |path: &'a str| path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    let paths = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    };
    code.split(prefix).skip(1).flat_map(paths).map(name).collect()
}

/// The modules of a folder that are in a cycle, or need one that is.
fn tangled(folder: &str, prefix: &str) -> Vec<String> {
    let mut left = BTreeMap::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap() {
        let path = entry.unwrap().path();
        left.entry(path.file_stem().unwrap().to_str().unwrap().to_string())
            .or_insert(String::new())
            .push_str(&code(&path));
    }
    assert!(left.values().any(|code| code.contains(prefix)));
    loop {
        let needs_none = |(module, code): &(&String, &String)| {
            names_after(code, prefix).into_iter().all(|name| name == *module || !left.contains_key(name))
        };
        let Some(next) = left.iter().find(needs_none).map(|(module, _)| module.clone()) else {
            return left.into_keys().collect();
        };
        left.remove(&next);
    }
}

#[test]
fn no_modules_import_each_other() {
    for (folder, prefix) in [("src", "crate::"), ("src/memory", "super::"), ("../boot/src", "crate::")] {
        assert_eq!(tangled(folder, prefix), [""; 0], "in {folder}");
    }
}

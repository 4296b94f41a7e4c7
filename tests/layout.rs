//! The layers of `shared`, read from its source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::repository_path;

/// Each may use only those before it.
const LAYERS: [&str; 9] = [
    "base",
    "provider",
    "domain",
    "store::sql",
    "store::config",
    "store::log",
    "store::queue",
    "store::stats",
    "service",
];

/// The code of each module by its path, without comments and tests.
fn modules() -> BTreeMap<String, String> {
    fn walk(folder: &Path, path: &[String], found: &mut BTreeMap<String, String>) {
        for entry in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = entry.file_stem().unwrap().to_str().unwrap().to_owned();
            let inner = [path, std::slice::from_ref(&name)].concat();
            if name == "tests" || name == "lib" {
                continue;
            } else if entry.is_dir() {
                walk(&entry, &inner, found);
            } else if entry.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&entry).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
                let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
                found.insert(if name == "mod" { path } else { &inner }.join("::"), code.join("\n"));
            }
        }
    }
    let mut found = BTreeMap::new();
    walk(&repository_path("shared/src"), &[], &mut found);
    found
}

/// Adds the paths that the start of `text` names, as in `a::{b, c::d}`, and gives the rest of it.
fn read_tree<'a>(mut text: &'a str, mut path: Vec<String>, found: &mut Vec<Vec<String>>) -> &'a str {
    loop {
        if let Some(mut rest) = text.trim_start().strip_prefix('{') {
            while !rest.trim_start().starts_with('}') {
                rest = read_tree(rest, path.clone(), found);
                rest = rest.trim_start_matches(|letter| letter != ',' && letter != '}').trim_start_matches(',');
            }
            return &rest.trim_start()[1..];
        }
        text = text.trim_start();
        let (name, rest) = text.split_at(text.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap());
        match name {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            _ => path.push(name.to_owned()),
        }
        let Some(rest) = rest.strip_prefix("::") else {
            found.push(path);
            return rest;
        };
        text = rest;
    }
}

/// The modules that each module names.
fn uses() -> BTreeMap<String, BTreeSet<String>> {
    let modules = modules();
    let named_by = |module: &str, code: &str| {
        let mut paths = Vec::new();
        for (at, _) in ["crate::", "super::", "self::"].iter().flat_map(|start| code.match_indices(start)) {
            if !code[..at].ends_with("::") && !code[..at].ends_with("pub(in ") {
                read_tree(&code[at..], module.split("::").map(String::from).collect(), &mut paths);
            }
        }
        let owner = |path: &Vec<String>| {
            let mut starts = (1..=path.len()).rev().map(|length| path[..length].join("::"));
            let owner = starts.find(|start| modules.contains_key(start));
            owner.unwrap_or_else(|| panic!("{module} names {path:?} by its public path; name it by its layer"))
        };
        paths.iter().map(owner).filter(|owner| owner != module).collect()
    };
    modules.iter().map(|(module, code)| (module.clone(), named_by(module, code))).collect()
}

fn is_within(module: &str, outer: &str) -> bool {
    module.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

fn rank(module: &str) -> usize {
    LAYERS.iter().position(|layer| is_within(module, layer)).unwrap_or_else(|| panic!("{module} is in no layer"))
}

#[test]
fn a_layer_uses_only_those_before_it() {
    let uses = uses();
    assert!(uses["service::publish::writer"].contains("store::config::keys"), "the source was not understood");
    for (module, used) in &uses {
        for other in used {
            assert!(rank(other) <= rank(module), "{module} uses {other}, of a later layer");
        }
    }
}

/// What a folder's `mod.rs` declares or passes on is no step of a circle.
#[test]
fn no_modules_use_each_other_in_a_circle() {
    let mut uses = uses();
    uses.iter_mut().for_each(|(module, used)| used.retain(|other| !is_within(module, other)));
    loop {
        let ends: Vec<String> = uses.iter().filter(|(_, used)| used.is_empty()).map(|(end, _)| end.clone()).collect();
        if ends.is_empty() {
            break;
        }
        uses.retain(|module, _| !ends.contains(module));
        uses.values_mut().for_each(|used| used.retain(|other| !ends.contains(other)));
    }
    assert!(uses.is_empty(), "these are in a circle, or lead to one: {uses:#?}");
}

#[test]
fn each_kind_of_code_stays_in_its_room() {
    for (module, code) in modules() {
        let absent = |words: &[&str], room: &str| {
            words
                .iter()
                .for_each(|word| assert!(!code.contains(word), "{module} has `{word}`, which belongs in {room}"));
        };
        if !is_within(&module, "store::sql") {
            absent(&["Engine::", ".engine()", "sqlx", "rusqlite", "Postgres", "Sqlite", "|| ''"], "store/sql");
            assert!(code.split(" + 0").skip(1).all(|rest| rest.starts_with('.')), "{module} steers the planner");
        }
        if !is_within(&module, "store") {
            absent(&["SELECT ", "INSERT ", "UPDATE ", "DELETE "], "store");
        }
        if ["provider", "domain", "store::config", "store::log", "store::queue", "store::stats"]
            .iter()
            .any(|room| is_within(&module, room))
        {
            absent(&["tokio::", "Clock"], "service");
        }
    }
}

//! The layers and rooms, read from the source.

mod source;

use std::collections::{BTreeMap, BTreeSet};

use self::source::Crate;
use crate::support::repository_path;

/// Each may use only those before it.
const LAYERS: [&str; 6] = ["base", "provider", "domain", "store::sql", "store", "service"];
const ROOMS: [&str; 12] = [
    "access",
    "events",
    "fairness",
    "health",
    "history",
    "jobs",
    "merchants",
    "operator",
    "publish",
    "queue",
    "stats",
    "webhooks",
];
const MOST_LOOSE_MODULES: usize = 3;

fn is_within(module: &str, outer: &str) -> bool {
    module.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

fn rank(module: &str) -> usize {
    let layer = LAYERS.iter().position(|layer| is_within(module, layer));
    layer.unwrap_or_else(|| panic!("`{module}` is in no layer; name an item by its layer, and not by its public path"))
}

/// What is left once all that uses nothing, or is used by nothing, has been taken away again and again.
fn circles(mut uses: BTreeMap<String, BTreeSet<String>>) -> BTreeMap<String, BTreeSet<String>> {
    loop {
        let (before, used) = (uses.len(), BTreeSet::from_iter(uses.values().flatten().cloned()));
        uses.retain(|module, others| !others.is_empty() && used.contains(module));
        if uses.len() == before {
            return uses;
        }
        let left = BTreeSet::from_iter(uses.keys().cloned());
        uses.values_mut().for_each(|others| others.retain(|other| left.contains(other)));
    }
}

#[test]
fn a_layer_uses_only_those_before_it() {
    let uses = Crate::read("shared/src").uses();
    assert!(uses["service::publish::publisher"].contains("store::access::keys"), "the source was not understood");
    for (module, used) in uses.iter().filter(|(module, _)| !module.is_empty()) {
        for other in used {
            assert!(rank(other) <= rank(module), "{module} uses {other}, of a later layer");
        }
    }
}

#[test]
fn no_modules_of_any_crate_use_each_other_in_a_circle() {
    for folder in ["shared/src", "api/src", "dispatcher/src", "sources/src", "src"] {
        let circles = circles(Crate::read(folder).uses());
        assert!(circles.is_empty(), "in {folder}, these are in a circle: {circles:#?}");
    }
}

#[test]
fn a_circle_is_found_through_a_parent_an_alias_and_a_re_export() {
    let circles_with = |last: &str| {
        let modules = [
            ("", "mod a;\nmod b;"),
            ("a", "pub use inner::Thing;\nuse crate::b as other;\nfn work() { other::help() }"),
            ("a::inner", last),
            ("b", "use crate::a::{\n    self,\n    Thing,\n};"),
        ];
        let path = |name: &str| Vec::from_iter(name.split_terminator("::").map(String::from));
        let modules = modules.map(|(name, code)| (path(name), code.to_owned())).into();
        Vec::from_iter(circles(Crate { modules }.uses()).into_keys())
    };
    assert_eq!(circles_with("struct Thing;"), [""; 0]);
    assert_eq!(circles_with("fn make() { super::work() }"), ["a", "a::inner", "b"]);
}

#[test]
fn the_layers_have_the_same_rooms_and_each_room_its_tests() {
    let modules = Crate::read("shared/src").modules;
    for layer in ["domain", "store", "service"] {
        let inner = modules.keys().filter(|path| path.len() == 2 && path[0] == layer).map(|path| path[1].as_str());
        let loose = Vec::from_iter(inner.filter(|name| !ROOMS.contains(name)));
        assert!(loose.len() <= MOST_LOOSE_MODULES, "{layer} has these outside its rooms: {loose:?}");
    }
    let manual = std::fs::read_to_string(repository_path("docs/architecture.md")).unwrap();
    for room in ROOMS {
        assert!(repository_path("tests").join(room).is_dir() && manual.contains(&format!("| `{room}/` |")), "{room}");
    }
}

#[test]
fn each_kind_of_code_stays_in_its_room() {
    for (module, code) in Crate::read("shared/src").modules.into_iter().filter(|(path, _)| !path.is_empty()) {
        let module = module.join("::");
        let absent = |words: &[&str], room: &str| {
            words
                .iter()
                .for_each(|word| assert!(!code.contains(word), "{module} has `{word}`, which belongs in {room}"));
        };
        if !is_within(&module, "store::sql") {
            absent(&["Engine::", ".engine()", "sqlx", "rusqlite", "Postgres", "Sqlite", "|| ''"], "store/sql");
            assert!(code.split(" + 0").skip(1).all(|rest| rest.starts_with('.')), "{module} steers the planner");
        }
        if is_within(&module, "store") && !is_within(&module, "store::sql") {
            // A prepared statement fails once the next release adds a column to what it gives.
            absent(&["\"SELECT *", "RETURNING *", ".*,", ".* FROM"], "no query; name the columns");
        }
        if !is_within(&module, "store") {
            absent(&["SELECT ", "INSERT ", "UPDATE ", "DELETE "], "store");
        }
        if ["provider", "domain", "store"].iter().any(|layer| is_within(&module, layer))
            && !is_within(&module, "store::sql")
        {
            absent(&["tokio::", "Clock"], "service");
        }
    }
}

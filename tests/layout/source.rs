//! Reads which of a crate's modules name which others' items.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::repository_path;

/// From the crate's root, which is the empty one.
type ItemPath = Vec<String>;

pub struct Crate {
    /// The code of each module, without comments and tests.
    pub modules: BTreeMap<ItemPath, String>,
}

/// One name that a `use` brings in.
struct Import {
    name: String,
    path: ItemPath,
    is_passed_on: bool,
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap_or(text.len()))
}

/// Adds each path of a tree such as `a::{b, c::d as e}` with the name that it gets, and gives the text after the tree.
fn read_tree<'a>(mut text: &'a str, mut path: ItemPath, found: &mut Vec<(String, ItemPath)>) -> &'a str {
    loop {
        if let Some(mut rest) = text.trim_start().strip_prefix('{') {
            while !rest.trim_start().starts_with('}') {
                rest = read_tree(rest, path.clone(), found).trim_start().trim_start_matches(['*', ',']);
            }
            return &rest.trim_start()[1..];
        }
        let (word, rest) = split_word(text.trim_start());
        if word != "self" || path.is_empty() {
            path.push(word.to_owned());
        }
        let Some(rest) = rest.strip_prefix("::") else {
            let (name, rest) = rest.strip_prefix(" as ").map_or((path.last().unwrap().as_str(), rest), split_word);
            let (name, after) = (name.to_owned(), rest.len());
            found.push((name, path));
            return &text[text.len() - after..];
        };
        text = rest;
    }
}

/// The trees of the `use` declarations, each with whether it is `pub`, and the rest of the code.
fn split_declarations(code: &str) -> (Vec<(bool, String)>, String) {
    let (mut trees, mut rest, mut lines) = (Vec::new(), String::new(), code.lines().map(str::trim));
    while let Some(line) = lines.next() {
        match line.split_once("use ").filter(|(start, _)| ["", "pub "].contains(start) || is_visibility(start)) {
            Some((visibility, tree)) => {
                let mut tree = tree.to_owned();
                while !tree.ends_with(';') {
                    tree += lines.next().unwrap();
                }
                trees.push((!visibility.is_empty(), tree));
            }
            None => rest += &format!("{}\n", line.replace("pub(in crate::", "pub(")),
        }
    }
    (trees, rest)
}

fn is_visibility(text: &str) -> bool {
    text.starts_with("pub(") && text.find(')') == Some(text.len() - 2)
}

impl Crate {
    pub fn read(source_folder: &str) -> Crate {
        let mut read = Crate { modules: BTreeMap::new() };
        read.add_folder(&repository_path(source_folder), &[]);
        read
    }

    fn add_folder(&mut self, folder: &Path, path: &[String]) {
        for entry in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = entry.file_stem().unwrap().to_str().unwrap();
            let inner = [path, &[name.to_owned()]].concat();
            if name == "tests" || name == "testing" {
                continue;
            } else if entry.is_dir() {
                self.add_folder(&entry, &inner);
            } else if entry.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&entry).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
                let code = Vec::from_iter(code.filter(|line| !line.trim_start().starts_with("//"))).join("\n");
                self.modules.insert(if ["mod", "lib", "main"].contains(&name) { path.to_vec() } else { inner }, code);
            }
        }
    }

    /// `None` for a path that does not start in this crate.
    fn absolute(&self, module: &[String], path: &[String]) -> Option<ItemPath> {
        let supers = path.iter().take_while(|word| *word == "super").count();
        match path[0].as_str() {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([module, &path[1..]].concat()),
            "super" => Some([&module[..module.len().checked_sub(supers)?], &path[supers..]].concat()),
            _ => self.modules.contains_key(&[module, &path[..1]].concat()).then(|| [module, path].concat()),
        }
    }

    fn imports(&self, module: &[String]) -> Vec<Import> {
        let mut imports = Vec::new();
        for (is_passed_on, tree) in split_declarations(&self.modules[module]).0 {
            let mut found = Vec::new();
            read_tree(&tree, Vec::new(), &mut found);
            let own = found.into_iter().filter_map(|(name, path)| Some((name, self.absolute(module, &path)?)));
            imports.extend(own.map(|(name, path)| Import { name, path, is_passed_on }));
        }
        imports
    }

    /// The items that a module imports or names. To declare a module, or to pass an item on, is not to use it.
    fn items_named_by(&self, module: &[String]) -> Vec<ItemPath> {
        let (imports, code) = (self.imports(module), split_declarations(&self.modules[module]).1);
        let mut named = Vec::from_iter(imports.iter().filter(|it| !it.is_passed_on).map(|it| it.path.clone()));
        let words = code.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
        for path in
            words.filter(|word| word.contains("::")).map(|word| Vec::from_iter(word.split("::").map(String::from)))
        {
            let imported = imports.iter().find(|import| import.name == path[0]);
            named.extend(self.absolute(module, &path).or(imported.map(|import| [&import.path, &path[1..]].concat())));
        }
        // A folder is imported for the sake of what is then named in it.
        named.retain(|path| !self.modules.keys().any(|inner| inner.len() > path.len() && inner.starts_with(path)));
        named
    }

    /// The module that defines an item, however it is passed on.
    fn owner(&self, item: &[String]) -> ItemPath {
        let length = (0..=item.len()).rev().find(|length| self.modules.contains_key(&item[..*length])).unwrap();
        let (module, rest) = item.split_at(length);
        match self.imports(module).iter().find(|import| rest.first() == Some(&import.name)) {
            Some(import) => self.owner(&[&import.path, &rest[1..]].concat()),
            None => module.to_vec(),
        }
    }

    /// The other modules that each one uses.
    pub fn uses(&self) -> BTreeMap<String, BTreeSet<String>> {
        let used_by = |module: &ItemPath| {
            let items = BTreeSet::from_iter(self.items_named_by(module));
            let owners = items.iter().map(|item| self.owner(item)).filter(|owner| owner != module);
            (module.join("::"), owners.map(|owner| owner.join("::")).collect())
        };
        self.modules.keys().map(used_by).collect()
    }
}

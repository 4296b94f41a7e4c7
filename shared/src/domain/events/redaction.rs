//! Parts of events' data that some readers may not see.

use super::event::Content;
use crate::base::json;
use crate::domain::access::mask::MASK;

#[derive(Debug)]
pub struct Redaction {
    /// Each as its steps.
    paths: Vec<Vec<String>>,
    reference_paths: Vec<String>,
}

impl Redaction {
    /// `paths` are dotted. `*` is any member, and an array needs no step. `None` if there are no paths.
    pub fn new(paths: &[String], reference_paths: &[String]) -> Option<Redaction> {
        let paths = paths.iter().map(|path| path.trim()).filter(|path| !path.is_empty());
        let paths = Vec::from_iter(paths.map(|path| path.split('.').map(str::to_owned).collect()));
        (!paths.is_empty()).then(|| Redaction { paths, reference_paths: reference_paths.to_vec() })
    }

    /// Masks its values, and those of its own references that repeat one. False if it has none.
    pub fn apply(&self, content: &mut Content) -> bool {
        let (mut shown, mut hidden) = (String::with_capacity(content.data.len()), Vec::new());
        write(&content.data, &Vec::from_iter(self.paths.iter().map(Vec::as_slice)), &mut shown, &mut hidden);
        if hidden.is_empty() {
            return false;
        }
        let repeats = |own: &str| {
            hidden
                .iter()
                .any(|value| json::plain_text(value).contains(own) && (own.len() > 3 || json::plain_text(value) == own))
        };
        let own =
            Vec::from_iter(content.own_references().map(|own| json::quote(if repeats(&own) { MASK } else { &own })));
        content.references = content.references.take().map(|_| format!("[{}]", own.join(",")).into());
        content.data = shown.into();
        true
    }

    /// What a reader may search it by.
    pub fn references(&self, mut content: Content) -> Vec<String> {
        self.apply(&mut content);
        content.references_with(&self.reference_paths).into_iter().filter(|reference| reference != MASK).collect()
    }
}

/// Goes no deeper than the data is nested, which is bounded.
fn write<'a>(value: &'a str, paths: &[&[String]], shown: &mut String, hidden: &mut Vec<&'a str>) {
    let after = |name: &str| {
        let steps = Vec::from_iter(name.split('.'));
        let fitting = paths.iter().filter_map(|path| match path.first() {
            Some(first) if first == "*" => Some(&path[1..]),
            // A name may hold dots of its own.
            _ => path.get(..steps.len()).filter(|start| *start == steps).map(|_| &path[steps.len()..]),
        });
        Vec::from_iter(fitting)
    };
    if value != "null" && paths.iter().any(|path| path.is_empty()) {
        hidden.push(value);
        shown.push_str(&json::quote(MASK));
    } else if value.starts_with('{') && !paths.is_empty() {
        shown.push('{');
        for (index, (key, inner)) in json::members(value).enumerate() {
            shown.extend([if index == 0 { "" } else { "," }, key, ":"]);
            write(inner, &after(&json::plain_text(key)), shown, hidden);
        }
        shown.push('}');
    } else if value.starts_with('[') && !paths.is_empty() {
        shown.push('[');
        for (index, inner) in json::elements(value).enumerate() {
            shown.push_str(if index == 0 { "" } else { "," });
            let mut paths = [after(&index.to_string()), paths.to_vec()].concat();
            paths.sort_unstable();
            paths.dedup();
            write(inner, &paths, shown, hidden);
        }
        shown.push(']');
    } else {
        shown.push_str(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_holds_through_arrays_escapes_repeats_and_dotted_names() {
        for (path, data, shown) in [
            ("a.b", r#"{"a":[{"b":1},[{"b":{"c":2}}]],"b":1.50}"#, r#"{"a":[{"b":#},[{"b":#}]],"b":1.50}"#),
            ("a.b", r#"{"a.b":1,"\u0061":{"b":2,"b":3}}"#, r#"{"a.b":#,"\u0061":{"b":#,"b":#}}"#),
            ("*.b", r#"{"x":{"b":1},"y":{"b":null},"b":2}"#, r#"{"x":{"b":#},"y":{"b":null},"b":2}"#),
            ("a.1", r#"{"a":[1,2]}"#, r#"{"a":[1,#]}"#),
        ] {
            let mut content = Content::new("m", "t", data.into());
            assert!(Redaction::new(&[path.to_owned()], &[]).is_some_and(|redaction| redaction.apply(&mut content)));
            assert_eq!(*content.data, shown.replace('#', r#""********""#));
        }
    }
}

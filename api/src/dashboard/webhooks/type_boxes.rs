//! The known event types as tick boxes, grouped by what comes before their first dot.

use indexmap::IndexMap;

use crate::dashboard::parts::fields::Fields;
use crate::ops::events::event_types::Known;

/// A box's field is named with this, and then its pattern.
const FIELD: &str = "type:";

pub struct TypeBox {
    pub pattern: String,
    pub description: String,
    pub is_ticked: bool,
}

pub struct TypeBoxes {
    pub all: TypeBox,
    /// Each with the box for its prefix, but for the group of names that have no dot.
    pub groups: Vec<(Option<TypeBox>, Vec<TypeBox>)>,
    /// The chosen patterns that have no box, one a line.
    pub others: String,
}

/// The patterns of a form's ticked boxes.
pub fn ticked(form: &Fields) -> impl Iterator<Item = String> {
    form.pairs().filter_map(|(name, _)| name.strip_prefix(FIELD)).map(str::to_owned)
}

impl TypeBoxes {
    /// `None` if no type is known.
    pub fn of(known: Known, values: &Fields) -> Option<TypeBoxes> {
        let typed = values.text("events").lines().map(|line| line.trim().to_owned());
        let mut chosen: Vec<String> = ticked(values).chain(typed).collect();
        let mut make = |pattern: String, description: &str| {
            let is_ticked = chosen.extract_if(.., |other| *other == pattern).count() > 0;
            TypeBox { pattern, description: description.lines().next().unwrap_or_default().to_owned(), is_ticked }
        };
        let mut groups: IndexMap<Option<String>, Vec<TypeBox>> = IndexMap::new();
        for (name, description) in known.types.into_iter().filter(|(name, _)| !name.contains('*')) {
            let prefix = name.split_once('.').map(|(first, _)| format!("{first}.*"));
            groups.entry(prefix).or_default().push(make(name, &description));
        }
        let groups: Vec<_> =
            groups.into_iter().map(|(prefix, boxes)| (prefix.map(|prefix| make(prefix, "")), boxes)).collect();
        let all = make("*".to_owned(), "");
        (!groups.is_empty()).then(|| TypeBoxes { all, groups, others: chosen.join("\n") })
    }
}

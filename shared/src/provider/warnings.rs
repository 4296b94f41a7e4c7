//! What a file says that works, but is probably not meant.

use super::compile::names;
use super::file::Protocol;
use super::graph::{Needs, Node, Plan};

pub(super) fn of(file: &Protocol, plan: &Plan) -> Vec<String> {
    let (graph, names, mut warnings) = (&plan.graph, names(file), Vec::new());
    let body_has_data = graph[plan.body].needs.has(Needs::DATA);
    for entry in plan.signatures.iter().map(|id| &graph[*id]) {
        if body_has_data && !graph[entry.inputs[0]].needs.has(Needs::DATA) {
            warnings.push(format!(
                "`{}` covers no event data, so it holds for a request whose body was changed",
                entry.source
            ));
        }
    }
    let plain_answer = file.success.body.as_deref().filter(|_| plan.answer.is_none());
    if plain_answer.is_some_and(|body| body.contains("${")) {
        warnings.push(
            "`success.body` has a placeholder that cannot be read, so the answer must be that very text".to_owned(),
        );
    }
    let templates =
        graph.0.iter().filter(|entry| matches!(entry.node, Node::Text | Node::Json(_) | Node::Signature(_)));
    let roots = plan.headers.iter().map(|(_, id)| id).chain(plan.query.iter().map(|(_, id)| id));
    let pieces = templates.flat_map(|entry| &entry.inputs).chain(roots).chain(plan.inserts.iter().map(|(_, id)| id));
    for literal in pieces.filter_map(|id| graph.literal(*id)).chain(plain_answer) {
        for name in mistyped(literal, &names) {
            let warning = format!("`{name}` stands as plain text; write `${{{name}}}` if a placeholder is meant");
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
    }
    warnings
}

/// The placeholders' names that stand as `{name}`, `$name`, `$(name)`, `%name%` or `$[name]`.
fn mistyped<'a>(text: &'a str, names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    text.match_indices(['{', '$', '%']).filter_map(move |(at, opening)| {
        let rest = text[at + 1..]
            .trim_start_matches(|character| character == ' ' || (opening == "$" && "([".contains(character)));
        let (word, after) = rest
            .split_at(rest.find(|next: char| !next.is_alphanumeric() && !"_.".contains(next)).unwrap_or(rest.len()));
        let is_closed = opening == "$" || after.trim_start().starts_with(['}', '|', '%']);
        let word = word.trim_end_matches('.');
        (is_closed && names.contains(&word.split('.').next()?)).then_some(word)
    })
}

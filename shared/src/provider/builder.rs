//! Adds templates to a graph, and refuses those that cannot work.

use std::collections::HashMap;

use serde::de::IgnoredAny;

use super::error::{Fault, require};
use super::facts::SAMPLE;
use super::functions::{FUNCTIONS, Kind};
use super::graph::{Entry, Graph, Id, Needs, Node, Slot};
use super::syntax::{self, Expression, Piece, Term};
use super::value::Value;
use crate::base::text;

const MOST_NODES: usize = 4096;
const MOST_DEPTH: usize = 48;

#[derive(Default)]
pub(super) struct Nodes {
    pub graph: Graph,
    known: HashMap<String, Id>,
}

pub(super) fn wrong(key: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::new(key, format!("is wrong: {cause}"))
}

/// The end of a sentence about a name that is none of `names`.
pub(super) fn advice(typed: &str, names: &[&str]) -> String {
    match text::nearest(typed, names.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("use one of {}", names.join(", ")),
    }
}

/// Every method takes the `key` of the file that is being read.
pub(super) trait Builder {
    fn nodes(&mut self) -> &mut Nodes;

    fn name(&mut self, key: &str, name: &str) -> Result<Id, Fault>;

    fn add(&mut self, key: &str, source: &str, node: Node, inputs: Vec<Id>) -> Result<Id, Fault> {
        self.add_needing(key, source, node, inputs, Needs::NOTHING)
    }

    fn add_needing(&mut self, key: &str, source: &str, node: Node, inputs: Vec<Id>, own: Needs) -> Result<Id, Fault> {
        let Nodes { graph, known } = self.nodes();
        let identity = match node {
            Node::Sent | Node::Signature(_) => source.to_owned(),
            _ => format!("{node:?}{inputs:?}"),
        };
        if let Some(id) = known.get(&identity) {
            return Ok(*id);
        }
        let entries = || inputs.iter().map(|input| &graph[*input]);
        let needs = entries().fold(own, |needs, input| needs | input.needs);
        let needs = match node {
            // Anyone can read a JWT's claims.
            Node::Signature(ref signer) if signer.is_jwt && graph[inputs[0]].needs.has(Needs::HIDDEN) => needs,
            Node::Signature(_) => needs.without(Needs::HIDDEN),
            Node::List(_) => needs.without(Needs::FIELD),
            _ => needs,
        };
        let is_bytes = match node {
            Node::SecretKey => true,
            Node::Call(function) if matches!(function.kind, Kind::Same | Kind::Choice) => {
                entries().any(|input| input.is_bytes)
            }
            Node::Call(function) => function.kind == Kind::Bytes,
            _ => false,
        };
        let spells =
            matches!(node, Node::Signature(_)) || matches!(node, Node::Call(function) if function.kind != Kind::Layout);
        if let Some(raw) = entries().find(|input| input.is_bytes && !spells) {
            return Err(wrong(key, format!("`{}` gives bytes; add `| hex` or `| base64`", raw.source)));
        }
        let depth = 1 + entries().map(|input| input.depth).max().unwrap_or(0);
        require(depth <= MOST_DEPTH && graph.0.len() < MOST_NODES, key, "is built from too many parts")?;
        graph.0.push(Entry { node, inputs, source: source.to_owned(), key: key.to_owned(), needs, is_bytes, depth });
        known.insert(identity, graph.0.len() - 1);
        Ok(graph.0.len() - 1)
    }

    fn literal(&mut self, key: &str, text: &str) -> Result<Id, Fault> {
        self.add(key, text, Node::Constant(Value::text_of(text.to_owned())), Vec::new())
    }

    fn call(&mut self, key: &str, source: &str, name: &str, inputs: Vec<Id>) -> Result<Id, Fault> {
        let Some(function) = FUNCTIONS.iter().find(|function| function.name == name) else {
            let names = Vec::from_iter(FUNCTIONS.iter().map(|function| function.name));
            return Err(wrong(key, format!("`{name}` is not a function; {}", advice(name, &names))));
        };
        let (least, most) = function.arguments;
        if !(least..=most).contains(&(inputs.len() - 1)) {
            let count = if least == most { least.to_string() } else { format!("{least} to {most}") };
            return Err(wrong(key, format!("`{name}` takes {count} in brackets, not {}", inputs.len() - 1)));
        }
        self.add(key, source, Node::Call(function), inputs)
    }

    fn expression(&mut self, key: &str, expression: &Expression<'_>) -> Result<Id, Fault> {
        let start = match expression.start {
            Term::Name(name) => self.name(key, name)?,
            Term::Text(text) => self.literal(key, text)?,
            Term::Json(json) => self.add(key, json, Node::Constant(Value::json_of(json.to_owned())), Vec::new())?,
        };
        self.pipe(key, start, expression)
    }

    /// Passes `value` through the expression's functions.
    fn pipe(&mut self, key: &str, mut value: Id, expression: &Expression<'_>) -> Result<Id, Fault> {
        for (name, arguments) in &expression.calls {
            let mut inputs = vec![value];
            for argument in arguments {
                inputs.push(self.expression(key, argument)?);
            }
            value = self.call(key, expression.source, name, inputs)?;
        }
        Ok(value)
    }

    /// A template of one placeholder is that placeholder's value, which may be bytes or any JSON. With `is_ascii`,
    /// a bare `${id}` or `${type}` is percent-encoded, as it has to be in a header.
    fn template(&mut self, key: &str, source: &str, is_ascii: bool) -> Result<Id, Fault> {
        let mut inputs = Vec::new();
        for piece in syntax::pieces(source).map_err(|cause| wrong(key, cause))? {
            inputs.push(match piece {
                Piece::Literal(text) => self.literal(key, text)?,
                Piece::Spread(_) => return Err(wrong(key, "`${...}` belongs among the members of a JSON object")),
                Piece::Placeholder(expression) => {
                    let value = self.expression(key, &expression)?;
                    let is_encoded = is_ascii && matches!(expression.source, "id" | "type");
                    if is_encoded { self.call(key, expression.source, "ascii", vec![value])? } else { value }
                }
            });
        }
        if let [only] = inputs[..] { Ok(only) } else { self.add(key, source, Node::Text, inputs) }
    }

    /// Among JSON, a body is its text, also where that is JSON itself.
    fn as_member(&mut self, key: &str, source: &str, id: Id) -> Result<Id, Fault> {
        if matches!(source, "body" | "unsigned_body") { self.call(key, source, "text", vec![id]) } else { Ok(id) }
    }

    /// JSON in which a placeholder stands for a value, or for part of a string. Also gives a sample of it.
    fn json_template(&mut self, key: &str, source: &str) -> Result<(Id, String), Fault> {
        let (mut slots, mut inputs, mut as_written, mut sample) =
            (Vec::new(), Vec::new(), String::new(), String::new());
        let (mut in_string, mut escaped) = (false, false);
        for piece in syntax::pieces(source).map_err(|cause| wrong(key, cause))? {
            let (slot, expression) = match piece {
                Piece::Placeholder(expression) => (if in_string { Slot::InString } else { Slot::Value }, expression),
                Piece::Spread(expression) => (Slot::Spread, expression),
                Piece::Literal(text) => {
                    let mut minified = text.to_owned();
                    minified.retain(|character| {
                        in_string ^= character == '"' && !escaped;
                        escaped = character == '\\' && !escaped;
                        in_string || !character.is_ascii_whitespace()
                    });
                    as_written.push_str(text);
                    sample.push_str(&minified);
                    slots.push(Slot::Syntax);
                    inputs.push(self.literal(key, &minified)?);
                    continue;
                }
            };
            let mut id = self.expression(key, &expression)?;
            if slot == Slot::Value {
                id = self.as_member(key, expression.source, id)?;
            }
            let stand_in = match (&self.nodes().graph[id].node, slot) {
                (_, Slot::Spread) => format!("\"...{}\":null", slots.len()),
                (Node::Fact((_, read)), Slot::Value) => read(&SAMPLE).json().into_owned(),
                (Node::Fact((_, read)), _) => read(&SAMPLE).text().into_owned(),
                (Node::Data, _) => SAMPLE.data.to_owned(),
                (_, Slot::Value) => "null".to_owned(),
                _ => "x".to_owned(),
            };
            as_written.push_str(&stand_in);
            sample.push_str(&stand_in);
            slots.push(slot);
            inputs.push(id);
        }
        if let Err(error) = serde_json::from_str::<IgnoredAny>(&as_written) {
            let cause = error.to_string();
            let cause = cause.split(" at line ").next().unwrap_or_default();
            return Err(Fault::new(key, format!("is not JSON: {cause} on its line {}", error.line())));
        }
        require(
            sample.starts_with(['{', '[']) || sample == "null",
            key,
            "must be a JSON object or array, or `${data}`",
        )?;
        Ok((self.add(key, key, Node::Json(slots), inputs)?, sample))
    }
}

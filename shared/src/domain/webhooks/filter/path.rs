//! A filter's paths: dotted, with `*` for any element, or in the brackets and slashes of other tools.

use crate::base::json::Node;

const OPERATORS: [&str; 8] = ["gt", "gte", "lt", "lte", "ne", "exists", "eq", "in"];

#[derive(Debug, Clone)]
pub struct Path {
    pub text: String,
    /// Its dotted form, if it is written in another. That counts where the data has no field named as written.
    dotted: Option<String>,
}

impl Path {
    pub fn new(text: String) -> Path {
        Path { dotted: Some(dotted(&text)).filter(|dotted| *dotted != text), text }
    }

    /// Whether `holds` is true of any value at the path. It is given `None` where there is none.
    pub fn any(&self, data: &Node<'_>, holds: &dyn Fn(Option<&str>) -> bool) -> bool {
        let dotted = self.dotted.as_ref().filter(|_| !any_at(data, &self.text, &|found| found.is_some()));
        any_at(data, dotted.unwrap_or(&self.text), holds)
    }

    fn steps(&self) -> impl Iterator<Item = &str> {
        self.dotted.as_ref().unwrap_or(&self.text).split('.')
    }

    /// Why it would find nothing, whatever the data.
    pub fn fault(&self) -> Option<&'static str> {
        let is_range =
            |step: &str| step.contains([':', ',']) && step.bytes().all(|byte| b"0123456789:,- ".contains(&byte));
        let ends_in_operator = OPERATORS.iter().any(|name| self.text.ends_with(&format!("[{name}]")));
        if ends_in_operator || ends_in_comparison(&self.text) {
            return Some(r#"has a comparison in its path; write that as {"amount": {"gte": 100}}"#);
        }
        self.steps().find_map(|step| match step {
            "" => Some("has an empty step in its path; write a path as `sum.amount`"),
            _ if step != "*" && step.contains('*') => {
                Some("has `*` inside a step; it may only stand alone, as in `items.*.sku`")
            }
            _ if step.parse::<i64>().is_ok_and(i64::is_negative) || (is_range(step) && self.text.contains('[')) => {
                Some("picks elements from the end or by a range; use a number from 0, or `*` for any")
            }
            _ => None,
        })
    }

    /// Why it probably does not look where it is meant to.
    pub fn warning(&self) -> Option<&'static str> {
        let steps: Vec<&str> = self.steps().collect();
        let is_operator =
            |step: &str| OPERATORS.contains(&step.rsplit("__").next().unwrap_or(step).trim_start_matches('$'));
        match steps.as_slice() {
            ["livemode"] => {
                Some("looks inside `data`; to take only live or only test events, set the webhook's `mode`")
            }
            ["data", _, ..] => Some("looks for a field `data` inside `data`; a path starts within the event's data"),
            [_, .., last] if is_operator(last) => {
                Some(r#"looks for a field of that name; a comparison is written as {"amount": {"gte": 100}}"#)
            }
            [only] if only.contains("__") && is_operator(only) => {
                Some(r#"looks for a field of that name; a comparison is written as {"amount": {"gte": 100}}"#)
            }
            _ if self.text.contains(['<', '>', '=', '?']) => {
                Some(r#"looks for a field of that very name; a condition is written as {"status": "paid"}"#)
            }
            _ => None,
        }
    }
}

/// As `amount>=`, `amount > 100` and `items[?(@.sku)]` do.
fn ends_in_comparison(text: &str) -> bool {
    let operand = text.rsplit_once(['<', '>', '=']).map(|(_, operand)| operand.trim());
    text.contains("[?") || operand.is_some_and(|operand| operand.is_empty() || operand.parse::<f64>().is_ok())
}

/// `$.items[0]['sku']`, `items[].sku` and `/items/0/sku` in dots.
fn dotted(text: &str) -> String {
    let text = text.trim();
    let text = text.strip_prefix('$').filter(|rest| rest.starts_with(['.', '['])).unwrap_or(text);
    let text = text.replace("[]", "[*]").replace(".[", "[").replace(']', "");
    let steps = text.trim_start_matches(['.', '[', '/']).split(['.', '[', '/']);
    let steps = steps.map(|step| step.trim().trim_matches(['"', '\'']).replace("~1", "/").replace("~0", "~"));
    steps.collect::<Vec<_>>().join(".")
}

/// Recurses no deeper than the data is nested.
fn any_at(node: &Node<'_>, path: &str, holds: &dyn Fn(Option<&str>) -> bool) -> bool {
    let (step, rest) = path.split_once('.').map_or((path, None), |(step, rest)| (step, Some(rest)));
    let follow = |child: &Node<'_>| rest.map_or_else(|| holds(Some(child.text)), |rest| any_at(child, rest, holds));
    match node.child(step) {
        Some(child) => follow(child),
        None if step == "*" && node.children().next().is_some() => node.children().any(follow),
        // A field's own name may have dots in it.
        None => holds(node.child(path).map(|child| child.text)),
    }
}

//! What a server and its script workers say to each other: texts, each after its length in four bytes.

use std::sync::Arc;

use crate::domain::webhooks::script::ScriptKind;

/// The argument that makes the program a worker. The next is the name of its `Track`.
pub const ARGUMENT: &str = "--script-worker";

/// Each has workers of its own, so that what takes long waits only for its like.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Track {
    /// With small limits. What passes them is run again as `Slow`.
    Quick,
    Large,
    /// For merchants whose scripts have lately taken long.
    Slow,
}

pub struct Run {
    pub kind: ScriptKind,
    pub merchant_id: Arc<str>,
    pub source: String,
    /// A JSON object of all but the event's data. If empty, the script is only loaded.
    pub facts: String,
    pub data: Arc<str>,
}

pub enum Ending {
    Data(String),
    Skipped,
    /// Each with the words that follow "fails".
    Failed(String),
    OverLimit(String),
}

fn write(out: &mut Vec<u8>, texts: &[&str]) {
    for text in texts {
        out.extend(u32::try_from(text.len()).unwrap_or(u32::MAX).to_be_bytes());
        out.extend(text.as_bytes());
    }
}

impl Run {
    pub fn write(&self, out: &mut Vec<u8>) {
        write(out, &[self.kind.as_str(), &self.merchant_id, &self.source, &self.facts, &self.data]);
    }

    pub fn read([kind, merchant_id, source, facts, data]: [String; 5]) -> Option<Run> {
        Some(Run { kind: kind.parse().ok()?, merchant_id: merchant_id.into(), source, facts, data: data.into() })
    }
}

impl Ending {
    pub fn write(&self, took_long: bool, out: &mut Vec<u8>) {
        let (kind, text) = match self {
            Ending::Data(data) => ("data", data.as_str()),
            Ending::Skipped => ("skipped", ""),
            Ending::Failed(how) => ("failed", how.as_str()),
            Ending::OverLimit(how) => ("limit", how.as_str()),
        };
        write(out, &[kind, text, if took_long { "long" } else { "" }]);
    }

    /// Also gives whether it took long.
    pub fn read([kind, text, took]: [String; 3]) -> (Ending, bool) {
        let ending = match &*kind {
            "data" => Ending::Data(text),
            "skipped" => Ending::Skipped,
            "failed" => Ending::Failed(text),
            _ => Ending::OverLimit(text),
        };
        (ending, !took.is_empty())
    }
}

//! Holding data to a JSON Schema within a budget. A recursive schema can make the work double with each level of
//! nesting, and the validator has no limit of its own, so it reads the data through a view that counts each look.

use std::borrow::Cow;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use jsonschema::json::{Array, Json, Node, NodeIdentity, Object, SerdeJson};
use jsonschema::{Draft, JsonType, PatternOptions, Validator};
use serde_json::{Map, Number, Value};

use super::subschemas;
use crate::base::json;
use crate::domain::input::Invalid;

/// Deciding whether data is valid may take this many looks, and more for each byte of it, up to the most.
const LOOKS: usize = 20_000;
const LOOKS_A_BYTE: usize = 64;
const MOST_LOOKS: usize = 20_000_000;

/// Finding the place that is wrong builds an error for every branch that was tried, so it gets few.
const LOOKS_TO_EXPLAIN: usize = 2000;
const LOOKS_TO_EXPLAIN_A_BYTE: usize = 4;
const MOST_LOOKS_TO_EXPLAIN: usize = 100_000;

/// For one match of a pattern that needs backtracking.
const MOST_BACKTRACKS: usize = 10_000;

pub(crate) struct Schema(Validator<Counted>);

impl std::fmt::Debug for Schema {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Schema")
    }
}

impl Schema {
    /// With no `$schema`, it is of the newest draft that it fits. The error follows the field's name.
    pub fn compile(schema: &Value) -> Result<Schema, String> {
        let mut schema = schema.clone();
        subschemas::each(&mut schema, &mut subschemas::allow_null);
        let build = |draft: Option<Draft>| {
            let patterns = PatternOptions::fancy_regex().backtrack_limit(MOST_BACKTRACKS);
            let options = jsonschema::options_for::<Counted>().offline().with_pattern_options(patterns);
            draft.into_iter().fold(options, |options, draft| options.with_draft(draft)).build(&schema).map(Schema)
        };
        build(None).or_else(|error| match schema["$schema"].as_str() {
            Some(named) if !named.contains("json-schema.org/draft") => {
                Err("has a `$schema` that is no draft of JSON Schema; name one from 4 to 2020-12, or leave it out"
                    .to_owned())
            }
            named => {
                let mut older = [Draft::Draft7, Draft::Draft4].into_iter().filter(|_| named.is_none());
                older.find_map(|draft| build(Some(draft)).ok()).ok_or_else(|| {
                    format!("must be a JSON Schema with no `$ref` to another document: {:.300}", error.to_string())
                })
            }
        })
    }

    /// Names the first place in `data` that breaks the schema, without quoting what stands there.
    pub fn check(&self, field: &str, data: &str, schema_name: &str) -> Result<(), Invalid> {
        let unable = |cause: &dyn std::fmt::Display| {
            Invalid::new(field, format!("cannot be checked against {schema_name}: {cause}"))
        };
        let value: Value = serde_json::from_str(data)
            .or_else(|_| serde_json::from_str(&json::well_formed(data)))
            .map_err(|error| unable(&error))?;
        let looks = MOST_LOOKS.min(LOOKS + LOOKS_A_BYTE * data.len());
        match within(looks, || self.0.is_valid(View(&value))) {
            Some(true) => return Ok(()),
            Some(false) => {}
            None => {
                return Err(unable(&format!("that takes over {looks} steps; nest it less, or simplify the schema")));
            }
        }
        let explain = || {
            let error = self.0.validate(View(&value)).err()?;
            let place: String = error.instance_path().as_str().replace('/', ".").chars().take(200).collect();
            let cause: String = error.masked_with("it").to_string().chars().take(300).collect();
            Some(Invalid::new(format!("{field}{place}"), format!("breaks {schema_name}: {cause}")))
        };
        let looks = MOST_LOOKS_TO_EXPLAIN.min(LOOKS_TO_EXPLAIN + LOOKS_TO_EXPLAIN_A_BYTE * data.len());
        let unexplained =
            || Invalid::new(field, format!("breaks {schema_name}, in too many of its branches to say where"));
        Err(within(looks, explain).flatten().unwrap_or_else(unexplained))
    }
}

thread_local! {
    static LOOKS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
}

struct OutOfLooks;

/// `None` if the work takes more looks. Unwinding is the only way to stop the validator, which keeps no state.
fn within<T>(looks: usize, work: impl FnOnce() -> T) -> Option<T> {
    LOOKS_LEFT.set(looks);
    let result = catch_unwind(AssertUnwindSafe(work));
    LOOKS_LEFT.set(usize::MAX);
    result.map(Some).unwrap_or_else(|cause| if cause.is::<OutOfLooks>() { None } else { resume_unwind(cause) })
}

fn spend(looks: usize) {
    match LOOKS_LEFT.get().checked_sub(looks) {
        Some(left) => LOOKS_LEFT.set(left),
        None => resume_unwind(Box::new(OutOfLooks)),
    }
}

struct Counted;

#[derive(Clone, Copy)]
struct View<'a>(&'a Value);

struct Members<'a>(&'a Map<String, Value>);

struct Elements<'a>(&'a [Value]);

impl Json for Counted {
    type Node<'a> = View<'a>;
    type PreparedKey = String;
    type StringBuffer = Value;

    const ACYCLIC: bool = true;

    fn prepare_key(key: &str) -> String {
        key.to_owned()
    }

    fn with_string_node<T>(buffer: &mut Value, string: &str, read: impl FnOnce(View<'_>) -> T) -> T {
        *buffer = string.into();
        read(View(buffer))
    }
}

impl<'a> View<'a> {
    fn look(&self) -> &'a Value {
        spend(1);
        self.0
    }
}

impl<'a> Node<'a, Counted> for View<'a> {
    type Object = Members<'a>;
    type Array = Elements<'a>;
    type Number = &'a Number;

    fn as_object(&self) -> Option<Members<'a>> {
        self.look().as_object().map(Members)
    }

    fn as_array(&self) -> Option<Elements<'a>> {
        self.look().as_array().map(|elements| Elements(elements))
    }

    fn as_string(&self) -> Option<Cow<'a, str>> {
        self.look().as_str().inspect(|text| spend(text.len() / 16)).map(Cow::Borrowed)
    }

    fn as_number(&self) -> Option<&'a Number> {
        self.look().as_number()
    }

    fn as_boolean(&self) -> Option<bool> {
        self.look().as_bool()
    }

    fn is_null(&self) -> bool {
        self.look().is_null()
    }

    fn json_type(&self) -> JsonType {
        <&Value as Node<'a, SerdeJson>>::json_type(&self.look())
    }

    fn to_value(&self) -> Cow<'a, Value> {
        Cow::Borrowed(self.look())
    }

    fn identity(&self) -> Option<NodeIdentity> {
        Some(NodeIdentity::new(std::ptr::from_ref(self.look()).addr()))
    }
}

impl<'a> Object<'a, Counted> for Members<'a> {
    type Node = View<'a>;
    type MemberName = &'a str;
    type MembersIter = std::iter::Map<serde_json::map::Iter<'a>, fn((&'a String, &'a Value)) -> (&'a str, View<'a>)>;

    fn len(&self) -> usize {
        self.0.len()
    }

    fn get(&self, key: &String) -> Option<View<'a>> {
        spend(1);
        self.0.get(key).map(View)
    }

    fn members(&self) -> Self::MembersIter {
        self.0.iter().map(|(name, value)| {
            spend(1 + name.len() / 16);
            (name.as_str(), View(value))
        })
    }
}

impl<'a> Array<'a, Counted> for Elements<'a> {
    type Node = View<'a>;
    type ElementsIter = std::iter::Map<std::slice::Iter<'a, Value>, fn(&'a Value) -> View<'a>>;

    fn len(&self) -> usize {
        self.0.len()
    }

    fn elements(&self) -> Self::ElementsIter {
        self.0.iter().map(|element| View(View(element).look()))
    }
}

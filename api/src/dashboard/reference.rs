//! `/docs`: the OpenAPI document as a page for people.

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use askama::Template;
use indexmap::IndexMap;
use serde_json::Value;

use super::parts::brand::Stranger;
use super::parts::code::{self, Code};
use super::parts::response::page;
use super::parts::{assets, fields, format};
use crate::openapi::Description;
use crate::ops::App;
use crate::ops::webhooks::providers::{self, ProviderView};
use crate::problem::Result;

const FIRST_SECTIONS: [&str; 4] = ["Events", "Webhooks", "Deliveries", "Event types"];

const GATEWAY_SECTIONS: [&str; 2] = ["QIWI", "QbitPay"];
/// Every route with a key has these, so the page lists them once.
const COMMON_ANSWERS: [&str; 7] = ["400", "401", "403", "408", "422", "429", "503"];

#[derive(Template)]
#[template(path = "reference.html")]
struct ReferencePage<'a> {
    visit: Stranger,
    sections: IndexMap<&'a str, Vec<Operation<'a>>>,
    problem: Option<Code>,
    providers: Vec<ProviderView>,
}

struct Operation<'a> {
    id: &'a str,
    method: String,
    path: &'a str,
    summary: &'a str,
    description: &'a str,
    /// Each table's title, and its rows.
    tables: Vec<(&'static str, Vec<Field<'a>>)>,
    answers: Vec<(&'a str, &'a str)>,
    answer_fields: Vec<Field<'a>>,
    curl: String,
    example: Option<Code>,
}

struct Field<'a> {
    name: String,
    kind: String,
    is_required: bool,
    description: &'a str,
}

fn text<'a>(value: &'a Value, name: &str) -> &'a str {
    value[name].as_str().unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

#[derive(Clone, Copy)]
struct Document<'a>(&'a Value);

impl<'a> Document<'a> {
    /// Follows a reference, and takes the one choice that is not null.
    fn resolve(self, schema: &'a Value) -> &'a Value {
        let referred = schema["$ref"].as_str().and_then(|path| self.0.pointer(path.strip_prefix('#')?));
        referred
            .or(items(&schema["oneOf"]).find(|choice| choice["type"] != "null"))
            .map_or(schema, |inner| self.resolve(inner))
    }

    fn kind(self, schema: &'a Value) -> String {
        let schema = self.resolve(schema);
        let words: Vec<&str> = items(&schema["enum"]).filter_map(Value::as_str).collect();
        let kind =
            schema["type"].as_str().or(items(&schema["type"]).filter_map(Value::as_str).find(|kind| *kind != "null"));
        match (kind, schema["format"].as_str()) {
            _ if !words.is_empty() => words.join(" | "),
            (Some("array"), _) => format!("list of {}", self.kind(&schema["items"])),
            (Some("string"), Some(format)) => format.to_owned(),
            (None, _) if schema["allOf"].is_array() => "object".to_owned(),
            (kind, _) => kind.unwrap_or("any").to_owned(),
        }
    }

    fn fields(self, schema: &'a Value) -> Vec<Field<'a>> {
        let schema = self.resolve(schema);
        let own = members(&schema["properties"]).flat_map(|(name, field)| {
            let own = Field {
                name: name.clone(),
                kind: self.kind(field),
                is_required: items(&schema["required"]).any(|required| required == name.as_str()),
                description: [field]
                    .into_iter()
                    .chain(items(&field["oneOf"]))
                    .find_map(|part| part["description"].as_str())
                    .unwrap_or_default(),
            };
            let within = self
                .fields(field)
                .into_iter()
                .map(move |inner| Field { name: format!("{name}.{}", inner.name), ..inner });
            [own].into_iter().chain(within)
        });
        items(&schema["allOf"]).flat_map(|part| self.fields(part)).chain(own).collect()
    }

    fn example(self, schema: &'a Value) -> Option<String> {
        let schema = self.resolve(schema);
        let of_list = || {
            Some(format!(
                r#"{{"data":[{}],"nextCursor":null}}"#,
                self.example(schema.pointer("/properties/data/items")?)?
            ))
        };
        schema["examples"].get(0).map(Value::to_string).or_else(of_list)
    }

    fn operation(self, origin: &str, method: &str, path: &'a str, operation: &'a Value) -> Operation<'a> {
        let body = &operation["requestBody"]["content"]["application/json"]["schema"];
        let parameters = |place: &str| {
            let own = items(&operation["parameters"]).filter(|parameter| parameter["in"] == place);
            Vec::from_iter(own.map(|parameter| Field {
                name: text(parameter, "name").to_owned(),
                kind: self.kind(&parameter["schema"]),
                is_required: parameter["required"] == true,
                description: text(parameter, "description"),
            }))
        };
        let tables = [("Query", parameters("query")), ("Headers", parameters("header")), ("Body", self.fields(body))];
        let (method, answers) = (method.to_uppercase(), || members(&operation["responses"]));
        let success = answers()
            .find(|(status, _)| status.starts_with('2'))
            .map(|(_, answer)| &answer["content"]["application/json"]["schema"]);
        let required = items(&operation["parameters"])
            .filter(|parameter| parameter["in"] == "query" && parameter["required"] == true);
        let query = Vec::from_iter(required.map(|parameter| {
            let example = parameter.get("example").or(parameter["schema"].get("minimum")).unwrap_or(&Value::Null);
            (text(parameter, "name"), example.as_str().map_or_else(|| example.to_string(), str::to_owned))
        }));
        let url = fields::link(&format!("{origin}{path}"), query.iter().map(|(name, value)| (*name, value.as_str())));
        let (verb, quote) = (
            if method == "GET" { String::new() } else { format!("-X {method} ") },
            if query.is_empty() { "" } else { "'" },
        );
        let mut curl = vec![format!("curl {verb}{quote}{url}{quote}")];
        curl.extend(items(&operation["security"]).next().map(|_| r#"-H "Authorization: Bearer $KEY""#.to_owned()));
        curl.extend(self.example(body).map(|example| format!("-d '{}'", code::editable_json(&example))));
        Operation {
            id: text(operation, "operationId"),
            method,
            path,
            summary: text(operation, "summary"),
            description: text(operation, "description"),
            tables: tables.into_iter().filter(|(_, fields)| !fields.is_empty()).collect(),
            answers: answers()
                .filter(|(status, _)| !COMMON_ANSWERS.contains(&status.as_str()))
                .map(|(status, answer)| (status.as_str(), text(answer, "description")))
                .collect(),
            answer_fields: success.map_or(Vec::new(), |schema| {
                self.fields(self.resolve(schema).pointer("/properties/data/items").unwrap_or(schema))
            }),
            curl: curl.join(" \\\n  "),
            example: success.and_then(|schema| self.example(schema)).map(|example| {
                match text(operation, "operationId") {
                    // Only this answer has the secret.
                    "create_webhook" => Code::json(&example.replacen('{', r#"{"secret":"whsec_…","#, 1)),
                    _ => Code::json(&example),
                }
            }),
        }
    }
}

pub async fn show(app: Data<App>, description: Data<Description>, request: HttpRequest) -> Result<HttpResponse> {
    let (document, origin) = (Document(&description.document), super::parts::response::origin(&app, &request));
    let mut sections: IndexMap<&str, Vec<Operation<'_>>> =
        FIRST_SECTIONS.into_iter().map(|name| (name, Vec::new())).collect();
    for (path, methods) in members(&document.0["paths"]) {
        for (method, operation) in members(methods) {
            let section = sections.entry(operation["tags"][0].as_str().unwrap_or_default()).or_default();
            section.push(document.operation(&origin, method, path, operation));
        }
    }
    // The routes that imitate a gateway are in a section of its name.
    let providers = providers::offered(&app);
    let is_offered =
        |gateway: &str| providers.iter().any(|provider| provider.name.starts_with(&gateway.to_lowercase()));
    sections.retain(|name, _| !GATEWAY_SECTIONS.contains(name) || is_offered(name));
    let problem = document.example(&document.0["components"]["schemas"]["Problem"]).map(|example| Code::json(&example));
    page(&ReferencePage { visit: Stranger { app }, sections, problem, providers }, None)
}

//! The OpenAPI document. CI also runs schemathesis against it and generates a client from it.

use crate::support::*;

/// Each as `METHOD /path`.
pub fn operations(document: &Value) -> impl Iterator<Item = (String, &Value)> {
    document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods
            .as_object()
            .unwrap()
            .iter()
            .map(move |(method, operation)| (format!("{} {path}", method.to_uppercase()), operation))
    })
}

async fn document() -> Value {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    server.api.without_key().get("/openapi.json").await.expect(200)
}

/// Whether a schema, or the one that it refers to or lists, has an example.
fn has_example(document: &Value, schema: &Value) -> bool {
    let referred = schema["$ref"].as_str().and_then(|path| document.pointer(&path[1..]));
    let choices = schema["oneOf"].as_array().into_iter().flatten();
    let listed = schema.pointer("/properties/data/items");
    schema["examples"].is_array() || choices.chain(referred).chain(listed).any(|inner| has_example(document, inner))
}

/// After a change that is meant, `INSTA_UPDATE=always cargo test --workspace openapi` stores the new document.
#[tokio::test]
async fn the_document_is_as_stored() {
    let mut document = document().await;
    document["info"]["version"] = json!("VERSION");
    insta::assert_snapshot!("document", serde_json::to_string_pretty(&document).unwrap());
}

#[tokio::test]
async fn every_route_has_a_summary_examples_and_its_errors() {
    let document = document().await;
    let mut missing = Vec::new();
    for (route, operation) in operations(&document) {
        let answers = operation["responses"].as_object().unwrap();
        let bodies = answers.values().chain([&operation["requestBody"]]).filter_map(|body| body["content"].as_object());
        let mut bodies = bodies.flat_map(|types| types.values());
        let needs_key = !operation.items("security").is_empty();
        let wants = [
            ("a summary", operation["summary"].is_string()),
            ("a success", answers.keys().any(|status| status.starts_with('2'))),
            (
                "its errors",
                !needs_key || ["401", "403", "429", "503"].iter().all(|status| answers.contains_key(*status)),
            ),
            ("examples", bodies.all(|body| body.get("example").is_some() || has_example(&document, &body["schema"]))),
        ];
        missing.extend(wants.iter().filter(|(_, present)| !present).map(|(what, _)| format!("{route} lacks {what}")));
    }
    assert!(missing.is_empty(), "{missing:#?}");
}

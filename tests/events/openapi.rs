//! Schemas as platforms have them, and a catalogue from OpenAPI.

use crate::support::*;

const DOCUMENT: &str = r##"
openapi: 3.0.0
x-webhooks:
  invoice.created:
    post:
      summary: An invoice was made.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Invoice"}
            example: {id: in_1}
      responses: {200: {description: Taken}}
  invoice.lost:
    post: {requestBody: {content: {application/json: {schema: {$ref: "other.yaml#/Invoice"}}}}}
components:
  schemas:
    Invoice:
      type: object
      required: [id]
      properties:
        id: {type: string}
        note: {type: string, enum: [a], nullable: true}
        total: {type: number, minimum: 0, exclusiveMinimum: true}
        parent: {nullable: true, allOf: [{$ref: "#/components/schemas/Invoice"}]}
"##;

#[apply(on_both_databases)]
async fn a_catalogue_from_openapi_takes_what_the_document_allows(site: Site) {
    let server = site.payhook("api --strict-event-types").start().await;
    let api = &server.api;
    let changes = api.post("event-types/import", DOCUMENT).await.expect(200);
    assert_eq!(changes["created"], json!(["invoice.created", "invoice.lost"]));
    assert!(changes.items("warnings").len() == 1 && changes.to_string().contains("other.yaml"), "{changes}");
    api.post("event-types/import", DOCUMENT).await.expect(200).assert_has(json!({"created": [], "updated": []}));
    api.get("event-types/invoice.created")
        .await
        .expect(200)
        .assert_has(json!({"description": "An invoice was made.", "example": {"id": "in_1"}}));
    for (data, status) in [
        (r#"{"id":"\ud83e","note":null,"parent":null}"#, 202),
        (r#"{"id":"1","parent":{"id":"2"},"total":1}"#, 202),
        (r#"{"id":"1","parent":{}}"#, 422),
        (r#"{"id":"1","total":0}"#, 422),
        (r#"{"id":null}"#, 422),
    ] {
        api.post("events", format!(r#"{{"merchantId":"a","type":"invoice.created","data":{data}}}"#))
            .await
            .expect(status);
    }
    api.post("event-types/import", "openapi: 3.1.0").await.expect_problem(422, "x-webhooks");
    api.post("event-types/import", "a: [").await.expect_problem(400, "YAML");
    let put = async |schema| api.put("event-types/t", json!({"description": "", "schema": schema})).await;
    put(json!({"properties": {"pair": {"items": [{"type": "string"}]}}})).await.expect(200);
    put(json!({"$schema": "https://pay.example/meta"})).await.expect_problem(422, "`$schema`");
}

#[apply(on_both_databases)]
async fn a_star_stands_for_one_segment_among_many_types(site: Site) {
    let server = site.payhook("api").start().await;
    let mut patterns = Vec::from_iter((0..1998).map(|number| format!("type.{number}")));
    patterns.extend(["*.created", "a.*.b.*"].map(str::to_owned));
    server.api.create_webhook(json!({"events": patterns})).await;
    for (name, count) in [
        ("x.created", 1),
        ("x.y.created", 0),
        ("created", 0),
        ("x.created.y", 0),
        ("a.x.b.y.z", 1),
        ("a.x.by", 0),
        ("type.1997", 1),
    ] {
        assert_eq!(server.api.publish(json!({"type": name})).await.items("deliveries").len(), count, "{name}");
    }
    assert_eq!(server.api.list("events?type=*.created").await.len(), 1);
}

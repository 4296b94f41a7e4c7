//! Type patterns and filters.

use crate::support::*;

#[apply(on_both_databases)]
async fn a_pattern_takes_whole_steps_of_a_type(site: Site) {
    let server = site.payhook("api").start().await;
    let types =
        ["payment.created", "payment.refund.created", "payment", "payments.created", "Payment.created", "订单.paid"];
    for (patterns, expected) in [
        (json!(["*"]), [1, 1, 1, 1, 1, 1]),
        (json!(["payment.*"]), [1, 1, 0, 0, 0, 0]),
        (json!(["payment.refund.*", "订单.*"]), [0, 1, 0, 0, 0, 1]),
        (json!(["payment", "payment.created"]), [1, 0, 1, 0, 0, 0]),
    ] {
        let merchant = patterns.to_string();
        server.api.create_webhook(json!({"merchantId": merchant, "events": patterns})).await;
        let events = server.api.publish_all(types.map(|kind| json!({"merchantId": merchant, "type": kind}))).await;
        assert_eq!(
            events.iter().map(|event| event.items("deliveries").len()).collect::<Vec<_>>(),
            expected,
            "{merchant}"
        );
    }
}

/// A filter, data that it takes, and data that it leaves, as text so that no digit is lost on the way.
const FILTERS: &[(&str, &[&str], &[&str])] = &[
    (r#"{"a":"IN"}"#, &[r#"{"a":"IN"}"#, r#"{"a":"\u0049N"}"#], &[r#"{"a":"in"}"#, r#"{"a":["IN"]}"#, "{}"]),
    (r#"{"a":[14,15]}"#, &[r#"{"a":14}"#, r#"{"a":15.0}"#, r#"{"a":1.5e1}"#], &[r#"{"a":16}"#, r#"{"a":"14"}"#]),
    (r#"{"a.b":true}"#, &[r#"{"a":{"b":true}}"#], &[r#"{"a":{"b":1}}"#, r#"{"a":true}"#, r#"{"b":true}"#]),
    (r#"{"a":null}"#, &[r#"{"a":null}"#], &[r#"{"a":0}"#, "{}"]),
    (r#"{"a":1,"b":2}"#, &[r#"{"b":2,"a":1}"#], &[r#"{"a":1}"#, r#"{"a":1,"b":3}"#]),
    (r#"{"a":{"gte":100,"lt":200}}"#, &[r#"{"a":100}"#, r#"{"a":199.999}"#], &[r#"{"a":99.99}"#, r#"{"a":2e2}"#, "{}"]),
    (r#"{"a":{"lte":-0.5}}"#, &[r#"{"a":-0.50}"#, r#"{"a":-3}"#], &[r#"{"a":0}"#, r#"{"a":"much"}"#]),
    (r#"{"a":{"ne":5}}"#, &[r#"{"a":6}"#, "{}"], &[r#"{"a":5.0}"#]),
    (r#"{"a":{"exists":true}}"#, &[r#"{"a":null}"#, r#"{"a":{}}"#], &["{}"]),
    (r#"{"a":{"exists":false}}"#, &["{}"], &[r#"{"a":false}"#]),
    // A double cannot tell these apart.
    (r#"{"a":9007199254740993}"#, &[r#"{"a":9007199254740993}"#], &[r#"{"a":9007199254740992}"#]),
    (r#"{"a":{"gt":0.1}}"#, &[r#"{"a":0.10000000000000000001}"#], &[r#"{"a":0.10}"#]),
    (r#"{"a":{"lt":100000000000000000001}}"#, &[r#"{"a":1e20}"#], &[r#"{"a":100000000000000000001}"#]),
];

#[apply(on_both_databases)]
async fn every_form_of_filter_holds_with_numbers_compared_exactly(site: Site) {
    let mut server = site.payhook("api").start().await;
    for (merchant, (filter, ..)) in FILTERS.iter().enumerate() {
        let webhook =
            format!(r#"{{"merchantId":"{merchant}","url":"http://127.0.0.1:1/","events":["*"],"filter":{filter}}}"#);
        let created = server.api.post("webhooks", webhook).await;
        assert!(created.status == 201 && created.text.contains(filter), "{filter}: {}", created.text);
    }
    server.restart().await;
    for (merchant, (filter, taken, left)) in FILTERS.iter().enumerate() {
        for data in taken.iter().chain(*left) {
            let event = format!(r#"{{"merchantId":"{merchant}","type":"paid","data":{data}}}"#);
            let event = server.api.post("events", event).await.expect(202);
            assert_eq!(event.items("deliveries").len(), usize::from(taken.contains(data)), "{filter} on {data}");
        }
    }
}

//! Input that is not clean gets the same result as the clean form or, if it is ambiguous, a message with the cause.

use crate::support::*;

const EVENT: &str =
    "{\n\t\"merchantId\": \"acme\",\n\t\"type\": \"paid\",\n\t\"data\": {\"payer\": \"Zoë 李 🙂\"}\n}\n";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

async fn assert_stored_as_the_clean_form(api: &Api, reply: Reply, form: &str) {
    assert_eq!(reply.status, 202, "{form}: {}", reply.text);
    let stored = api.get(&format!("events/{}?merchantId=acme", reply.json().id())).await.expect(200);
    assert_eq!(stored["data"], json!({"payer": "Zoë 李 🙂"}), "{form}");
}

#[tokio::test]
async fn a_body_saved_on_windows_reads_the_same() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let marked = format!("\u{feff}{EVENT}");
    for (form, body) in [
        ("CRLF", EVENT.replace('\n', "\r\n").into_bytes()),
        ("byte-order mark", marked.clone().into_bytes()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE with no mark", utf16(EVENT, u16::to_le_bytes)),
        ("UTF-16BE with no mark", utf16(EVENT, u16::to_be_bytes)),
    ] {
        let reply = Reply::to(server.api.request("POST", "events").body(body)).await;
        assert_stored_as_the_clean_form(&server.api, reply, form).await;
    }
}

#[tokio::test]
async fn json_is_read_whatever_its_content_type_says() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let types = ["application/x-www-form-urlencoded", "text/plain", "Application/JSON; charset=UTF-8", "nonsense"];
    for content_type in types.map(Some).into_iter().chain([None]) {
        let request = server.api.request("POST", "events").body(EVENT);
        let request = content_type.into_iter().fold(request, |request, value| request.header("content-type", value));
        assert_stored_as_the_clean_form(&server.api, Reply::to(request).await, &format!("{content_type:?}")).await;
    }
    let gzip =
        server.api.request("POST", "events").header("content-encoding", "gzip").body(b"\x1f\x8b\x08\0".as_slice());
    Reply::to(gzip).await.expect_problem(400, "Content-Encoding");
}

#[tokio::test]
async fn spaces_around_a_pasted_url_or_key_are_dropped() {
    let site = Site::sqlite();
    let server =
        site.payhook("api").set("admin-key", format!(" {ADMIN_KEY}\r\n")).set("master-key", format!("{MASTER_KEY}\n"));
    let server = server.start().await;
    let webhook =
        server.api.create_webhook(json!({"url": " \thttps://shop.example/hook\u{a0}\r\n", "events": [" paid "]})).await;
    webhook.assert_has(json!({"url": "https://shop.example/hook", "events": ["paid"]}));

    let key = "pasted-key-0123456789";
    server.api.post("keys", json!({"role": "read", "key": format!("  {key}\n")})).await.expect(201);
    for header in [format!("Bearer {key}"), format!("bearer   {key}  "), format!("BEARER\t{key}")] {
        Reply::to(server.api.without_key().request("GET", "events").header("authorization", header)).await.expect(200);
    }
    Reply::to(server.api.without_key().request("GET", "events").basic_auth(format!(" {key}\n"), Some("")))
        .await
        .expect(200);
    let bare = server.api.without_key().request("GET", "events").header("authorization", key);
    Reply::to(bare).await.expect_problem(401, "Bearer");
}

#[apply(on_both_databases)]
async fn a_trailing_slash_or_an_upper_case_uuid_names_the_same_thing(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let webhook = api.create_webhook(json!({})).await;
    let event = api.post("events/", Api::event(json!({}))).await.expect(202);
    for (path, id) in [
        ("webhooks/ID", webhook.id()),
        ("webhooks/ID/deliveries", webhook.id()),
        ("deliveries/ID", event.delivery_id()),
        ("events/ID?merchantId=acme", event.id()),
        ("deliveries?eventId=ID", event.id()),
    ] {
        let clean = api.get(&path.replace("ID", id)).await.expect(200);
        assert!(clean.to_string().contains(id));
        assert_eq!(api.get(&path.replace("ID", &id.to_uppercase())).await.expect(200), clean, "{path}");
        let slashed = if path.contains('?') { path.replace('?', "/?") } else { format!("{path}/") };
        assert_eq!(api.get(&slashed.replace("ID", id)).await.expect(200), clean, "{slashed}");
    }
    assert_eq!(api.get("/api/v1//events").await.expect(200), api.get("events").await.expect(200));
}

#[tokio::test]
async fn an_international_host_name_is_dialled_in_its_ascii_form() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    site.set_hosts(&[("127.0.0.1", "xn--bcher-kva.test")]);
    let server = site.serve().await;
    server.api.create_webhook(json!({"url": format!("HTTP://Bücher.TEST:{}/кассa", receiver.port())})).await;
    server.api.publish(json!({})).await;
    let request = &receiver.wait_for(1).await[0];
    assert_eq!(request.header("host"), Some(format!("xn--bcher-kva.test:{}", receiver.port()).as_str()));
    assert_eq!(request.uri.path(), "/%D0%BA%D0%B0%D1%81%D1%81a");
}

#[tokio::test]
async fn a_time_that_is_ambiguous_is_refused_with_its_cause() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    for (time, cause) in
        [("2030-01-31", "2030-01-31T00:00:00Z"), ("2030-01-31T12:00:00", "time zone"), ("01/02/2030", "RFC 3339")]
    {
        server.api.post("events", Api::event(json!({"deliverAt": time}))).await.expect_problem(422, cause);
        server.api.get(&format!("events?since={time}")).await.expect_problem(422, cause);
    }
    // An offset's `+` that was not escaped arrives as a space.
    let created = server.api.publish(json!({})).await.time("createdAt");
    let in_moscow = |time| rfc3339(time + minutes(180)).replace('Z', "+03:00");
    assert_eq!(server.api.list(&format!("events?since={}", in_moscow(created))).await.len(), 1);
    assert_eq!(server.api.list(&format!("events?until={}", in_moscow(created))).await.len(), 0);
}

#[tokio::test]
async fn an_empty_filter_is_one_left_out_but_an_empty_merchant_is_not_everyone() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    server.api.publish(json!({})).await;
    let page = server.api.get("events?type=&since=&until=&limit=&cursor=").await.expect(200);
    assert_eq!(page.items("data").len(), 1);
    server.api.get("events?merchantId=").await.expect_problem(422, "merchantId");
    server.api.get("deliveries?webhookId=").await.expect_problem(422, "webhookId");
}

#[apply(on_both_databases)]
async fn nul_and_half_a_surrogate_pair_inside_data_are_delivered_intact(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url(), "filter": {"n": 1}})).await;
    let data = r#"{"a\u0000":"x\u0000y","cut":"\ud83d","n":1}"#;
    server.api.post("events", format!(r#"{{"merchantId":"acme","type":"paid","data":{data}}}"#)).await.expect(202);
    let request = &receiver.wait_for(1).await[0];
    assert!(request.text().contains(data), "{}", request.text());
}

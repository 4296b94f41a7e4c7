use crate::support::*;

#[tokio::test]
async fn every_query_of_the_dashboard_finds_something_in_prometheus() {
    let Some(program) = needs_program("prometheus") else { return };
    let (site, receiver, port) = (Site::sqlite(), Receiver::answering(200), unused_port());
    let server = site.serve().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let job = json!({
        "job_name": "payhook", "scrape_interval": "1s", "authorization": {"credentials": ADMIN_KEY},
        "static_configs": [{"targets": [server.api.address()]}],
    });
    let arguments = [
        format!("--config.file={}", site.write("prometheus.yml", json!({"scrape_configs": [job]}).to_string())),
        format!("--storage.tsdb.path={}", site.path("tsdb").display()),
        format!("--web.listen-address=127.0.0.1:{port}"),
        "--log.level=error".to_owned(),
    ];
    let _prometheus = Helper::start(&program, arguments, port).await;
    let prometheus = Api::new(&format!("http://127.0.0.1:{port}"), "");

    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(repository_path("packaging/grafana.json")).unwrap()).unwrap();
    let targets = Vec::from_iter(dashboard.items("panels").iter().flat_map(|panel| panel.items("targets")));
    assert!(targets.len() > 20);
    for target in targets {
        let query = target.text("expr").replace("$job", "payhook").replace("$__rate_interval", "1m");
        let path = format!("query?query={}", String::from_iter(url::form_urlencoded::byte_serialize(query.as_bytes())));
        eventually(&query, async || {
            server.api.publish(json!({})).await;
            let answer = prometheus.get(&path).await;
            let value =
                answer.json()["data"]["result"][0]["value"][1].as_str().and_then(|text| text.parse::<f64>().ok());
            value.filter(|value| value.is_finite()).ok_or(answer.text)
        })
        .await;
    }
}

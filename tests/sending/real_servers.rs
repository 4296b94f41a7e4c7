//! nginx and Node's `http2` as receivers, with curl as the judge of what can be reached.

use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::watch;

use super::curl_reaches;
use super::receivers::{assert_failed, attempt, trusting};
use crate::support::*;

struct Scene {
    server: Process,
    authority: Authority,
    site: Site,
}

impl Scene {
    async fn new() -> Scene {
        let (site, authority) = (Site::sqlite(), Authority::generate());
        Scene { server: trusting(&site, &authority).await, authority, site }
    }

    /// Gives its origin. `/slow` is passed on to `slow`.
    async fn nginx(&self, identity: &Identity, settings: &str, slow: &Receiver) -> Option<(Helper, String)> {
        let (nginx, port) = (needs_program("nginx")?, unused_port());
        let (pem, folder) =
            (self.site.write(&format!("{port}.pem"), identity.pem()), self.site.path("").display().to_string());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {folder}{kind};"));
        let config = format!(
            "daemon off; master_process off; pid {folder}{port}.pid; events {{}}
             http {{ access_log off; {} server {{
                listen 127.0.0.1:{port} ssl http2; ssl_certificate {pem}; ssl_certificate_key {pem}; {settings}
                location /slow {{ proxy_pass {}; }}
                location / {{ gzip on; gzip_min_length 0; gzip_types *; return 200 success; }}
             }} }}",
            temporary.concat(),
            slow.url()
        );
        let arguments = ["-e", &format!("{folder}nginx.log"), "-c", &self.site.write(&format!("{port}.conf"), config)];
        Some((Helper::start(&nginx, arguments, port).await, format!("https://localhost:{port}")))
    }

    async fn node(&self, streams: usize) -> Option<(Helper, u16)> {
        let (node, port) = (needs_program("node")?, unused_port());
        let script = repository_path("tests/sending/http2_server.mjs").display().to_string();
        let pem = self.site.write("node.pem", self.authority.issue("localhost").pem());
        Some((Helper::start(&node, [script, port.to_string(), pem, streams.to_string()], port).await, port))
    }

    async fn reaches_as_curl_does(&self, url: &str, provider: &str) -> Value {
        assert_ne!(
            curl_reaches(url, &["--cacert", self.site.path("ca.pem").to_str().unwrap()]).await,
            Some(false),
            "{url}"
        );
        attempt(&self.server.api, json!({"url": url, "provider": provider})).await
    }

    /// Has `count` requests of other merchants wait at `url`.
    async fn occupy(&self, url: &str, count: usize) {
        for number in 0..count / 4 {
            let merchant = json!({"merchantId": format!("slow-{number}")});
            self.server.api.create_webhook(merged(json!({"url": url, "timeoutMs": 50_000}), merchant.clone())).await;
            self.server.api.publish_all(vec![merchant; 4]).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nginx_is_reached_with_any_usual_certificate_and_old_ciphers_are_named() {
    let (scene, unused) = (Scene::new().await, Receiver::answering(200));
    let (usual, p521) = (scene.authority.issue("localhost"), scene.authority.issue_p521("localhost"));
    for (identity, settings) in
        [(&usual, "ssl_protocols TLSv1.3;"), (&p521, "ssl_protocols TLSv1.3;"), (&usual, "ssl_protocols TLSv1.2;")]
    {
        let Some((_nginx, origin)) = scene.nginx(identity, settings, &unused).await else { return };
        let attempt = scene.reaches_as_curl_does(&origin, "cpay").await;
        assert!(attempt["errorKind"].is_null(), "{settings}: {attempt}");
    }
    let old = "ssl_protocols TLSv1.2; ssl_ciphers ECDHE-ECDSA-AES128-SHA;";
    let Some((_nginx, origin)) = scene.nginx(&usual, old, &unused).await else { return };
    assert_failed(
        &scene.reaches_as_curl_does(&origin, "sbtcpay").await,
        "tls",
        "must offer TLS 1.3, or TLS 1.2 with ECDHE",
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn slow_shops_that_fill_a_hosts_streams_hold_up_no_other() {
    let (scene, slow) = (Scene::new().await, Receiver::behind(&Gate::closed()));
    let Some((_nginx, origin)) = scene.nginx(&scene.authority.issue("localhost"), "", &slow).await else { return };
    scene.occupy(&format!("{origin}/slow"), 160).await;
    slow.wait_for(160).await;
    scene.reaches_as_curl_does(&origin, "sbtcpay").await.assert_has(json!({"responseStatus": 200}));
    assert_eq!((slow.count(), slow.in_flight()), (160, 160));

    let Some((_node, port)) = scene.node(3).await else { return };
    let url = format!("https://localhost:{port}/");
    scene.reaches_as_curl_does(&url, "sbtcpay").await.assert_has(json!({"responseStatus": 200}));
    scene.occupy(&format!("{url}slow"), 12).await;
    eventually("each slow request to arrive once", async || {
        let attempt = attempt(&scene.server.api, json!({"url": url})).await;
        if attempt["responseBody"] == "12 waiting" { Ok(()) } else { Err(attempt) }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_headers_over_http_2_are_a_success() {
    let scene = Scene::new().await;
    let Some((_node, port)) = scene.node(100).await else { return };
    let attempt = scene.reaches_as_curl_does(&format!("https://localhost:{port}/padded"), "sbtcpay").await;
    attempt.assert_has(json!({"responseStatus": 200, "errorKind": null}));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_http_2_connection_that_goes_silent_costs_one_attempt() {
    let scene = Scene::new().await;
    let Some((_node, port)) = scene.node(100).await else { return };
    let forget = Arc::new(watch::Sender::new(()));
    let signal = forget.clone();
    let nat = Listener::start(move |mut client| {
        let mut forgotten = signal.subscribe();
        async move {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tokio::select! {
                _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
                _ = forgotten.changed() => std::future::pending().await,
            }
        }
    });
    let (api, url) = (&scene.server.api, format!("https://localhost:{}/", nat.address.port()));
    api.create_webhook(json!({"url": url, "timeoutMs": 3000, "retrySchedule": [0]})).await;
    api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
    forget.send_replace(());
    api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 2).await;
}

#[tokio::test]
async fn nginx_sees_each_webhooks_own_certificate_or_else_the_operators() {
    let (mut scene, clients, unused) = (Scene::new().await, Authority::generate(), Receiver::answering(200));
    let trusted = scene.site.write("clients.pem", clients.pem());
    let settings = format!(
        "ssl_protocols TLSv1.3; ssl_client_certificate {trusted}; ssl_verify_client on;
         location /who {{ return 200 $ssl_client_fingerprint; }}"
    );
    let Some((_nginx, origin)) = scene.nginx(&scene.authority.issue("localhost"), &settings, &unused).await else {
        return;
    };
    let seen = async |api: &Api, pem: Option<String>| {
        let certificate = pem.map(|pem| json!({"certificate": pem, "privateKey": pem}));
        let webhook =
            api.create_webhook(json!({"url": format!("{origin}/who"), "clientCertificate": certificate})).await;
        let outcome = api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
        (outcome["status"] == "succeeded").then(|| outcome.text("responseBody").to_owned())
    };
    let (api, [first, second]) = (&scene.server.api, ["a", "b"].map(|name| clients.issue(name).pem()));
    let (first_name, second_name) =
        (seen(api, Some(first.clone())).await.unwrap(), seen(api, Some(second)).await.unwrap());
    assert_ne!(first_name, second_name);
    assert_eq!((seen(api, None).await, seen(api, Some(Identity::self_signed("c").pem())).await), (None, None));

    scene.server.stop().await;
    let launch = || scene.site.payhook("serve").set("ca-file", "ca.pem");
    launch().set("client-certificate", &trusted).run().await.failed_with("--client-certificate");
    let server = launch().set("client-certificate", scene.site.write("operator.pem", first)).start().await;
    assert_eq!(seen(&server.api, None).await, Some(first_name));

    // Every merchant's receiver trusts the operator's, so it goes with no data that another than a live publish chose.
    let (api, merchant) = (&server.api, json!({"merchantId": "other"}));
    let webhook = api
        .create_webhook(merged(merchant.clone(), json!({"url": format!("{origin}/who"), "retrySchedule": []})))
        .await;
    let chosen = api.post(&format!("webhooks/{}/test?wait=true", webhook.id()), json!({"data": {"paid": true}})).await;
    assert_eq!(chosen.expect(200)["status"], "failed");
    for (livemode, status) in [(true, "succeeded"), (false, "failed")] {
        let event = api.publish(merged(merchant.clone(), json!({"livemode": livemode}))).await;
        api.wait_for_delivery(event.delivery_id(), status, 1).await;
    }
}

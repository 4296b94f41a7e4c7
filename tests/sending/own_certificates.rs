//! Certificates as people make them with `openssl`, and servers that ask for something unusual.

use super::curl_reaches;
use super::receivers::{assert_failed, attempt};
use crate::support::*;

const NEW_KEY: &str = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// Gives `NAME.crt` and then `NAME.key`, which the commands make.
fn openssl(site: &Site, name: &str, commands: &[&str]) -> Option<String> {
    for command in commands {
        let arguments = command.replace("NAME", name).replace("NEW_KEY", &format!("{NEW_KEY} -keyout {name}.key"));
        let made = std::process::Command::new(needs_program("openssl")?)
            .args(arguments.split(' '))
            .current_dir(site.path(""))
            .output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    }
    Some(["crt", "key"].map(|kind| std::fs::read_to_string(site.path(&format!("{name}.{kind}"))).unwrap()).concat())
}

/// Gives its origin.
async fn server(site: &Site, pem: &str, kind: &str) -> Option<(Helper, String)> {
    let (node, port) = (needs_program("node")?, unused_port());
    let script = repository_path("tests/sending/unusual_server.mjs").display().to_string();
    let arguments = [script, port.to_string(), site.write(&format!("{port}.pem"), pem), kind.to_owned()];
    Some((Helper::start(&node, arguments, port).await, format!("https://localhost:{port}/")))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_self_signed_certificate_is_trusted_where_it_is_listed_and_nowhere_else() {
    let site = Site::sqlite();
    let Some(pem) = openssl(&site, "shop", &["req -x509 NEW_KEY -out NAME.crt -subj /CN=localhost"]) else { return };
    let Some((_server, url)) = server(&site, &pem, "plain").await else { return };
    assert_ne!(curl_reaches(&url, &["--cacert", site.path("shop.crt").to_str().unwrap()]).await, Some(false));
    let mut process = site.serve().await;
    let api = &process.api;
    assert_eq!(attempt(api, json!({"url": url, "caCertificate": pem})).await["responseStatus"], 200);
    assert!(!json!(api.list("webhooks").await).to_string().contains("PRIVATE"));
    // Neither the open connection nor its session serves another merchant.
    assert_failed(&attempt(api, json!({"url": url})).await, "tls", "`caCertificate`");
    assert_failed(
        &attempt(api, json!({"url": url, "caCertificate": Authority::generate().pem()})).await,
        "tls",
        "certificate",
    );
    let by_address = json!({"url": url.replace("localhost", "127.0.0.1"), "caCertificate": pem});
    assert_failed(&attempt(api, by_address).await, "tls", "another host name");
    api.try_create_webhook(json!({"caCertificate": "-"})).await.expect_problem(422, "no PEM certificate");

    let authority = Authority::generate();
    let receiver = Receiver::over_tls(&authority.issue("localhost"), &["http/1.1"]);
    let fields = json!({"url": receiver.url_at("localhost"), "caCertificate": authority.pem()});
    assert_eq!(attempt(api, fields).await["responseStatus"], 200);
    process.stop().await;
    let process = site.payhook("serve --ca-file shop.crt").start().await;
    assert_eq!(attempt(&process.api, json!({"url": url})).await["responseStatus"], 200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn unusual_servers_and_client_certificates_work_or_are_named() {
    let site = Site::sqlite();
    let (process, pem) = (site.serve().await, Identity::self_signed("localhost").pem());
    let reach = async |kind: &str, client: Option<&str>| {
        let (_server, url) = server(&site, &pem, kind).await?;
        let client = client.map(|both| json!({"certificate": both, "privateKey": both}));
        Some(attempt(&process.api, json!({"url": url, "caCertificate": pem, "clientCertificate": client})).await)
    };
    let version_1 =
        ["req -new NEW_KEY -out NAME.csr -subj /CN=old", "x509 -req -in NAME.csr -signkey NAME.key -out NAME.crt"];
    let critical = ["req -x509 NEW_KEY -out NAME.crt -subj /CN=strict -addext certificatePolicies=critical,1.2.3"];
    for (name, commands) in [("old", &version_1[..]), ("strict", &critical)] {
        let Some(client) = openssl(&site, name, commands) else { return };
        let Some(seen) = reach("plain", Some(&client)).await else { return };
        assert_eq!(seen["responseBody"], name, "{seen}");
    }
    assert_failed(&reach("renegotiating", None).await.unwrap(), "tls", "renegotiation");
    reach("http1", None).await.unwrap().assert_has(json!({"responseStatus": 200, "responseBody": "1.1"}));
    assert_eq!(reach("japanese", None).await.unwrap()["responseBody"], "成功");
}

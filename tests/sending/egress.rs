//! The proxy, the source address, extra authorities and the published ranges.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::*;

/// A proxy that records each CONNECT's head and, whatever it asks for, tunnels to one loopback port.
fn tunnel_to(port: u16) -> (Listener, Arc<Mutex<Vec<String>>>) {
    let heads = Arc::new(Mutex::new(Vec::new()));
    let record = heads.clone();
    let proxy = Listener::start(move |client| {
        let heads = record.clone();
        async move {
            let (mut client, mut head) = (BufReader::new(client), String::new());
            while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await.unwrap() > 0 {}
            heads.lock().unwrap().push(head);
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            tokio::io::copy_bidirectional(&mut client, &mut server).await.ok();
        }
    });
    (proxy, heads)
}

async fn first_attempt(api: &Api, url: &str) -> Value {
    api.create_webhook(json!({"merchantId": url, "url": url})).await;
    let event = api.publish(json!({"merchantId": url})).await;
    eventually("an attempt", async || api.attempts(event.delivery_id()).await.pop()).await
}

#[apply(on_both_databases)]
async fn https_goes_through_the_proxy_and_is_verified_against_the_extra_authority(mut site: Site) {
    let authority = Authority::generate();
    let receiver = Receiver::over_tls(&authority.issue("shop.test"), &[]);
    let (proxy, heads) = tunnel_to(receiver.port());
    let bundle = site.write("ca.pem", Authority::generate().pem() + &authority.pem());
    site.set("ca-file", bundle).set("proxy", format!("http://egress:hunter2@{}", proxy.address));
    site.set_hosts(&[("127.0.0.1", "shop.test"), ("127.0.0.1", "impostor.test")]);
    let cluster = site.cluster().await;

    assert_eq!(first_attempt(&cluster.api, &receiver.url_at("shop.test")).await["responseStatus"], 200);
    let head = heads.lock().unwrap()[0].clone();
    assert!(head.starts_with(&format!("CONNECT shop.test:{} ", receiver.port())), "{head}");
    assert!(head.contains("Basic ZWdyZXNzOmh1bnRlcjI="), "{head}");
    assert_eq!(receiver.requests()[0].header("proxy-authorization"), None);
    assert_eq!(first_attempt(&cluster.api, &receiver.url_at("impostor.test")).await["errorKind"], "tls");
    assert!(cluster.dispatchers.iter().all(|process| !(process.stdout() + &process.stderr()).contains("hunter2")));
}

#[tokio::test]
async fn http_goes_through_the_proxy_which_may_itself_be_private() {
    let (site, proxy, direct) = (Site::sqlite(), Receiver::answering(200), Receiver::answering(200));
    let server = site.payhook("api").start().await;
    let address = format!("http://egress:hunter2@localhost:{}", proxy.port());
    let flags = format!("dispatcher --allow-http --allow-networks 127.0.0.9/32 --proxy {address}");
    let _dispatcher = site.payhook(&flags).without_dev().start().await;

    assert_eq!(first_attempt(&server.api, &direct.url_at("127.0.0.9")).await["responseStatus"], 200);
    assert_eq!(proxy.requests()[0].uri.to_string(), direct.url_at("127.0.0.9"));
    assert_eq!(proxy.requests()[0].header("proxy-authorization"), Some("Basic ZWdyZXNzOmh1bnRlcjI="));
    // The guard still holds for where a webhook points.
    for host in ["127.0.0.1", "localhost"] {
        assert_eq!(first_attempt(&server.api, &direct.url_at(host)).await["errorKind"], "blocked", "{host}");
    }
    assert_eq!((proxy.count(), direct.count()), (1, 0));
}

#[tokio::test]
async fn a_proxy_in_the_environment_is_ignored() {
    let (site, proxy, direct) = (Site::sqlite(), Receiver::answering(200), Receiver::answering(200));
    let origin = format!("http://127.0.0.1:{}", proxy.port());
    let launch = site.payhook("serve").env("NO_PROXY", "").env("no_proxy", "");
    let variables = ["http_proxy", "HTTP_PROXY", "ALL_PROXY"].into_iter();
    let server = variables.fold(launch, |launch, name| launch.env(name, &origin)).start().await;
    first_attempt(&server.api, &direct.url()).await;
    assert_eq!((proxy.count(), direct.count()), (0, 1));
}

#[cfg(target_os = "linux")] // Elsewhere only 127.0.0.1 is set up on loopback.
#[tokio::test]
async fn requests_leave_from_the_source_address() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    let server = site.payhook("serve --source-address 127.0.0.7").start().await;
    first_attempt(&server.api, &receiver.url()).await;
    assert_eq!(receiver.requests()[0].peer.ip().to_string(), "127.0.0.7");
}

#[tokio::test]
async fn a_merchant_can_read_the_operators_source_ranges() {
    let site = Site::sqlite();
    for (flags, ranges) in
        [("", json!([])), ("--egress-ranges 203.0.113.0/28,2001:db8::/48", json!(["203.0.113.0/28", "2001:db8::/48"]))]
    {
        let server = site.payhook(&format!("api {flags}")).start().await;
        let merchant = server.api.as_role("manage", Some(MERCHANT)).await;
        assert_eq!(merchant.get("egress").await.expect(200), json!({"ranges": ranges}));
    }
}

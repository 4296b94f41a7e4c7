//! Answers that are not quite HTTP, and receivers with wishes of their own.

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use tokio::io::AsyncWriteExt;

use super::curl_reaches;
use super::receivers::{assert_failed, attempt, read_request};
use crate::support::*;

fn saying(answer: String) -> Listener {
    Listener::start(move |mut stream| {
        let answer = answer.clone();
        async move {
            read_request(&mut stream).await;
            stream.write_all(answer.as_bytes()).await.ok();
        }
    })
}

fn many_headers(count: usize) -> String {
    format!("HTTP/1.1 200 OK\r\n{}\r\n", "Set-Cookie: a=b\r\n".repeat(count))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_untidy_200_that_curl_takes_is_a_success() {
    let site = Site::sqlite();
    let server = site.serve().await;
    for answer in [
        "HTTP/1.1 200 OK\r\nX-Folded: a\r\n b\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-Spaced : a\r\n\r\n",
        "HTTP/1.1 200 OK\r\nBad Name: a\r\nX-Grüße: b\r\n: c\r\n\r\n",
        "HTTP/1.1 200\nContent-Length: 0\n\n",
        "HTTP/1.0 200 Всё хорошо\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok, and more than was announced",
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        &many_headers(900),
    ] {
        let receiver = saying(answer.to_owned());
        assert_ne!(curl_reaches(&receiver.url(), &[]).await, Some(false), "{answer}");
        let attempt = attempt(&server.api, json!({"url": receiver.url()})).await;
        assert!(attempt["errorKind"].is_null(), "{answer}: {attempt}");
    }
    let receiver = saying(many_headers(1100));
    assert_failed(&attempt(&server.api, json!({"url": receiver.url()})).await, "connect", "1,000 headers");
}

#[apply(on_both_databases)]
async fn a_receiver_is_asked_not_to_compress_and_gets_the_user_agent_that_it_needs(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    attempt(&server.api, json!({"url": receiver.url(), "headers": {"User-Agent": "Shop/1.0"}})).await;
    let request = &receiver.requests()[0];
    assert_eq!(Vec::from_iter(request.headers.get_all("user-agent")), ["Shop/1.0"]);
    assert_eq!(request.header("accept-encoding"), Some("identity"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_kernel_gives_a_receiver_that_reads_nothing_the_whole_timeout() {
    let (site, receiver) = (Site::sqlite(), Receiver::behind(&Gate::closed()));
    let server = site.serve().await;
    server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000})).await;
    server.api.publish(json!({})).await;
    let sender = receiver.wait_for(1).await[0].peer;

    // The limit goes by real time, so it is read from payhook's own socket. The HTTP client's default is 30 s.
    let process = pidfd_open(Pid::from_raw(server.pid() as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten();
    let mut sockets = descriptors.filter_map(|entry| {
        let number = entry.file_name().to_str()?.parse().ok()?;
        pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok().map(std::net::TcpStream::from)
    });
    let socket = sockets.find(|socket| socket.local_addr().is_ok_and(|address| address == sender)).unwrap();
    assert!(rustix::net::sockopt::tcp_user_timeout(&socket).unwrap() >= 60_000);
}

#[apply(on_both_databases)]
async fn a_callback_url_that_hangs_holds_up_nothing_else_of_its_webhook(site: Site) {
    let (server, own, other) = (site.serve().await, Receiver::answering(200), Receiver::answering(200));
    let hanging = Receiver::behind(&Gate::closed());
    let webhook =
        server.api.create_webhook(json!({"url": own.url(), "provider": "qbitpay", "timeoutMs": 60_000})).await;
    server.api.publish_all(vec![json!({"callbackUrl": hanging.url()}); 300]).await;
    hanging.wait_for(4).await;
    server.api.publish_all([json!({}), json!({"callbackUrl": other.url()})]).await;
    tokio::join!(own.wait_for(1), other.wait_for(1));
    assert_eq!((hanging.count(), hanging.in_flight()), (4, 4));
    server.api.get(&format!("webhooks/{}", webhook.id())).await.expect(200).assert_has(json!({"failingSince": null}));
}

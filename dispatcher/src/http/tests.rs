//! The guard with a stub resolver. Only 127.0.0.1 is allowed, so the rest of loopback stands in for what is private.

use std::io::{Read, Write};
use std::net::TcpListener;

use bytes::Bytes;
use payhook_shared::guard::Guard;

use super::*;

#[tokio::test]
async fn a_name_is_checked_by_the_answer_that_is_dialled_not_an_earlier_one() {
    let allowed = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = allowed.local_addr().unwrap().port();
    let private = TcpListener::bind(("127.0.0.2", port)).unwrap();
    private.set_nonblocking(true).unwrap();
    std::thread::spawn(move || {
        for mut stream in allowed.incoming().flatten().take(2) {
            assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
            stream.write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").unwrap();
        }
    });
    let hosts = tempfile::NamedTempFile::new().unwrap();
    let client = Client::new(Egress {
        guard: Guard { allow_http: true, allow_loopback: false, allow_networks: vec!["127.0.0.1/32".parse().unwrap()] },
        proxy: None,
        source_address: None,
        ca_file: None,
        client_certificate: None,
        hosts_file: Some(hosts.path().to_owned()),
        max_response_bytes: 64,
    })
    .unwrap();

    for (answer, expected) in [
        ("127.0.0.1 shop.test", Ok(204)),
        ("127.0.0.2 shop.test", Err(ErrorKind::Blocked)),
        ("::ffff:127.0.0.2 shop.test", Err(ErrorKind::Blocked)),
        ("127.0.0.2 shop.test\n127.0.0.1 shop.test", Ok(204)),
        ("", Err(ErrorKind::Dns)),
    ] {
        std::fs::write(hosts.path(), answer).unwrap();
        let endpoint = Endpoint::parse(&format!("http://shop.test:{port}/")).unwrap().into();
        let request = Request {
            method: http::Method::POST,
            endpoint,
            merchant_id: "acme".into(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            identity: None,
            speaks_for_operator: false,
            trust: None,
            answer_bytes: None,
            timeout: Duration::from_secs(60),
        };
        let outcome = client.send(request).await.0.map(|response| response.status).map_err(|error| match error {
            SendError::Failed(failure) => failure.kind,
            other => panic!("{other:?}"),
        });
        assert_eq!(outcome, expected, "{answer}");
    }
    assert!(private.accept().is_err(), "the private address was dialled");
}

//! A loopback receiver that notes when each numbered event arrives, and costs as little as it can.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio_rustls::TlsAcceptor;

use crate::support::Listener;

/// Comes before an event's number, and is the same in JSON and in a form.
pub const MARK: &str = "serial_";

pub struct Arrivals {
    pub times: Vec<OnceLock<Instant>>,
    pub distinct: AtomicUsize,
    pub duplicates: AtomicUsize,
}

pub struct Receiver {
    pub listener: Listener,
    pub arrivals: Arc<Arrivals>,
}

impl Receiver {
    pub fn start(events: usize, delay: Duration, tls: Option<TlsAcceptor>) -> Receiver {
        let arrivals =
            Arc::new(Arrivals { times: vec![OnceLock::new(); events], distinct: 0.into(), duplicates: 0.into() });
        let noted = arrivals.clone();
        let listener = Listener::start(move |stream| {
            let (arrivals, tls) = (noted.clone(), tls.clone());
            let serve = async move {
                stream.set_nodelay(true)?;
                match tls {
                    Some(tls) => answer(tls.accept(stream).await?, &arrivals, delay).await,
                    None => answer(stream, &arrivals, delay).await,
                }
            };
            async { drop(serve.await) }
        });
        Receiver { listener, arrivals }
    }

    /// Panics if arrivals stop short of `count`.
    pub async fn wait_for(&self, count: usize) {
        let (mut seen, mut progress) = (0, Instant::now());
        while seen < count {
            assert!(progress.elapsed() < Duration::from_secs(30), "only {seen} of {count} events arrived");
            tokio::time::sleep(Duration::from_millis(20)).await;
            let now = self.arrivals.distinct.load(Relaxed);
            if now > seen {
                (seen, progress) = (now, Instant::now());
            }
        }
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, arrivals: &Arrivals, delay: Duration) -> io::Result<()> {
    let (mut stream, mut body) = (BufReader::new(stream), Vec::new());
    loop {
        read_message(&mut stream, &mut body).await?;
        if let Some(time) = number_in(&body).and_then(|number| arrivals.times.get(number)) {
            if time.set(Instant::now()).is_ok() { &arrivals.distinct } else { &arrivals.duplicates }
                .fetch_add(1, Relaxed);
        }
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nsuccess").await?;
        stream.flush().await?;
    }
}

fn number_in(body: &[u8]) -> Option<usize> {
    let start = body.windows(MARK.len()).position(|window| window == MARK.as_bytes())? + MARK.len();
    Some(
        body[start..]
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .fold(0, |number, digit| number * 10 + usize::from(digit - b'0')),
    )
}

/// Reads an HTTP/1.1 request or response that has a Content-Length, and gives its head.
pub async fn read_message(stream: &mut (impl AsyncBufRead + Unpin), body: &mut Vec<u8>) -> io::Result<String> {
    let mut head = String::with_capacity(512);
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let length = head
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.eq_ignore_ascii_case("content-length"));
    body.resize(length.map_or(0, |(_, length)| length.trim().parse().unwrap()), 0);
    stream.read_exact(body).await?;
    Ok(head)
}

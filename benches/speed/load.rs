//! Publishers of numbered events, and the figures that their run gives.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::receiver::{MARK, Receiver, read_message};
use crate::rig::Figures;
use crate::support::ADMIN_KEY;

#[derive(Clone, Copy)]
pub struct Load {
    pub events: usize,
    /// The number of the first.
    pub first: usize,
    pub merchant_prefix: &'static str,
    pub merchants: usize,
    pub data_bytes: usize,
    /// Events to a request.
    pub batch: usize,
    pub connections: usize,
    /// Events a second, or flat out.
    pub rate: Option<u32>,
    pub event_type: &'static str,
    /// JSON members, each followed by a comma. A `#` stands for a name of the event's own, in no order.
    pub more_fields: &'static str,
    pub through_svix: bool,
}

pub const BURST: Load = Load {
    events: 100_000,
    first: 0,
    merchant_prefix: "m",
    merchants: 100,
    data_bytes: 1024,
    batch: 1,
    connections: 64,
    rate: None,
    event_type: "payment.succeeded",
    more_fields: "",
    through_svix: false,
};

pub const PLATFORM: Load = Load { more_fields: r##""id":"evt_#","##, ..BURST };

pub const STEADY: Load = Load { events: 3000, rate: Some(300), ..BURST };

/// Fills a database quickly.
pub const SEED: Load = Load { data_bytes: 200, batch: 500, connections: 2, ..BURST };

pub struct Timing {
    pub per_second: f64,
    pub p50_ms: f64,
    p99_ms: f64,
    duplicates: f64,
}

impl Timing {
    pub fn latency(&self) -> Figures {
        vec![("p50 ms", self.p50_ms), ("p99 ms", self.p99_ms), ("duplicates", self.duplicates)]
    }
}

impl Load {
    fn request(&self, offset: usize) -> String {
        let Load { merchant_prefix, event_type, more_fields, .. } = self;
        let note = "x".repeat(self.data_bytes - 80);
        let events = (offset..self.events.min(offset + self.batch)).map(|offset| {
            let (number, merchant) = (self.first + offset, offset % self.merchants);
            let data = format!(
                r#"{{"id":"{MARK}{number}","amount":0.01,"currency":"BTC","status":"succeeded","note":"{note}"}}"#
            );
            let more_fields =
                more_fields.replace('#', &format!("{:016x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
            if self.through_svix {
                return format!(r#"{{"eventType":"{event_type}",{more_fields}"payload":{data}}}"#);
            }
            format!(
                r#"{{"merchantId":"{merchant_prefix}{merchant}","type":"{event_type}",{more_fields}"data":{data}}}"#
            )
        });
        let events = events.collect::<Vec<_>>().join(",");
        let (path, body) = match self.batch {
            _ if self.through_svix => (format!("app/{merchant_prefix}{}/msg", offset % self.merchants), events),
            1 => ("events".to_owned(), events),
            _ => ("events/batch".to_owned(), format!(r#"{{"events":[{events}]}}"#)),
        };
        let headers = format!("Host: localhost\r\nAuthorization: Bearer {ADMIN_KEY}\r\nContent-Length: {}", body.len());
        format!("POST /api/v1/{path} HTTP/1.1\r\n{headers}\r\n\r\n{body}")
    }

    /// Gives when each request was due, by the offset of its first event. With a rate, a stall shows as latency.
    pub async fn publish(self, address: &str) -> Vec<(usize, Instant)> {
        let (next, start) = (Arc::new(AtomicUsize::new(0)), Instant::now() + Duration::from_millis(50));
        let publishers: Vec<_> = (0..self.connections)
            .map(|_| tokio::spawn(self.publish_on(address.to_owned(), next.clone(), start)))
            .collect();
        futures_util::future::try_join_all(publishers).await.unwrap().concat()
    }

    async fn publish_on(self, address: String, next: Arc<AtomicUsize>, start: Instant) -> Vec<(usize, Instant)> {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut stream, mut answer, mut sent) = (BufReader::new(stream), Vec::new(), Vec::new());
        loop {
            let offset = next.fetch_add(self.batch, Relaxed);
            if offset >= self.events {
                return sent;
            }
            let due = self.rate.map(|rate| start + Duration::from_secs(offset as u64) / rate);
            if let Some(due) = due {
                // Tokio's timer would add a millisecond of its own to every figure.
                tokio::task::spawn_blocking(move || std::thread::sleep(due.saturating_duration_since(Instant::now())))
                    .await
                    .unwrap();
            }
            sent.push((offset, due.unwrap_or_else(Instant::now)));
            stream.write_all(self.request(offset).as_bytes()).await.unwrap();
            let head = read_message(&mut stream, &mut answer).await.unwrap();
            assert!(head.starts_with("HTTP/1.1 2"), "{head}{}", String::from_utf8_lossy(&answer));
        }
    }

    /// From the first publish to the last arrival. The receiver must already have all events before `first`.
    pub async fn deliver(self, address: &str, receiver: &Receiver) -> Timing {
        let sent = self.publish(address).await;
        receiver.wait_for(self.first + self.events).await;
        let arrivals = &receiver.arrivals.times[self.first..self.first + self.events];
        let arrived = |offset: usize| *arrivals[offset].get().unwrap();
        let mut waits: Vec<Duration> = sent.iter().map(|(offset, due)| arrived(*offset) - *due).collect();
        waits.sort();
        let millis = |percent: usize| waits[waits.len() * percent / 100].as_secs_f64() * 1000.0;
        let took = (0..self.events).map(arrived).max().unwrap() - sent.iter().map(|(_, due)| *due).min().unwrap();
        let duplicates = receiver.arrivals.duplicates.load(Relaxed) as f64;
        Timing {
            per_second: self.events as f64 / took.as_secs_f64(),
            p50_ms: millis(50),
            p99_ms: millis(99),
            duplicates,
        }
    }
}

//! One connection to a receiver. Over HTTP/1.1 it has no task of its own: the attempt that uses it also drives it,
//! which spares every request four hand-overs between tasks.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Waker};

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderValue, Method};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::rt::{Read, Write};
use hyper_util::rt::TokioExecutor;

use super::Request;

pub trait Stream: Read + Write + Send + Unpin {}
impl<T: Read + Write + Send + Unpin> Stream for T {}

/// Who is at the other end.
pub enum Peer {
    Receiver,
    /// It is told the whole URL, with these credentials.
    Proxy(Option<HeaderValue>),
}

pub enum Connection {
    Http1(Box<Http1>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

pub struct Http1 {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Driver,
    peer: Peer,
}

/// Empty once the connection has ended. The request under way, if any, is told why.
struct Driver(Option<http1::Connection<Box<dyn Stream>, Full<Bytes>>>);

impl Driver {
    fn advance(&mut self, context: &mut Context<'_>) {
        self.0.take_if(|connection| Pin::new(connection).poll(context).is_ready());
    }

    async fn beside<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            self.advance(context);
            work.as_mut().poll(context)
        })
        .await
    }
}

impl Connection {
    pub async fn http1(stream: Box<dyn Stream>, peer: Peer) -> hyper::Result<Connection> {
        // Without `writev` hyper would copy each body, and call itself ready before that had left.
        let (sender, driver) = http1::Builder::new().title_case_headers(true).writev(true).handshake(stream).await?;
        Ok(Connection::Http1(Box::new(Http1 { sender, driver: Driver(Some(driver)), peer })))
    }

    pub async fn http2(stream: Box<dyn Stream>) -> hyper::Result<Connection> {
        let (sender, driver) = http2::handshake(TokioExecutor::new(), stream).await?;
        tokio::spawn(driver);
        Ok(Connection::Http2(sender))
    }

    /// Another handle, if the connection carries many requests at once.
    pub fn share(&self) -> Option<Connection> {
        match self {
            Connection::Http1(_) => None,
            Connection::Http2(sender) => Some(Connection::Http2(sender.clone())),
        }
    }

    pub async fn send(&mut self, request: &Request) -> hyper::Result<http::Response<Incoming>> {
        let (mut message, endpoint) = (http::Request::new(Full::new(request.body.clone())), &request.endpoint);
        (*message.method_mut(), *message.headers_mut()) = (Method::POST, request.headers.clone());
        match self {
            Connection::Http1(connection) => {
                message.headers_mut().insert(HOST, endpoint.host.clone());
                *message.uri_mut() = match &connection.peer {
                    Peer::Receiver => endpoint.path.clone(),
                    Peer::Proxy(credentials) => {
                        message.headers_mut().extend(credentials.clone().map(|value| (PROXY_AUTHORIZATION, value)));
                        endpoint.absolute.clone()
                    }
                };
                connection.driver.beside(connection.sender.send_request(message)).await
            }
            Connection::Http2(sender) => {
                *message.uri_mut() = endpoint.absolute.clone();
                sender.send_request(message).await
            }
        }
    }

    /// Reading an answer's body makes no progress outside of this.
    pub async fn drive<T>(&mut self, work: impl Future<Output = T>) -> T {
        match self {
            Connection::Http1(connection) => connection.driver.beside(work).await,
            Connection::Http2(_) => work.await,
        }
    }

    /// Waits until the last request has left in full, or never will.
    pub async fn finish_sending(&mut self) {
        if let Connection::Http1(connection) = self {
            // An error only says that the connection has ended.
            let _ = connection.driver.beside(connection.sender.ready()).await;
        }
    }

    /// Whether it can take a request now, as far as is known without waiting.
    pub fn is_ready(&mut self) -> bool {
        match self {
            Connection::Http1(connection) => {
                connection.driver.advance(&mut Context::from_waker(Waker::noop()));
                connection.sender.is_ready()
            }
            Connection::Http2(sender) => sender.is_ready(),
        }
    }
}

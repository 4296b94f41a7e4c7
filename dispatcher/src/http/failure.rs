//! Turns a client error into a kind and a sentence that a merchant can act on.

use std::error::Error;
use std::io;

use payhook_shared::delivery::ErrorKind;
use rustls::CertificateError;

use super::resolver::LookupError;

#[derive(Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    pub message: String,
}

#[derive(Debug)]
pub enum SendError {
    Failed(Failure),
    /// This process's trouble, not the receiver's.
    OutOfFiles,
}

impl From<Failure> for SendError {
    fn from(failure: Failure) -> SendError {
        SendError::Failed(failure)
    }
}

impl From<&LookupError> for SendError {
    fn from(error: &LookupError) -> SendError {
        let kind = match error {
            LookupError::NotFound { .. } => ErrorKind::Dns,
            LookupError::Refused(_) => ErrorKind::Blocked,
            LookupError::OutOfFiles => return SendError::OutOfFiles,
        };
        Failure { kind, message: error.to_string() }.into()
    }
}

type Cause = dyn Error + 'static;

/// Outermost first. `io::Error::source` skips the error that it wraps, so that one is asked for apart.
fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&cause| match cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(inner) => Some(inner as &Cause),
        None => cause.source(),
    })
}

fn all<T: Error + 'static>(error: &Cause) -> impl Iterator<Item = &T> {
    causes(error).filter_map(|cause| cause.downcast_ref::<T>())
}

fn root_cause(error: &Cause) -> String {
    causes(error).last().unwrap_or(error).to_string().replace(char::is_control, " ")
}

pub fn is_out_of_files(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    cfg!(unix) && matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
}

/// The connection ended before any answer came.
pub fn is_closed_connection(error: &hyper::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    all::<hyper::Error>(error).any(|cause| cause.is_incomplete_message() || cause.is_canceled() || cause.is_closed())
        || all::<io::Error>(error)
            .any(|cause| matches!(cause.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof))
}

/// An HTTP/2 server says that it did not look at the request.
pub fn is_turned_away(error: &hyper::Error) -> bool {
    all::<h2::Error>(error).filter(|cause| cause.is_remote()).any(|cause| match cause.reason() {
        Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
        reason => reason == Some(h2::Reason::REFUSED_STREAM),
    })
}

pub fn of_dialling(error: &Cause) -> SendError {
    if let Some(lookup) = all::<LookupError>(error).next() {
        return lookup.into();
    }
    if all::<io::Error>(error).any(is_out_of_files) {
        return SendError::OutOfFiles;
    }
    let message = if all::<io::Error>(error).any(|cause| cause.kind() == io::ErrorKind::ConnectionRefused) {
        "the connection was refused; check that the server is running and that the port is right".to_owned()
    } else {
        format!("could not connect: {}", root_cause(error))
    };
    of_tls(error).unwrap_or(Failure { kind: ErrorKind::Connect, message }).into()
}

pub fn of_exchange(error: &hyper::Error) -> Failure {
    let message = if is_closed_connection(error) || is_turned_away(error) {
        "the server closed the connection before it had answered".to_owned()
    } else {
        format!("the answer was not valid HTTP: {}", root_cause(error))
    };
    // In TLS 1.3 a server's refusal of the client comes after the handshake.
    of_tls(error).unwrap_or(Failure { kind: ErrorKind::Connect, message })
}

fn of_tls(error: &Cause) -> Option<Failure> {
    all::<rustls::Error>(error).next().map(|cause| Failure { kind: ErrorKind::Tls, message: describe_tls(cause) })
}

fn describe_tls(error: &rustls::Error) -> String {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
    let advice = match error {
        rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => {
            "the server's certificate has expired; renew it"
        }
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "the server's certificate is for another host name; get one for the name in the URL"
        }
        rustls::Error::InvalidCertificate(UnknownIssuer) => {
            "the server's certificate is not from a trusted authority: it is self-signed, or its chain is incomplete"
        }
        rustls::Error::InvalidCertificate(Other(cause)) => {
            return format!("the server's certificate is not trusted; it may be self-signed ({cause})");
        }
        rustls::Error::InvalidMessage(_) => "the server did not speak TLS; check that the port serves HTTPS",
        other => return format!("the TLS handshake failed: {other}"),
    };
    advice.to_owned()
}

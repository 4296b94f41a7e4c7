//! Turns a client error into a kind and a sentence that a merchant can act on.

use std::error::Error;
use std::io;

use payhook_shared::delivery::ErrorKind;
use rustls::{AlertDescription, CertificateError};

use super::resolver::{LookupError, is_out_of_files};

#[derive(Debug, Clone)]
pub struct Failure {
    pub kind: ErrorKind,
    pub message: String,
}

#[derive(Debug)]
pub enum SendError {
    Failed(Failure),
    OutOfFiles,
    /// Other trouble of this process or its operator, and not the receiver's.
    Own(String),
}

impl SendError {
    pub fn connect(message: String) -> SendError {
        Failure { kind: ErrorKind::Connect, message }.into()
    }
}

impl SendError {
    /// Says in which step of an attempt it came.
    pub fn within(self, step: &str) -> SendError {
        match self {
            SendError::Failed(Failure { kind, message }) => {
                Failure { kind, message: format!("{step}: {message}") }.into()
            }
            own => own,
        }
    }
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
pub fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&cause| match cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(inner) => Some(inner as &Cause),
        None => cause.source(),
    })
}

fn all<T: Error + 'static>(error: &Cause) -> impl Iterator<Item = &T> {
    causes(error).filter_map(|cause| cause.downcast_ref::<T>())
}

pub fn root_cause(error: &Cause) -> String {
    causes(error).last().unwrap_or(error).to_string().replace(char::is_control, " ")
}

/// The connection ended before any answer came.
pub fn is_closed_connection(error: &Cause) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    all::<hyper::Error>(error).any(|cause| cause.is_incomplete_message() || cause.is_canceled() || cause.is_closed())
        || all::<io::Error>(error)
            .any(|cause| matches!(cause.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof))
}

/// An HTTP/2 server says that it did not look at the request.
pub fn is_turned_away(error: &Cause) -> bool {
    let is_farewell = |cause: &h2::Error| cause.is_go_away() && cause.reason() == Some(h2::Reason::NO_ERROR);
    is_refused_stream(error) || all::<h2::Error>(error).any(|cause| cause.is_remote() && is_farewell(cause))
}

pub fn is_refused_stream(error: &Cause) -> bool {
    all::<h2::Error>(error).any(|cause| cause.is_remote() && cause.reason() == Some(h2::Reason::REFUSED_STREAM))
}

pub fn wants_http1(error: &Cause) -> bool {
    all::<h2::Error>(error).any(|cause| cause.is_remote() && cause.reason() == Some(h2::Reason::HTTP_1_1_REQUIRED))
}

pub fn lacks_files(error: &Cause) -> bool {
    all::<io::Error>(error).any(is_out_of_files)
        || all::<LookupError>(error).any(|cause| matches!(cause, LookupError::OutOfFiles))
}

pub fn of_dialling(error: &Cause) -> SendError {
    if let Some(lookup) = all::<LookupError>(error).next() {
        return lookup.into();
    }
    let message = if all::<io::Error>(error).any(|cause| cause.kind() == io::ErrorKind::ConnectionRefused) {
        "the connection was refused; check that the server is running and that the port is right".to_owned()
    } else {
        format!("could not connect: {}", root_cause(error))
    };
    of_tls(error).unwrap_or(Failure { kind: ErrorKind::Connect, message }).into()
}

pub fn of_exchange(error: &Cause) -> Failure {
    let message = if is_closed_connection(error) || is_turned_away(error) {
        "the server closed the connection before it had answered".to_owned()
    } else if all::<hyper::Error>(error).any(hyper::Error::is_parse_too_large) {
        "the answer was not valid HTTP: it has more than 1,000 headers, or more than 256 KiB of them".to_owned()
    } else {
        format!("the answer was not valid HTTP: {}", root_cause(error))
    };
    let is_late_refusal = |cause: &rustls::Error| {
        use AlertDescription::{HandshakeFailure, NoRenegotiation};
        matches!(cause, rustls::Error::AlertReceived(HandshakeFailure | NoRenegotiation))
    };
    if all::<rustls::Error>(error).any(is_late_refusal) {
        let message = "the server broke off after the TLS handshake: it wants a client certificate that the webhook lacks, or \
            asks for it by renegotiation, which is not supported; have it ask in the first handshake, for the whole host";
        return Failure { kind: ErrorKind::Tls, message: message.to_owned() };
    }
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
            "the server's certificate is not from a trusted authority: it is self-signed, or its chain is incomplete; a webhook's `caCertificate` can trust it"
        }
        rustls::Error::InvalidCertificate(Other(cause)) => {
            return format!(
                "the server's certificate is not trusted; it may be self-signed, and then belongs in `caCertificate` ({cause})"
            );
        }
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "the server wants a client certificate; give the webhook a `clientCertificate`"
        }
        rustls::Error::AlertReceived(
            AlertDescription::BadCertificate
            | AlertDescription::UnknownCA
            | AlertDescription::CertificateExpired
            | AlertDescription::CertificateRevoked
            | AlertDescription::CertificateUnknown,
        ) => "the server refused the client certificate: it is missing, has expired, or is from another authority",
        rustls::Error::InvalidMessage(_) => "the server did not speak TLS; check that the port serves HTTPS",
        rustls::Error::PeerIncompatible(_)
        | rustls::Error::AlertReceived(
            AlertDescription::HandshakeFailure
            | AlertDescription::ProtocolVersion
            | AlertDescription::InsufficientSecurity,
        ) => {
            "the TLS handshake failed; the server must offer TLS 1.3, or TLS 1.2 with ECDHE and AES-GCM or ChaCha20 \
             and a certificate other than P-521, and ask for no client certificate that the webhook lacks"
        }
        other => return format!("the TLS handshake failed: {other}"),
    };
    advice.to_owned()
}

//! A request's body that tells when a connection takes it, and when the last of it has left.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;

use super::progress::Progress;

/// A socket's buffer takes a body of this size at once.
const SMALL_BYTES: usize = 16 << 10;

/// Ends once no connection holds the body any more.
pub type Unsent = oneshot::Receiver<()>;

struct Tracked {
    bytes: Bytes,
    _held: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// `None` for a body that is too small to be held up.
pub fn track(body: &mut Bytes) -> Option<Unsent> {
    (body.len() > SMALL_BYTES).then(|| {
        let (held, unsent) = oneshot::channel();
        *body = Bytes::from_owner(Tracked { bytes: std::mem::take(body), _held: held });
        unsent
    })
}

pub struct Upload {
    pub bytes: Option<Bytes>,
    pub progress: Arc<Progress>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(self.bytes.take().map(|bytes| match self.progress.is_taken.set(true) {
            // It is being sent on another connection, and must not arrive twice.
            true => Err(io::Error::other("the request was withdrawn")),
            false => Ok(Frame::data(bytes)),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes.as_ref().map_or(0, |bytes| bytes.len() as u64))
    }
}

//! One HTTP request on a connection of its own.

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Request, Response,
    body::Incoming,
    client::conn::http1,
    header::{CONNECTION, HOST, HeaderValue},
};
use hyper_util::rt::TokioIo;
use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// Far more than the head of any true response to our requests.
const MAX_HEAD_LEN: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum HttpError {
    #[error(transparent)]
    Connect(#[from] io::Error),
    #[error(transparent)]
    Exchange(#[from] hyper::Error),
}

/// Sends `request` to `authority`, which is a host and a port.
pub(crate) async fn request(
    authority: &str,
    mut request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>, HttpError> {
    let host = HeaderValue::from_str(authority).map_err(io::Error::other)?;
    request.headers_mut().insert(HOST, host);
    request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    let stream =
        TokioIo::new(WriteFirst { stream: TcpStream::connect(authority).await?, written: false });
    // APRS-IS servers have simple HTTP parsers of their own, which may need header names in title case.
    let (mut sender, connection) = http1::Builder::new()
        .title_case_headers(true)
        .max_buf_size(MAX_HEAD_LEN)
        .handshake(stream)
        .await?;
    let response = sender.send_request(request);
    // The task ends once the response has been read or dropped.
    tokio::spawn(connection);
    Ok(response.await?)
}

/// A connection that yields nothing until the request is on its way. A busy server may answer or
/// hang up without waiting for it, which hyper would take for a breach of the protocol.
struct WriteFirst {
    stream: TcpStream,
    written: bool,
}

impl AsyncRead for WriteFirst {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.written {
            Pin::new(&mut self.stream).poll_read(context, buffer)
        } else {
            Poll::Pending
        }
    }
}

impl AsyncWrite for WriteFirst {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        if !std::mem::replace(&mut self.written, true) {
            // `poll_read` has returned `Pending` without keeping a waker. The same task reads, so wake it.
            context.waker().wake_by_ref();
        }
        Poll::Ready(result)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

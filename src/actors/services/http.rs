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
use std::io;
use tokio::net::TcpStream;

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
    let stream = TokioIo::new(TcpStream::connect(authority).await?);
    // APRS-IS servers have small parsers of their own, which may mind the case of a name.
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

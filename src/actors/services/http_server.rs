//! Serving HTTP within limits, so that no client can take all the memory or all the places.

use axum::Router;
use futures::{StreamExt, stream::FuturesUnordered};
use hyper::{
    Request,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use std::{net::SocketAddr, time::Duration};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_io_timeout::TimeoutWriter;
use tracing::warn;

/// More than the browsers and scrapers of any station. Further clients wait to be accepted.
const MAX_CLIENTS: usize = 64;
/// Far more than the head of a true request.
const MAX_HEAD_LEN: usize = 16 * 1024;
/// A client that takes longer over the head of a request is dropped. Prometheus itself waits twice as long.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// A client that sends nothing of a body, or reads nothing of a response, for this long is dropped.
pub(crate) const STALL: Duration = Duration::from_secs(30);
/// A client that has been answered, and has sent nothing for this long, has no more to send.
const END_OF_UPLOAD: Duration = Duration::from_secs(1);

/// How long a connection may last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lifetime {
    /// For one request, which is answered at once.
    OneRequest,
    /// For as long as the client keeps it moving. A response may wait for the radio.
    KeepAlive,
}

/// Answers for ever. Each request has its client's [`SocketAddr`] as an extension.
pub(crate) async fn serve(listener: TcpListener, routes: Router, lifetime: Lifetime) {
    let mut clients = FuturesUnordered::new();
    loop {
        let accepted = tokio::select! {
            Some(()) = clients.next() => continue,
            accepted = listener.accept(), if clients.len() < MAX_CLIENTS => accepted,
        };
        match accepted {
            Ok((stream, address)) => {
                clients.push(serve_client(stream, address, routes.clone(), lifetime))
            }
            Err(error) => {
                warn!("cannot accept an HTTP connection: {error}");
                sleep(HEAD_TIMEOUT).await;
            }
        }
    }
}

async fn serve_client(
    mut stream: TcpStream,
    address: SocketAddr,
    routes: Router,
    lifetime: Lifetime,
) {
    answer(&mut stream, address, routes, lifetime).await;
    if lifetime == Lifetime::KeepAlive {
        let _ = timeout(STALL, discard_the_rest(stream)).await;
    }
}

/// An upload that is refused early is still on its way. Closing on it would reset the connection, and a browser would
/// then report a dead server in place of the refusal.
async fn discard_the_rest(mut stream: TcpStream) {
    let mut buffer = vec![0; MAX_HEAD_LEN];
    while let Ok(Ok(1..)) = timeout(END_OF_UPLOAD, stream.read(&mut buffer)).await {}
}

async fn answer(stream: &mut TcpStream, address: SocketAddr, routes: Router, lifetime: Lifetime) {
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(STALL));
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(address);
        routes.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_LEN)
        .title_case_headers(true);
    // A long response must stop when its client leaves, and that looks the same as a client that closes only its
    // sending half. So half-closing is allowed only for a single request.
    http.keep_alive(lifetime == Lifetime::KeepAlive).half_close(lifetime == Lifetime::OneRequest);
    let connection = http.serve_connection(TokioIo::new(Box::pin(stream)), service);
    // An error or a timeout ends only this client's connection, and is not worth a line in the log.
    let _ = timeout(
        if lifetime == Lifetime::OneRequest { HEAD_TIMEOUT } else { Duration::MAX },
        connection,
    )
    .await;
}

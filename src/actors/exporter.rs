//! Serves `/metrics` and `/healthz` over HTTP.

use super::link::Link;
use crate::telemetry::{self, Readings};
use futures::{StreamExt, stream::FuturesUnordered};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use std::{io, net::SocketAddr, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::Handle,
    time::{sleep, timeout},
};
use tracing::warn;

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_LEN: u64 = 16 * 1024;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// A listening socket, and this process's recorder of metrics.
pub(crate) struct Exporter {
    listener: TcpListener,
    metrics: PrometheusHandle,
}

impl Exporter {
    /// Whatever happens from now on is counted.
    pub async fn bind(address: &str) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let bucketed = |builder: PrometheusBuilder, (name, bounds): (&str, _)| {
            builder.set_buckets_for_metric(Matcher::Full(name.to_owned()), bounds)
        };
        let builder = telemetry::BUCKETS.into_iter().try_fold(PrometheusBuilder::new(), bucketed);
        let metrics =
            builder.and_then(PrometheusBuilder::install_recorder).map_err(io::Error::other)?;
        telemetry::register();
        Ok(Self { listener, metrics })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves for as long as the runtime lives. A program with no link is always healthy.
    pub fn start(self, link: Option<Link>) {
        let metrics = self.metrics.clone();
        tokio::spawn(async move {
            loop {
                telemetry::SAMPLED.notified().await;
                metrics.run_upkeep();
            }
        });
        tokio::spawn(async move { self.serve(link.as_ref()).await });
    }

    async fn serve(&self, link: Option<&Link>) {
        let mut clients = FuturesUnordered::new();
        loop {
            tokio::select! {
                // How a client fares is its own business.
                Some(_) = clients.next() => {}
                accepted = self.listener.accept(), if clients.len() < MAX_CLIENTS => match accepted {
                    Ok((stream, _)) => clients.push(timeout(REQUEST_TIMEOUT, self.answer(stream, link))),
                    Err(error) => {
                        warn!("cannot accept a request for metrics: {error}");
                        sleep(REQUEST_TIMEOUT).await;
                    }
                },
            }
        }
    }

    async fn answer(&self, mut stream: TcpStream, link: Option<&Link>) -> io::Result<()> {
        let request = read_request(&mut stream).await?;
        let readings = link.map_or(Readings { up: true, ..Readings::default() }, Link::readings);
        let (status, body) =
            match request.as_ref().map(|(method, path)| (method.as_str(), path.as_str())) {
                Some(("GET" | "HEAD", "/metrics")) => {
                    telemetry::readings(readings, Handle::current().metrics().num_alive_tasks());
                    ("200 OK", self.metrics.render())
                }
                Some(("GET" | "HEAD", "/healthz")) if readings.up => ("200 OK", "ok\n".into()),
                Some(("GET" | "HEAD", "/healthz")) => {
                    ("503 Service Unavailable", "the TNC is not connected\n".into())
                }
                Some(("GET" | "HEAD", _)) => ("404 Not Found", "try /metrics or /healthz\n".into()),
                Some(_) => ("405 Method Not Allowed", "use GET\n".into()),
                None => ("400 Bad Request", "this is HTTP: try GET /metrics\n".into()),
            };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        let wanted = request.is_none_or(|(method, _)| method != "HEAD");
        stream.write_all((head + if wanted { &body } else { "" }).as_bytes()).await?;
        stream.shutdown().await
    }
}

/// The method and the path, or `None` for anything but a request of a sane size.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut stream, mut bytes) = (stream.take(MAX_REQUEST_LEN), Vec::with_capacity(1024));
    while stream.read_buf(&mut bytes).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if !request.parse(&bytes).is_ok_and(|status| status.is_partial()) {
            let path = request.path.and_then(|target| target.split('?').next());
            return Ok(request.method.map(str::to_owned).zip(path.map(str::to_owned)));
        }
    }
    Ok(None)
}

//! Serves `/metrics` and `/healthz` over HTTP.

use super::http_server::{Lifetime, serve};
use crate::{
    actors::link::Link,
    telemetry::{self, Readings},
};
use axum::{Router, extract::State, response::IntoResponse, routing::get};
use hyper::{StatusCode, header::CONTENT_TYPE};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use std::{io, net::SocketAddr};
use tokio::{net::TcpListener, runtime::Handle};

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
    pub fn start(self, links: impl IntoIterator<Item = Link>) {
        let metrics = self.metrics.clone();
        tokio::spawn(async move {
            loop {
                telemetry::SAMPLED.notified().await;
                metrics.run_upkeep();
            }
        });
        let routes = Router::new()
            .route("/metrics", get(metrics_page))
            .route("/healthz", get(health_page))
            .fallback((StatusCode::NOT_FOUND, "try /metrics or /healthz\n"))
            .method_not_allowed_fallback((StatusCode::METHOD_NOT_ALLOWED, "use GET\n"))
            .with_state(Sources { metrics: self.metrics, links: links.into_iter().collect() });
        tokio::spawn(serve(self.listener, routes, Lifetime::OneRequest));
    }
}

/// What the pages are made from.
#[derive(Clone)]
struct Sources {
    metrics: PrometheusHandle,
    links: Vec<Link>,
}

impl Sources {
    fn readings(&self) -> Readings {
        let of_none = Readings { up: true, ..Readings::default() };
        self.links.iter().map(|link| link.tnc().readings()).fold(of_none, Readings::and)
    }
}

async fn metrics_page(State(sources): State<Sources>) -> impl IntoResponse {
    telemetry::readings(sources.readings(), Handle::current().metrics().num_alive_tasks());
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], sources.metrics.render())
}

async fn health_page(State(sources): State<Sources>) -> impl IntoResponse {
    if sources.readings().up {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "the TNC is not connected\n")
    }
}

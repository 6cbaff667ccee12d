//! `--metrics-listen`, and `kissferry health`, which asks a program that was given it.

use super::console::{Console, print};
use crate::{actors::exporter::Exporter, codec::text::Printable};
use anyhow::{anyhow, ensure};
use clap::Args;
use std::time::Duration;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tracing::info;

#[derive(Debug, Args)]
pub(super) struct MetricsFlag {
    /// Serve /metrics and /healthz here, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDRESS", value_parser = address, help_heading = "Logging")]
    metrics_listen: Option<String>,
}

impl MetricsFlag {
    pub async fn bind(&self) -> anyhow::Result<Option<Exporter>> {
        let Some(address) = &self.metrics_listen else { return Ok(None) };
        let exporter = Exporter::bind(address).await;
        let exporter = exporter.map_err(|error| {
            anyhow!("cannot serve metrics on {address}: {error}; choose another --metrics-listen")
        })?;
        info!("metrics are at http://{}/metrics", exporter.address()?);
        Ok(Some(exporter))
    }
}

/// `HOST:PORT`; a bare port is on loopback, and `:PORT` on every interface.
pub(super) fn address(text: &str) -> Result<String, String> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("127.0.0.1", text.trim()));
    let port: u16 = port.parse().map_err(|_| "write a host and a port, such as 127.0.0.1:9464")?;
    Ok(format!("{}:{port}", if host.is_empty() { "0.0.0.0" } else { host }))
}

/// Succeed if a running program has its TNC, as a container's health check
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
pub(super) struct Flags {
    /// The address that the program was given
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    metrics_listen: String,
}

pub(super) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let address = match flags.metrics_listen.rsplit_once(':') {
        Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
        Some(("[::]", port)) => format!("[::1]:{port}"),
        _ => flags.metrics_listen,
    };
    let ask = async {
        let (mut stream, mut response) = (TcpStream::connect(&address).await?, String::new());
        stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await?;
        stream.take(4096).read_to_string(&mut response).await.map(|_| response)
    };
    let response =
        timeout(Duration::from_secs(5), ask).await.unwrap_or_else(|late| Err(late.into()));
    let response = response.map_err(|error| {
        anyhow!("no answer from {address}: {error}; is it running with this --metrics-listen?")
    })?;
    let verdict = Printable(response.lines().last().unwrap_or("it says nothing"));
    ensure!(response.split(' ').nth(1) == Some("200"), "{verdict}");
    Ok(print(verdict)?)
}

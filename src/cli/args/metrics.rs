//! `--metrics-listen`.

use crate::actors::services::exporter::Exporter;
use anyhow::anyhow;
use clap::Args;
use tracing::info;

#[derive(Debug, Args)]
pub(crate) struct MetricsFlag {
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
pub(crate) fn address(text: &str) -> Result<String, String> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("127.0.0.1", text.trim()));
    let port: u16 = port.parse().map_err(|_| "write a host and a port, such as 127.0.0.1:9464")?;
    Ok(format!("{}:{port}", if host.is_empty() { "0.0.0.0" } else { host }))
}

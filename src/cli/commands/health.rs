//! `kissferry health`, which asks a program that was given `--metrics-listen`.

use crate::{
    actors::services::http,
    cli::{
        args::metrics::address,
        shell::console::{Console, print},
    },
    codec::text::Printable,
};
use anyhow::{anyhow, ensure};
use clap::Args;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, StatusCode};
use std::time::Duration;
use tokio::time::timeout;

/// The program is on this computer, so one that takes longer has hung.
const PATIENCE: Duration = Duration::from_secs(5);
/// The true answer is one short line.
const MAX_ANSWER_LEN: usize = 4096;

/// Succeed if a running program has its TNC, as a container's health check
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
pub(crate) struct Flags {
    /// The address that the program was given
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    metrics_listen: String,
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let address = match flags.metrics_listen.rsplit_once(':') {
        Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
        Some(("[::]", port)) => format!("[::1]:{port}"),
        _ => flags.metrics_listen,
    };
    let ask = async {
        let response =
            http::request(&address, Request::get("/healthz").body(Full::default())?).await?;
        let status = response.status();
        let text = Limited::new(response.into_body(), MAX_ANSWER_LEN).collect().await;
        anyhow::Ok((status, text.map_err(|error| anyhow!(error))?.to_bytes()))
    };
    let answer = timeout(PATIENCE, ask).await.unwrap_or_else(|late| Err(late.into()));
    let (status, text) = answer.map_err(|error| {
        anyhow!("no answer from {address}: {error:#}; is it running with this --metrics-listen?")
    })?;
    let text = String::from_utf8_lossy(&text);
    let verdict = Printable(text.lines().last().unwrap_or("it says nothing"));
    ensure!(status == StatusCode::OK, "{verdict}");
    Ok(print(verdict)?)
}

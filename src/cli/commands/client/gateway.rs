//! The flags of the web gateway, under the names that the Go client gives them.

use crate::{
    Client, Link,
    cli::{
        args::{command_line::CommandLine, values},
        commands::station::page::host_name,
        shell::exit::Usage,
    },
    web::gateway::{self, GatewayOptions},
};
use anyhow::{Context, anyhow};
use clap::{Args, value_parser};
use jiff::SignedDuration;
use std::{fs::File, net::IpAddr, path::PathBuf, sync::Arc, time::Duration};
use tokio::sync::Mutex;
use tracing::{info, warn};

#[derive(Debug, Args)]
#[command(next_help_heading = "Web gateway")]
pub(super) struct GatewayFlags {
    /// Let browsers fetch the server's files through this TCP port; 0 for no gateway
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    http_server_port: u16,
    #[command(flatten)]
    details: Details,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Web gateway")]
struct Details {
    /// The gateway's address. Whoever can connect to it can key your transmitter
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    http_bind: IpAddr,
    /// A further name by which browsers reach the gateway, as through a proxy; may be repeated
    #[arg(long, value_name = "NAME", value_parser = host_name)]
    http_host: Vec<String>,
    /// How many requests may wait for the radio; further ones get status 429
    #[arg(long, value_name = "COUNT", default_value_t = 32, value_parser = value_parser!(u16).range(1..))]
    http_queue: u16,
    /// How long one file may take, such as 90s or 10m
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    http_max_request_time: Duration,
    /// How long a fetched file is kept; 0 for no cache
    #[arg(long, value_name = "MINUTES", default_value = "5", value_parser = values::minutes)]
    http_cache_time: Duration,
    /// Also keep the server's refusals
    #[arg(long)]
    http_negative_cache: bool,
    /// Also keep the listing
    #[arg(long)]
    http_cache_list: bool,
    /// Answer from the cache even if the browser asks for a fresh copy
    #[arg(long)]
    http_ignore_cache_control: bool,
    /// Refuse favicon.ico without asking the server
    #[arg(long)]
    http_favicon_404: bool,
    /// Answer robots.txt with a ban on everything, without asking the server
    #[arg(long)]
    http_robots_disallow: bool,
    /// Ask each visitor for a callsign as the user name, which is not verified
    #[arg(long)]
    http_callsign_auth: bool,
    /// Add each request to this file, in Apache's combined format
    #[arg(long, value_name = "FILE")]
    http_log_file: Option<PathBuf>,
}

fn duration(text: &str) -> Result<Duration, String> {
    let time = text.trim().parse::<SignedDuration>().ok().and_then(|time| time.try_into().ok());
    time.and_then(values::unless_zero)
        .ok_or_else(|| "write a time with its unit, such as 90s, 10m or 1h30m".to_owned())
}

impl GatewayFlags {
    pub fn is_wanted(&self) -> bool {
        self.http_server_port != 0
    }

    pub fn check(&self, typed: &CommandLine) -> Result<(), Usage> {
        match typed.any_of::<Details>() {
            Some(flag) if !self.is_wanted() => {
                Err(Usage(format!("--{flag} goes only with --http-server-port")))
            }
            _ => Ok(()),
        }
    }

    /// `turn` is held by whoever is giving a command.
    pub async fn start(
        &self,
        link: &Link,
        client: &Client,
        turn: Arc<Mutex<()>>,
        max_file_size: u64,
    ) -> anyhow::Result<()> {
        let flags = &self.details;
        let open = |path: &PathBuf| {
            File::options()
                .append(true)
                .create(true)
                .open(path)
                .with_context(|| format!("cannot write to {}", path.display()))
        };
        let options = GatewayOptions {
            names: flags.http_host.clone(),
            queue: flags.http_queue.into(),
            max_request_time: flags.http_max_request_time,
            max_file_size,
            cache_time: flags.http_cache_time,
            caches_refusals: flags.http_negative_cache,
            caches_listing: flags.http_cache_list,
            ignores_cache_control: flags.http_ignore_cache_control,
            refuses_favicon: flags.http_favicon_404,
            disallows_robots: flags.http_robots_disallow,
            needs_callsign: flags.http_callsign_auth,
            log: flags.http_log_file.as_ref().map(open).transpose()?.map(Arc::new),
        };
        let address = (flags.http_bind, self.http_server_port).into();
        let address = gateway::start(link, address, client.clone(), turn, options).await.map_err(
            |error| {
                anyhow!(
                    "the gateway cannot listen on {address}: {error}; \
 check --http-server-port and --http-bind"
                )
            },
        )?;
        info!(
            "the gateway to {} is at http://{address}/, and its listing at /list",
            client.server()
        );
        if !address.ip().is_loopback() {
            warn!("anyone who can reach the gateway can make this station transmit");
        }
        Ok(())
    }
}

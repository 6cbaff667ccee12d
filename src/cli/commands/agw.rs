//! The flags of the AGW port, which `passthrough`, `serve` and `station` can open.

use crate::{
    Link,
    actors::connected::agw,
    cli::{args::command_line::CommandLine, shell::exit::Usage},
    connected::Options,
};
use anyhow::anyhow;
use clap::{Args, value_parser};
use std::{io::ErrorKind, net::IpAddr};
use tracing::info;

#[derive(Debug, Args)]
#[command(next_help_heading = "AGW port")]
pub(crate) struct AgwFlags {
    /// Give programs such as Pat and Paracon connected mode on this TCP port, usually 8000 [default: none]
    #[arg(long, value_name = "PORT")]
    pub agw_port: Option<u16>,
    /// Its address. Whoever can connect to it can key your transmitter [default: that of --passthrough-bind]
    #[arg(long, value_name = "ADDRESS")]
    agw_bind: Option<IpAddr>,
    /// The most frames in a transmission; above 7 only with a station that speaks AX.25 2.2
    #[arg(long, value_name = "COUNT", default_value_t = 7, value_parser = value_parser!(u8).range(1..=63))]
    agw_maxframe: u8,
}

impl AgwFlags {
    /// Refuses the flags of `T`, unless there is a port.
    pub fn refuse_idle<T: Args>(&self, typed: &CommandLine) -> Result<(), Usage> {
        match typed.any_of::<T>() {
            Some(flag) if self.agw_port.is_none() => {
                Err(Usage(format!("--{flag} goes only with --agw-port")))
            }
            _ => Ok(()),
        }
    }

    /// `bind` and `paclen` are what the program's other flags say.
    pub(super) async fn start(&self, link: &Link, bind: IpAddr, paclen: u16) -> anyhow::Result<()> {
        let Some(port) = self.agw_port else { return Ok(()) };
        let options = Options { window: self.agw_maxframe, paclen, ..Options::default() };
        let address = (self.agw_bind.unwrap_or(bind), port).into();
        let address = agw::start(link, address, options).await.map_err(|error| {
            let flag = if error.kind() == ErrorKind::AddrNotAvailable {
                "--agw-bind"
            } else {
                "--agw-port"
            };
            anyhow!("the AGW port cannot listen on {address}: {error}; choose another {flag}")
        })?;
        info!("AGW programs can use the TNC on {address}");
        Ok(())
    }
}

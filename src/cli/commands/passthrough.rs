//! `kissferry passthrough`, and the same service within the server and the client.

use super::agw::AgwFlags;
use crate::{
    Link,
    actors::{
        files::external::{ExternalProgram, ExternalPrograms},
        services::passthrough::Passthrough,
    },
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
};
use anyhow::anyhow;
use clap::{Args, value_parser};
use std::{
    env,
    io::ErrorKind,
    net::IpAddr,
    path::{Path, PathBuf},
};
use tracing::{info, warn};

pub(crate) const SERVER_PORT: u16 = 5011;

/// Share one TNC among several KISS and AGW programs
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(
    after_help = "Example:\n  kissferry passthrough --serial-port /dev/ttyUSB0 --passthrough-port 8001"
)]
pub(crate) struct Flags {
    /// The TCP port that other programs connect to
    #[arg(long, value_name = "PORT", default_value_t = SERVER_PORT)]
    passthrough_port: u16,
    #[command(flatten)]
    bind: BindFlag,
    #[command(flatten)]
    agw: AgwFlags,
    #[command(flatten)]
    frames: FrameFlags,
    #[command(flatten)]
    link: LinkFlags,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "AGW port")]
struct FrameFlags {
    /// The most bytes in a frame of a connection
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = value_parser!(u16).range(16..=1024))]
    paclen: u16,
}

#[derive(Debug, Args)]
pub(super) struct BindFlag {
    /// The passthrough's address. Whoever can connect to it can key your transmitter
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    passthrough_bind: IpAddr,
}

impl BindFlag {
    /// `flag` is the one that chooses `port`.
    pub async fn start(&self, link: &Link, port: u16, flag: &str) -> anyhow::Result<Passthrough> {
        let address = (self.passthrough_bind, port).into();
        let passthrough = Passthrough::start(link, address).await.map_err(|error| {
            let foreign = error.kind() == ErrorKind::AddrNotAvailable;
            let flag = if foreign { "--passthrough-bind" } else { flag };
            anyhow!("the passthrough cannot listen on {address}: {error}; choose another {flag}")
        })?;
        info!("other KISS programs can share the TNC on {}", passthrough.address());
        Ok(passthrough)
    }
}

pub(crate) async fn run(flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    flags.agw.refuse_idle::<AgwFlags>(typed)?;
    flags.agw.refuse_idle::<FrameFlags>(typed)?;
    if flags.agw.agw_port.is_none() {
        flags.link.airtime.refuse_keyup_without_bitrate(typed)?;
    }
    let link = flags.link.open(Life::Service).await?;
    let work = async {
        flags.bind.start(&link, flags.passthrough_port, "--passthrough-port").await?;
        flags.agw.start(&link, flags.bind.passthrough_bind, flags.frames.paclen).await?;
        std::future::pending().await
    };
    run_on(&link, Life::Service, work).await
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Other programs")]
pub(crate) struct SharingFlags {
    /// Send files with this program, through the passthrough [default: built in]
    #[arg(long, value_name = "PROGRAM")]
    sender_binary: Option<PathBuf>,
    /// Receive files with this program, through the passthrough [default: built in]
    #[arg(long, value_name = "PROGRAM")]
    receiver_binary: Option<PathBuf>,
    /// Let no other KISS program share the TNC
    #[arg(long)]
    no_passthrough: bool,
    #[command(flatten)]
    bind: BindFlag,
}

/// The passthrough's port, and the flag that chooses it.
pub(crate) struct Port {
    pub flag: &'static str,
    pub asked: Option<u16>,
    pub default: u16,
}

impl SharingFlags {
    pub fn bind(&self) -> IpAddr {
        self.bind.passthrough_bind
    }

    pub fn uses_external_programs(&self) -> bool {
        self.sender_binary.is_some() || self.receiver_binary.is_some()
    }

    pub fn sends_externally(&self) -> bool {
        self.sender_binary.is_some()
    }

    pub fn receives_externally(&self) -> bool {
        self.receiver_binary.is_some()
    }

    /// `names_port` says whether the passthrough's port has been typed.
    pub fn check(&self, link: &LinkFlags, names_port: bool) -> Result<(), Usage> {
        refuse_if(
            self.no_passthrough && (names_port || self.uses_external_programs()),
            "--no-passthrough goes with neither a port for it, nor --sender-binary or --receiver-binary",
        )?;
        for (flag, program) in
            [("--sender-binary", &self.sender_binary), ("--receiver-binary", &self.receiver_binary)]
        {
            if let Some(program) = program.as_ref().filter(|program| !exists(program)) {
                return Err(Usage(format!(
                    "there is no program {program:?}; leave out {flag} to use the built-in one"
                )));
            }
        }
        let message = "--sender-binary and --receiver-binary know only port 0, so --kiss-port does not go with them";
        refuse_if(self.uses_external_programs() && link.kiss_port != 0, message)
    }

    /// Starts the passthrough. Only a port that was asked for must be free.
    pub async fn start(
        &self,
        link: &Link,
        port: Port,
        impatient: bool,
    ) -> anyhow::Result<ExternalPrograms> {
        if self.no_passthrough {
            return Ok(ExternalPrograms::default());
        }
        let number = port.asked.unwrap_or(port.default);
        let passthrough = match self.bind.start(link, number, port.flag).await {
            Ok(passthrough) => passthrough,
            Err(error) if port.asked.is_some() => return Err(error),
            Err(error) => {
                warn!("{error}. Going on without that port");
                if !self.uses_external_programs() {
                    return Ok(ExternalPrograms::default());
                }
                self.bind.start(link, 0, port.flag).await?
            }
        };
        let program = |program: &Option<PathBuf>| {
            program.clone().map(|program| ExternalProgram {
                program,
                passthrough: passthrough.clone(),
                impatient,
            })
        };
        Ok(ExternalPrograms {
            sender: program(&self.sender_binary),
            receiver: program(&self.receiver_binary),
        })
    }
}

/// Whether `program` is a file, directly or on the search path.
fn exists(program: &Path) -> bool {
    let is_file =
        |path: PathBuf| path.is_file() || path.with_extension(env::consts::EXE_EXTENSION).is_file();
    match program.components().count() {
        1 => env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .any(|directory| is_file(directory.join(program))),
        _ => is_file(program.to_owned()),
    }
}

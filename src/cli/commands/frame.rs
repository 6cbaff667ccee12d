//! `kissferry frame`: UI frames from TNC2 text.

use crate::{
    Frame, Modem, ModemError,
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags, typed},
        shell::{
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
    codec::ax25::NO_LAYER_3,
};
use anyhow::{Context, ensure};
use clap::Args;
use std::{io, thread};
use tokio::sync::mpsc;
use tracing::error;

/// Send UI frames written as TNC2 text
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Example:\n  kissferry frame --port 8001 'N0CALL>APZ001,WIDE1-1:Hello'")]
pub(crate) struct Flags {
    /// SOURCE>DESTINATION,PATH:text, with <0x0d> for any byte [default: each line of standard input]
    frame: Option<Frame>,
    /// Print the frames instead of sending them; no TNC is needed
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    encoding: Encoding,
    #[command(flatten)]
    link: LinkFlags,
}

#[derive(Clone, Copy, Debug, Args)]
struct Encoding {
    /// The protocol identifier, as a number such as 0xCF or 207
    #[arg(long, value_name = "BYTE", default_value = "0xF0", value_parser = pid)]
    pid: u8,
    /// Compress as jsax25 does, where that is shorter. Only jsax25 and kissferry can read the result
    #[arg(long)]
    compress: bool,
}

fn pid(text: &str) -> Result<u8, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let number = text
        .strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u8::from_str_radix(digits, 16));
    number.map_err(|_| "write a number from 0 to 255, or from 0x00 to 0xFF")
}

impl Encoding {
    fn apply(self, frame: Frame) -> Frame {
        let frame = Frame { pid: self.pid, ..frame };
        if self.compress { frame.announce_compression().compress() } else { frame }
    }
}

pub(crate) async fn run(flags: Flags, given: &CommandLine) -> anyhow::Result<()> {
    refuse_if(
        flags.encoding.compress && flags.encoding.pid != NO_LAYER_3,
        "--compress goes only with the PID 0xF0",
    )?;
    refuse_if(
        flags.dry_run && given.has("pid"),
        "TNC2 text has no PID, so --pid does not go with --dry-run",
    )?;
    if flags.dry_run {
        LinkFlags::refuse_with("--dry-run", given)?;
        return send(&Modem::null(io::stdout()), flags.frame, flags.encoding).await;
    }
    flags.link.airtime.refuse_keyup_without_bitrate(given)?;
    let link = flags.link.open(Life::OneShot).await?;
    run_on(&link, Life::OneShot, send(&Modem::new(link.clone()), flags.frame, flags.encoding)).await
}

async fn send(modem: &Modem, frame: Option<Frame>, encoding: Encoding) -> anyhow::Result<()> {
    let Some(frame) = frame else { return send_lines(modem, encoding).await };
    match modem.send(encoding.apply(frame)).await {
        Err(error @ ModemError::TooLong(_)) => Err(Usage(error.to_string()).into()),
        sent => Ok(sent.and(modem.flush().await)?),
    }
}

/// Sends each line as it comes, so that another program can keep the pipe open. A bad line costs
/// only itself.
async fn send_lines(modem: &Modem, encoding: Encoding) -> anyhow::Result<()> {
    let (reader, mut lines) = mpsc::channel(1);
    thread::spawn(move || {
        typed::lines(io::stdin()).zip(1_u64..).try_for_each(|line| reader.blocking_send(line))
    });
    let mut sent = false;
    let mut refused = 0_u64;
    while let Some((line, number)) = lines.recv().await {
        let fault = match line {
            Ok(line) if line.trim().is_empty() => continue,
            Ok(line) => match line.parse() {
                Ok(frame) => match modem.send(encoding.apply(frame)).await {
                    Ok(()) => {
                        sent = true;
                        continue;
                    }
                    Err(error @ ModemError::TooLong(_)) => format!("line {number}: {error}"),
                    Err(error) => return Err(error).context(format!("stopped at line {number}")),
                },
                Err(error) => format!("line {number}: {error}"),
            },
            Err(error) if error.kind() == io::ErrorKind::InvalidData => error.to_string(),
            Err(error) => return Err(error).context("cannot read standard input"),
        };
        error!("{fault}");
        refused += 1;
    }
    modem.flush().await?;
    ensure!(refused == 0, "lines not sent: {refused}");
    ensure!(sent, "no frame was given, as an argument or on standard input");
    Ok(())
}

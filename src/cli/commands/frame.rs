//! `kissferry frame`: UI frames from TNC2 text.

use crate::{
    Frame, Modem, ModemError,
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags, typed},
        shell::{
            exit::Usage,
            signals::{Life, run_on},
        },
    },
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
    link: LinkFlags,
}

pub(crate) async fn run(flags: Flags, given: &CommandLine) -> anyhow::Result<()> {
    if flags.dry_run {
        LinkFlags::refuse_with("--dry-run", given)?;
        return send(&Modem::null(io::stdout()), flags.frame).await;
    }
    flags.link.airtime.refuse_lone_bitrate(given)?;
    let link = flags.link.open(Life::OneShot).await?;
    run_on(&link, Life::OneShot, send(&Modem::new(link.clone()), flags.frame)).await
}

async fn send(modem: &Modem, frame: Option<Frame>) -> anyhow::Result<()> {
    let Some(frame) = frame else { return send_lines(modem).await };
    match modem.send(frame).await {
        Err(error @ ModemError::TooLong(_)) => Err(Usage(error.to_string()).into()),
        sent => Ok(sent.and(modem.flush().await)?),
    }
}

/// Sends each line as it comes, so that another program can keep the pipe open. A bad line costs
/// only itself.
async fn send_lines(modem: &Modem) -> anyhow::Result<()> {
    let (reader, mut lines) = mpsc::channel(1);
    thread::spawn(move || {
        typed::lines(io::stdin()).zip(1_u64..).try_for_each(|line| reader.blocking_send(line))
    });
    let (mut sent, mut refused) = (false, 0_u64);
    while let Some((line, number)) = lines.recv().await {
        let fault = match line {
            Ok(line) if line.trim().is_empty() => continue,
            Ok(line) => match line.parse() {
                Ok(frame) => match modem.send(frame).await {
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

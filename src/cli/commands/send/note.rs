//! `kissferry note`: a few words, sent as a small text file.

use super::delivery::DeliveryFlags;
use crate::{
    cli::{
        args::values::TypedCallsign,
        shell::{
            console::Console,
            exit::Usage,
            signals::{Life, run_on},
        },
    },
    codec::files::note,
};
use clap::Args;
use jiff::Timestamp;
use std::io::Cursor;

const EXAMPLES: &str = "\
Examples:
  kissferry note --to W1AW \"Road closed at the bridge\"    (after kissferry setup)
  kissferry note --to shelters --priority urgent \"Do not use the tap water\"

Beside a running station, use its page or its API instead, so that the note is in its log.";

/// Send a few words to another station, or to several at once
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// The note; put it in quotes
    #[arg(required = true)]
    text: Vec<String>,
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    #[command(flatten)]
    delivery: DeliveryFlags,
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    let text = flags.text.join(" ");
    note::text(text.as_bytes()).map_err(|error| Usage(error.to_string()))?;
    let plan = flags.delivery.plan(Some(&flags.my_callsign))?;
    let sender = plan.open(Life::OneShot, console).await?;
    let name = note::file_name(sender.station.callsign(), Timestamp::now(), &text);
    run_on(sender.station.link(), Life::OneShot, sender.send_input(&name, Cursor::new(text))).await
}

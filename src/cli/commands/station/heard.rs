//! `kissferry heard`: the stations that a station has heard, or that are heard now.

use crate::{
    Envelope,
    actors::station::heard::{HEARD_NAME, HeardList, HeardStation},
    cli::{
        args::{
            command_line::CommandLine,
            contacts::ContactsFlag,
            flags::LinkFlags,
            state::StateFlag,
            values::{self, TypedCallsign},
        },
        shell::{
            console::print,
            signals::{Life, run_on},
        },
    },
    codec::text::clock,
    store::state,
};
use anyhow::anyhow;
use clap::Args;
use jiff::Timestamp;
use serde::Serialize;
use std::time::Duration;
use tracing::info;
use unicode_width::UnicodeWidthStr;

const EXAMPLES: &str = "\
Examples:
  kissferry heard --my-callsign W1AW      what the station W1AW on this computer has heard
  kissferry heard --listen 600 --port 8001";

const NAME: &str = "Name";
/// How long to listen if a TNC is named, and no time.
const USUAL_LISTENING: Duration = Duration::from_secs(60);

/// List the stations that `kissferry station` has heard, or listen for them
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// The callsign of your station
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<TypedCallsign>,
    #[command(flatten)]
    state: StateFlag,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Instead, listen to the TNC for this long or until Ctrl-C [default with a flag for the TNC: 60]
    #[arg(long, value_name = "SECONDS", value_parser = values::seconds)]
    listen: Option<Duration>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    link: LinkFlags,
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    flags.link.airtime.refuse_in("heard", typed)?;
    let ours = flags.my_callsign.as_ref().map(TypedCallsign::on_air);
    let roster = flags.contacts.load_for_names(&flags.state, ours)?;
    let HeardList(stations) =
        match flags.listen.or(typed.any_of::<LinkFlags>().map(|_| USUAL_LISTENING)) {
            Some(time) => listen(&flags.link, time).await?,
            None => {
                let directory = flags.state.directory(ours)?;
                state::read(&directory, HEARD_NAME)?
                    .or_else(|| directory.is_dir().then(HeardList::default))
                    .ok_or_else(|| {
                        anyhow!(
                            "no station has kept a list in {}; to listen now, give --listen 600",
                            directory.display()
                        )
                    })?
            }
        };
    let names = stations.iter().filter_map(|station| roster.name_of(station.callsign));
    // The column of names is left out if it would be empty.
    let widest = names.map(|name| name.width().max(NAME.len())).max();
    let column =
        |name: &str| widest.map(|width| format!("{name}{}  ", " ".repeat(width - name.width())));
    if stations.is_empty() {
        info!("no station has been heard");
    } else if !flags.json {
        print(format_args!(
            "{:9}  {}{:>16}  {:>6}  {:11}  Via",
            "Station",
            column(NAME).unwrap_or_default(),
            "Last heard",
            "Frames",
            "Kind"
        ))?;
    }
    for station in stations {
        let name = roster.name_of(station.callsign);
        if flags.json {
            print(serde_json::to_string(&Named { station, name })?)?;
        } else {
            print(row(&station, &column(name.unwrap_or_default()).unwrap_or_default()))?;
        }
    }
    Ok(())
}

#[derive(Serialize)]
struct Named<'a> {
    #[serde(flatten)]
    station: HeardStation,
    name: Option<&'a str>,
}

async fn listen(flags: &LinkFlags, time: Duration) -> anyhow::Result<HeardList> {
    let link = flags.open(Life::OneShot).await?;
    let mut frames = link.subscribe();
    let mut heard = HeardList::default();
    let gather = async {
        info!("listening for {}; Ctrl-C ends that early", clock(time));
        while let Some(frame) = frames.recv_ax25().await {
            if let Ok((envelope, _)) = Envelope::parse(&frame) {
                heard.note(&envelope, &frame, Timestamp::now());
            }
        }
    };
    run_on(&link, Life::Service, async {
        // It ends by the time running out.
        let _ = tokio::time::timeout(time, gather).await;
        Ok(())
    })
    .await?;
    Ok(heard)
}

fn row(
    HeardStation { callsign, last_heard, via, frames, is_file_server }: &HeardStation,
    name: &str,
) -> String {
    let age = clock(Timestamp::now().duration_since(*last_heard).try_into().unwrap_or_default());
    let kind = if *is_file_server { "file server" } else { "" };
    let via = if via.is_empty() { "direct".into() } else { via.to_string() };
    format!("{callsign:9}  {name}{age:>12} ago  {frames:>6}  {kind:11}  {via}")
}

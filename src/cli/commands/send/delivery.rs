//! What `send` and `note` share: the flags that say where something is to go, and how.

use super::{estimate, relays::Relaying, sender::Sender};
use crate::{
    Broadcast, Callsign, FileId, Priority, Protocol, SecretKey, SendOptions, Station, Via,
    actors::files::{airtime::AirTime, group::check_group},
    cli::{
        args::{
            contacts::{Addressees, ContactsFlag},
            flags::{LinkFlags, SendingFlags},
            keys,
            state::StateFlag,
            values::{self, TypedCallsign},
        },
        commands::identity::IdFlag,
        shell::{
            console::Console,
            exit::{Usage, refuse_if},
            signals::Life,
        },
    },
    codec::files::parcel::{Relays, Route},
    store::roster::Roster,
};
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use std::collections::HashMap;

const BROADCAST: &str = "Broadcasting";

#[derive(Debug, Args)]
pub(super) struct DeliveryFlags {
    #[command(flatten)]
    id: IdFlag,
    /// Callsigns, or names and groups of the roster; for a broadcast only a label [default with --broadcast: QST]
    #[arg(long, visible_alias = "to", value_name = "CALL,CALL")]
    receiver_callsign: Option<Addressees>,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Whether it goes ahead of others that wait for the channel, or gives way to them
    #[arg(long, default_value = "ordinary", ignore_case = true, value_parser = priorities())]
    priority: Priority,
    /// Sign with this key, from `kissferry keygen`, for a station that asks
    #[arg(long, value_name = "FILE", value_parser = keys::secret_key)]
    key: Option<SecretKey>,
    /// Digipeaters to go through; replies take the path back
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    /// Up to four stations that are to keep it and pass it on, or `direct` for none [default: the roster's]
    #[arg(long, value_name = "CALL,CALL")]
    through: Option<Relays>,
    /// With a relay, wait for the receipt, and succeed only if the recipient has it
    #[arg(long)]
    pub wait: bool,
    /// The transfer's ID: two letters or digits [default: a fresh one]
    #[arg(long, value_name = "ID")]
    pub fileid: Option<FileId>,
    /// Send to every receiver with --accept-broadcast, and expect no answers
    #[arg(long, help_heading = BROADCAST)]
    broadcast: bool,
    /// How many times the file's length to send, or the extra part, such as 50% [default: 1.5]
    #[arg(long, value_name = "FACTOR", value_parser = values::redundancy, help_heading = BROADCAST)]
    redundancy: Option<f64>,
    #[command(flatten)]
    sending: SendingFlags,
    #[command(flatten)]
    link: LinkFlags,
}

fn priorities() -> impl TypedValueParser<Value = Priority> {
    PossibleValuesParser::new(["urgent", "ordinary", "bulk"]).map(|name| {
        match name.to_ascii_lowercase().as_str() {
            "urgent" => Priority::Urgent,
            "bulk" => Priority::Bulk,
            _ => Priority::Ordinary,
        }
    })
}

/// What the flags come to, before any TNC is opened.
pub(super) struct Plan<'a> {
    flags: &'a DeliveryFlags,
    from: Option<(Callsign, &'a TypedCallsign)>,
    /// Empty if no one is named.
    pub to: Vec<Callsign>,
    routes: HashMap<Callsign, Route>,
    paths: HashMap<Callsign, Via>,
    options: SendOptions,
    pub channel: AirTime,
}

impl DeliveryFlags {
    fn options(&self) -> Result<SendOptions, Usage> {
        refuse_if(
            !self.broadcast && self.redundancy.is_some(),
            "--redundancy goes only with --broadcast",
        )?;
        refuse_if(
            self.broadcast && self.key.is_some(),
            "a signature answers a challenge, which a broadcast cannot hear, so --key does not go with --broadcast",
        )?;
        let redundancy = self.redundancy.unwrap_or(Broadcast::default().redundancy);
        let bitrate = self.link.airtime.bitrate;
        let options = SendOptions {
            via: self.via.clone().unwrap_or_default(),
            file_id: self.fileid,
            priority: self.priority,
            key: self.key.clone(),
            broadcast: self.broadcast.then_some(Broadcast { redundancy, bitrate }),
            ..self.sending.options(self.link.airtime.keyup)?
        };
        refuse_if(
            options.usable_protocol().is_err(),
            "a broadcast uses the fast protocol, so --base64 and --protocol=classic do not go with --broadcast",
        )?;
        refuse_if(
            self.priority != Priority::Ordinary
                && (self.broadcast || options.usable_protocol() == Ok(Protocol::Classic)),
            "only the fast protocol tells a receiver the priority, so --priority does not go with --broadcast, \
             --base64 or --protocol=classic",
        )?;
        Ok(options)
    }

    pub fn plan<'a>(&'a self, mine: Option<&'a TypedCallsign>) -> Result<Plan<'a>, Usage> {
        let options = self.options()?;
        let from = mine.map(TypedCallsign::on_air);
        let roster = self.contacts.load(&StateFlag::default(), from)?;
        let to = match &self.receiver_callsign {
            None => Vec::new(),
            Some(typed) if self.broadcast => typed.labels(&roster)?,
            Some(typed) => typed.stations(&roster, from)?,
        };
        if self.receiver_callsign.is_some() {
            check_group(&to, &options).map_err(|error| Usage(format!("{error}; check --to")))?;
        }
        // A broadcast's label is no station, and so has no path in the roster.
        let given = if self.broadcast { Some(&options.via) } else { self.via.as_ref() };
        let routes = self.routes(&roster, from, &to, &options)?;
        let called = to.iter().map(|to| routes.get(to).map_or(*to, Route::first_relay));
        let paths: HashMap<_, _> = called.map(|to| (to, roster.path_to(to, given))).collect();
        let longest = paths.values().max_by_key(|via| via.len()).unwrap_or(&options.via).clone();
        let airtime = &self.link.airtime;
        let mut channel = AirTime::new(
            airtime.bitrate.unwrap_or(estimate::USUAL_BITRATE),
            airtime.duty_cycle,
            &SendOptions { via: longest, ..options.clone() },
        );
        channel.is_assumed = airtime.bitrate.is_none();
        Ok(Plan { flags: self, from: from.zip(mine), to, routes, paths, options, channel })
    }

    /// The route to each of the stations that is reached through relays.
    fn routes(
        &self,
        roster: &Roster,
        from: Option<Callsign>,
        to: &[Callsign],
        options: &SendOptions,
    ) -> Result<HashMap<Callsign, Route>, Usage> {
        refuse_if(
            self.broadcast && self.through.as_ref().is_some_and(|relays| !relays.is_empty()),
            "a relay carries no broadcast, so --through does not go with --broadcast",
        )?;
        let mut routes = HashMap::new();
        if let Some(from) = from.filter(|_| !self.broadcast) {
            for &to in to.iter().filter(|&&to| to != from) {
                let route = roster.route(from, to, self.through.as_ref());
                let route = route.map_err(|error| Usage(format!("{error}; check --through")))?;
                routes.extend(route.map(|route| (to, route)));
            }
        }
        refuse_if(
            !routes.is_empty() && options.usable_protocol() == Ok(Protocol::Classic),
            "a relay needs the fast protocol, so leave out --base64 and --protocol=classic, or give --through direct",
        )?;
        refuse_if(
            self.wait && routes.is_empty() && !to.is_empty(),
            "--wait waits for a relay's receipt, so it goes only with --through",
        )?;
        Ok(routes)
    }
}

impl Plan<'_> {
    pub async fn open(self, life: Life, console: Console) -> anyhow::Result<Sender> {
        let Self { flags, from, mut to, routes, paths, options, channel } = self;
        if to.is_empty() {
            refuse_if(
                !flags.broadcast,
                "name the receiver with --to (or --receiver-callsign), or give --broadcast",
            )?;
            to.push(Callsign::ALL_STATIONS);
        }
        let (from, mine) = from.ok_or_else(|| Usage("give --my-callsign".into()))?;
        values::refuse_own_callsign(from, &to)?;
        let link = flags.link.open(life).await?;
        flags.id.apply(&link, &mine.typed)?;
        let station = Station::new(link, from);
        let relaying = Relaying::start(&station, routes, flags.wait).await?;
        Ok(Sender { station, to, relaying, paths, options, channel, console })
    }
}

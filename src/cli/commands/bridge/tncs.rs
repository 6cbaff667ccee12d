//! The flags of a bridge's two TNCs.
//!
//! The first has the flags that every program has. The second has a twin of each, which is made from the same
//! definition, so that no flag can be missing for it or come to differ.

use crate::{
    Endpoint,
    cli::{
        args::{
            command_line::CommandLine,
            flags::{LinkFlags, TncPlace},
            metrics::MetricsFlag,
            values,
        },
        shell::exit::{Usage, refuse_if},
    },
};
use clap::{Arg, ArgMatches, Args, Command, Error, FromArgMatches, parser::ValueSource};
use std::{ffi::OsString, str::FromStr};

/// What the field of a twin starts with.
const TWIN: &str = "tnc2_";
/// These are the operator's policy rather than facts about one TNC, so they hold for both.
const SHARED: [&str; 3] = ["max_keyup", "duty_cycle", "tcp_read_deadline"];
/// The twins that the help lists.
const LISTED: [&str; 3] = ["bitrate", "baud", "kiss_port"];
/// The fields that the Go suite's repeater and bridge have, and what it calls them after `tnc-`, `tnc1-` or `tnc2-`.
const GO_NAMES: [(&str, &str); 5] = [
    ("connection", "connection-type"),
    ("host", "host"),
    ("port", "port"),
    ("serial_port", "serial-port"),
    ("baud", "baud"),
];

/// `HOST:PORT`, or else the name of a serial port.
#[derive(Clone, Debug)]
pub(super) struct TncAddress(TncPlace);

impl FromStr for TncAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        // The name of a device may have colons too, as those under /dev/serial/by-path do.
        let is_com_port = text.to_ascii_uppercase().strip_prefix("COM").is_some_and(|number| {
            !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit())
        });
        if text.contains(['/', '\\']) || is_com_port {
            return Ok(Self(TncPlace::Serial(text.to_owned())));
        }
        let (host, port) = text.rsplit_once(':').filter(|(host, _)| !host.is_empty()).ok_or(
            "write HOST:PORT, such as localhost:8001, or a serial port, such as /dev/ttyUSB0 or COM3",
        )?;
        let host = host.trim_start_matches('[').trim_end_matches(']').to_owned();
        Ok(Self(TncPlace::Tcp { host, port: values::tcp_port(port)? }))
    }
}

#[derive(Debug)]
pub(super) struct TncFlags {
    first: LinkFlags,
    second: LinkFlags,
}

impl TncFlags {
    pub fn metrics(&self) -> &MetricsFlag {
        &self.first.metrics
    }

    /// The one or two TNCs that these flags and the addresses name.
    pub fn endpoints(
        &mut self,
        first: Option<TncAddress>,
        second: Option<TncAddress>,
        typed: &CommandLine,
    ) -> Result<(Endpoint, Option<Endpoint>), Usage> {
        if let Some(TncAddress(place)) = first {
            self.first.move_to(place, |field| typed.has(field))?;
        }
        refuse_if(
            !self.first.names_a_tnc(),
            "name a TNC, as in `kissferry bridge localhost:8001`, or two to join their channels",
        )?;
        let first = self.first.endpoint()?;
        let of_second = |Usage(mistake)| Usage(mistake.replace("--", "--tnc2-"));
        if let Some(TncAddress(place)) = second {
            let is_typed = |field: &str| typed.has(&format!("{TWIN}{field}"));
            self.second.move_to(place, is_typed).map_err(of_second)?;
        }
        if !self.second.names_a_tnc() {
            let idle =
                originals().map(|it| twin_of(&it)).find(|it| typed.has(it.get_id().as_str()));
            return match idle.as_ref().and_then(Arg::get_long) {
                Some(flag) => {
                    Err(Usage(format!("--{flag} is for a second TNC; name one, or leave it out")))
                }
                None => Ok((first, None)),
            };
        }
        let second = self.second.endpoint().map_err(of_second)?;
        if place_of(&first) == place_of(&second) {
            refuse_if(
                first.is_serial(),
                "a serial port can be opened only once; share it with `kissferry passthrough`, \
                 and name that twice",
            )?;
            refuse_if(
                self.first.kiss_port == self.second.kiss_port,
                "both TNCs are the same; name it once to repeat on its channel, or give \
                 --tnc2-kiss-port for its other radio",
            )?;
        }
        Ok((first, Some(second)))
    }
}

/// Where a TNC is, with one spelling for this computer.
fn place_of(tnc: &Endpoint) -> String {
    let place = tnc.to_string().to_lowercase();
    match place.rsplit_once(':') {
        Some(("localhost" | "127.0.0.1" | "[::1]" | "::1", port)) => format!("localhost:{port}"),
        _ => place,
    }
}

fn link_command() -> Command {
    LinkFlags::augment_args(Command::new("").no_binary_name(true))
}

/// The flags that have a twin. There is only one set of metrics.
fn originals() -> impl Iterator<Item = Arg> {
    let all: Vec<_> = link_command().get_arguments().cloned().collect();
    all.into_iter().filter(|flag| flag.get_id() != "metrics_listen")
}

fn go_name(flag: &Arg) -> Option<&'static str> {
    GO_NAMES.into_iter().find(|(field, _)| flag.get_id() == field).map(|(_, name)| name)
}

fn twin_of(flag: &Arg) -> Arg {
    let (field, long) = (flag.get_id().as_str(), flag.get_long().unwrap_or_default());
    let go_alias = go_name(flag).filter(|&name| name != long).map(|name| format!("tnc2-{name}"));
    flag.clone()
        .id(format!("{TWIN}{field}"))
        .long(format!("tnc2-{long}"))
        .aliases(go_alias)
        .help(format!("As --{long}"))
        .help_heading("Second TNC")
        .hide(!LISTED.contains(&field))
}

/// What was given for the twin of `flag`, written as if for `flag` itself.
fn arguments_of_twin(flag: &Arg, matches: &ArgMatches) -> Vec<OsString> {
    let field = flag.get_id().as_str();
    let given = |field: &str| {
        let is_given = matches.value_source(field) > Some(ValueSource::DefaultValue);
        if is_given { matches.get_raw(field) } else { None }
    };
    let shared = if SHARED.contains(&field) { given(field) } else { None };
    let values = given(&format!("{TWIN}{field}")).or(shared).into_iter().flatten();
    let name = OsString::from(format!("--{}=", flag.get_long().unwrap_or_default()));
    values.map(|value| [&name, value].into_iter().collect()).collect()
}

impl Args for TncFlags {
    fn augment_args(command: Command) -> Command {
        let with_go_names = |flag: Arg| match go_name(&flag) {
            Some(name) => flag.aliases([format!("tnc-{name}"), format!("tnc1-{name}")]),
            None => flag,
        };
        let command = LinkFlags::augment_args(command).mut_args(with_go_names);
        command.args(originals().map(|flag| twin_of(&flag)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for TncFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let arguments = originals().flat_map(|flag| arguments_of_twin(&flag, matches));
        let second = LinkFlags::from_arg_matches(&link_command().try_get_matches_from(arguments)?)?;
        Ok(Self { first: LinkFlags::from_arg_matches(matches)?, second })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

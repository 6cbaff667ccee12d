//! Flags that several programs share.

use super::{
    airtime::{AirtimeFlags, KeyupFlag},
    command_line::CommandLine,
    metrics::MetricsFlag,
    serial::LineFlags,
    setup::SetupFlags,
    values,
};
use crate::{
    Batch, Endpoint, Link, Protocol, SendOptions,
    actors::files::airtime::{AirTime, Allowance},
    cli::shell::{
        exit::{Unreachable, Usage, refuse_if},
        signals::Life,
    },
    codec::text::{clock, size},
    store::photo::Shrink,
    tnc::Tnc,
};
use clap::{
    Args, ValueEnum,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use std::time::Duration;
use tracing::{info, warn};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Connection {
    Tcp,
    Serial,
}

// XON/XOFF is not offered: KISS does not escape those bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum FlowControl {
    #[value(alias = "false")]
    None,
    #[value(aliases = ["rtscts", "true"])]
    Hardware,
}

/// Where a TNC is.
#[derive(Clone, Debug)]
pub(crate) enum TncPlace {
    Tcp { host: String, port: u16 },
    Serial(String),
}

#[derive(Debug, Args)]
#[command(next_help_heading = "TNC")]
pub(crate) struct LinkFlags {
    /// How the TNC is connected [default: tcp, or serial with --serial-port]
    #[arg(long, ignore_case = true)]
    connection: Option<Connection>,
    /// The TNC's host [default: 127.0.0.1]
    #[arg(long, value_parser = values::host)]
    host: Option<String>,
    /// The TNC's KISS port over TCP; Direwolf's is 8001 [default: 9001]
    #[arg(long, value_parser = values::tcp_port)]
    port: Option<u16>,
    /// The TNC's serial port, such as /dev/ttyUSB0 or COM3
    #[arg(long, value_name = "DEVICE")]
    serial_port: Option<String>,
    /// The serial port's speed
    #[arg(long, default_value_t = 115_200, value_parser = value_parser!(u32).range(1..))]
    baud: u32,
    /// The serial port's flow control; hardware is RTS/CTS
    #[arg(long, value_name = "KIND", default_value = "none", ignore_case = true)]
    #[arg(num_args = 0..=1, default_missing_value = "hardware")]
    flow_control: FlowControl,
    #[command(flatten)]
    lines: LineFlags,
    /// The radio port of a multi-port TNC
    #[arg(long, value_name = "0-15", default_value_t = 0, value_parser = value_parser!(u8).range(..=15))]
    pub kiss_port: u8,
    /// Reconnect over TCP after this much silence; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = values::seconds)]
    tcp_read_deadline: Duration,
    #[command(flatten)]
    pub metrics: MetricsFlag,
    #[command(flatten)]
    setup: SetupFlags,
    #[command(flatten)]
    pub airtime: AirtimeFlags,
}

impl LinkFlags {
    /// Refuses a command line with both TCP and serial flags, unless it says which are meant.
    pub fn refuse_two_connections(typed: &CommandLine) -> Result<(), Usage> {
        // A bridge has the same flags again for its second TNC.
        for prefix in ["", "tnc2_"] {
            let first = |fields: &[&str]| {
                fields.iter().map(|field| format!("{prefix}{field}")).find(|field| typed.has(field))
            };
            if let Some((tcp, serial)) =
                first(&["host", "port"]).zip(first(&["serial_port", "baud"]))
                && first(&["connection"]).is_none()
            {
                let [tcp, serial] = [tcp, serial].map(|field| field.replace('_', "-"));
                return Err(Usage(format!(
                    "--{tcp} is for a TNC on TCP, and --{serial} for one on a serial port; leave one out"
                )));
            }
        }
        Ok(())
    }

    /// Refuses these flags where `instead` uses no TNC.
    pub fn refuse_with(instead: &str, typed: &CommandLine) -> Result<(), Usage> {
        typed.any_of::<Self>().map_or(Ok(()), |flag| {
            Err(Usage(format!(
                "{instead} uses no TNC, so --{flag} would do nothing; leave one out"
            )))
        })
    }

    /// Whether an address was given, even one that equals the default.
    pub fn names_a_tnc(&self) -> bool {
        self.host.is_some() || self.port.is_some() || self.device().is_some()
    }

    /// Takes `place` instead of the TNC that a variable or a file names. A flag whose field `is_typed` must agree.
    pub fn move_to(
        &mut self,
        place: TncPlace,
        is_typed: impl Fn(&str) -> bool,
    ) -> Result<(), Usage> {
        let refuse = |fields: &[&str], why: &str| match fields.iter().find(|field| is_typed(field))
        {
            Some(field) => Err(Usage(format!("--{} {why}; leave it out", field.replace('_', "-")))),
            None => Ok(()),
        };
        refuse(
            &["connection", "host", "port", "serial_port"],
            "names a TNC that is named already",
        )?;
        self.connection = None;
        match place {
            TncPlace::Serial(device) => self.serial_port = Some(device),
            TncPlace::Tcp { host, port } => {
                refuse(&["baud", "flow_control", "dtr", "rts"], "is for a TNC on a serial port")?;
                self.host = Some(host);
                self.port = Some(port);
                self.serial_port = None;
                self.flow_control = FlowControl::None;
                self.lines = LineFlags::default();
            }
        }
        Ok(())
    }

    fn device(&self) -> Option<&str> {
        self.serial_port.as_deref().filter(|device| !device.is_empty())
    }

    pub fn endpoint(&self) -> Result<Endpoint, Usage> {
        let rts_cts = self.flow_control == FlowControl::Hardware;
        let endpoint = match (self.connection, self.device()) {
            (Some(Connection::Serial) | None, Some(device)) if rts_cts => {
                Endpoint::serial_with_flow_control(device, self.baud)
            }
            (Some(Connection::Serial) | None, Some(device)) => Endpoint::serial(device, self.baud),
            (connection, device) => {
                let serial = matches!(connection, Some(Connection::Serial));
                refuse_if(
                    serial,
                    "--connection=serial needs --serial-port, such as /dev/ttyUSB0 or COM3",
                )?;
                refuse_if(
                    device.is_some(),
                    "--serial-port does not go with --connection=tcp; leave one out",
                )?;
                refuse_if(rts_cts, "--flow-control is for a serial port; give --serial-port")?;
                let tcp = Endpoint::tcp(
                    self.host.as_deref().unwrap_or("127.0.0.1"),
                    self.port.unwrap_or(9001),
                );
                values::unless_zero(self.tcp_read_deadline)
                    .into_iter()
                    .fold(tcp, Endpoint::reconnect_when_idle)
            }
        };
        self.configure(self.lines.apply(endpoint)?)
    }

    /// Gives an endpoint at any address the KISS port, TNC settings and air time of these flags.
    pub fn configure(&self, endpoint: Endpoint) -> Result<Endpoint, Usage> {
        Ok(self.airtime.apply(endpoint).kiss_port(self.kiss_port).setup(self.setup.setup()?))
    }

    /// One connection, on which nothing has been sent.
    pub async fn open_directly(&self) -> anyhow::Result<Tnc> {
        let endpoint = self.endpoint()?;
        if let Some(exporter) = self.metrics.bind().await? {
            exporter.start(None);
        }
        Ok(Tnc::open(&endpoint).await.map_err(|error| Unreachable::new(&endpoint, error))?)
    }

    /// A service waits for a TNC that is not up yet; a one-shot program fails at once.
    pub async fn open(&self, life: Life) -> anyhow::Result<Link> {
        let endpoint = self.endpoint()?;

        let exporter = self.metrics.bind().await?;
        let link = match life {
            Life::Service => Link::connect_lazily(endpoint),
            Life::OneShot => Link::connect(endpoint.clone())
                .await
                .map_err(|error| Unreachable::new(&endpoint, error))?,
        };
        if let Some(exporter) = exporter {
            exporter.start(Some(link.clone()));
        }
        Ok(link)
    }
}

#[derive(Clone, Copy, Debug, Args)]
pub(crate) struct ShrinkFlags {
    /// In place of each larger picture, send the best JPEG of this size or air time, such as 30k or 3min
    #[arg(long, value_name = "SIZE|TIME")]
    shrink: Option<Allowance>,
    /// Let a shrunk photo keep where and when it was taken; it keeps no other metadata
    #[arg(long)]
    keep_location: bool,
}

impl ShrinkFlags {
    pub fn check(self) -> Result<(), Usage> {
        refuse_if(
            self.keep_location && !self.is_given(),
            "--keep-location goes only with --shrink; without that a photo keeps all its metadata",
        )
    }

    pub fn is_given(self) -> bool {
        self.shrink.is_some()
    }

    /// This blocks.
    pub fn apply(self, mut batch: Batch, channel: AirTime) -> Batch {
        let Some(allowance) = self.shrink else { return batch };
        let limit = channel.bytes_in(allowance);
        if let Allowance::AirTime(time) = allowance {
            info!("a photo may take {}, which is {} {}", clock(time), size(limit), channel.basis());
        }
        for (name, why) in batch.shrink_photos(Shrink { limit, keep_location: self.keep_location })
        {
            warn!("{name} will not be sent, since it cannot be shrunk: {why}");
        }
        batch
    }
}

pub(crate) fn protocols() -> impl TypedValueParser<Value = Protocol> {
    PossibleValuesParser::new(["auto", "classic", "fast"]).map(|name| {
        match name.to_ascii_lowercase().as_str() {
            "classic" => Protocol::Classic,
            "fast" => Protocol::Fast,
            _ => Protocol::Auto,
        }
    })
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Sending")]
pub(crate) struct SendingFlags {
    /// The wire protocol; auto is fast with a kissferry station, and classic with any other
    #[arg(long, default_value = "auto", ignore_case = true, value_parser = protocols())]
    pub protocol: Protocol,
    /// The longest information field that both TNCs take, from 64 to 1024
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = value_parser!(u16).range(64..=1024))]
    paclen: u16,
    /// Frames in a burst
    #[arg(long, value_name = "FRAMES", default_value = "auto", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(["auto", "1", "2", "4", "6", "8", "10"]))]
    window_size: String,
    /// Do not compress
    #[arg(long)]
    no_compress: bool,
    /// Send Base64 text instead of binary data, by the classic protocol
    #[arg(long)]
    base64: bool,
    /// With --timeout-retries, how much silence ends a transfer
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    timeout_seconds: u64,
    /// How many more timeouts to wait, each half as long again
    #[arg(long, value_name = "COUNT", default_value_t = 5)]
    timeout_retries: u32,
}

impl SendingFlags {
    pub fn options(&self, keyup: KeyupFlag) -> Result<SendOptions, Usage> {
        refuse_if(
            self.base64 && self.protocol == Protocol::Fast,
            "--base64 means the classic protocol, so it does not go with --protocol=fast",
        )?;
        Ok(SendOptions {
            protocol: self.protocol,
            max_keyup: keyup.longest(),
            paclen: self.paclen,
            compress: !self.no_compress,
            base64: self.base64,
            window: self.window_size.parse().ok(),
            timeout: Duration::from_secs(self.timeout_seconds),
            retries: self.timeout_retries,
            ..SendOptions::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::{Command, FromArgMatches};

    #[test]
    fn a_given_address_is_told_from_the_same_one_by_default() {
        for (line, named) in [("x", false), ("x --port=9001", true), ("x --host=127.0.0.1", true)] {
            let given =
                LinkFlags::augment_args(Command::new("x")).get_matches_from(line.split(' '));
            let flags = LinkFlags::from_arg_matches(&given).unwrap();
            assert_eq!(flags.endpoint().unwrap().to_string(), "127.0.0.1:9001");
            assert_eq!(flags.names_a_tnc(), named, "{line}");
        }
    }
}

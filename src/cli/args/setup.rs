//! The flags that say what to tell the TNC.

use super::tnc_line::TncLine;
use crate::{
    cli::shell::exit::Usage,
    tnc::{Band, Device, Setting, Setup, Speed},
};
use clap::{
    Args,
    builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser},
};
use std::time::Duration;

const DEVICES: &[(&str, Device)] = &[
    ("th-d75", Device::ThD75),
    ("th-d74", Device::ThD74),
    ("tm-d710", Device::TmD710),
    ("tnc2", Device::Tnc2),
    ("kantronics", Device::Kantronics),
];
const BANDS: &[(&str, Band)] = &[("a", Band::A), ("b", Band::B)];
const SPEEDS: &[(&str, Speed)] = &[("1200", Speed::Bps1200), ("9600", Speed::Bps9600)];

const INIT_HELP: &str = "A command on the way into KISS mode; may be repeated. <0x03> is a byte. \
    At the end, <nocr> leaves out the CR and <wait 2> pauses for 2 seconds instead of 1";

#[derive(Debug, Args)]
#[command(next_help_heading = "TNC settings (sent only if given)")]
pub(crate) struct SetupFlags {
    /// Put this kind of TNC in KISS mode, and take it out again at exit
    #[arg(long, value_name = "MODEL", ignore_case = true, value_parser = one_of(DEVICES))]
    tnc: Option<Device>,
    /// The band that a Kenwood's TNC uses [default: a]
    #[arg(long, value_name = "BAND", ignore_case = true, value_parser = one_of(BANDS))]
    tnc_band: Option<Band>,
    /// A Kenwood's bits per second on the air
    #[arg(long, value_name = "BITRATE", value_parser = one_of(SPEEDS))]
    tnc_speed: Option<Speed>,
    #[arg(long, value_name = "LINE", help = INIT_HELP)]
    tnc_init: Vec<TncLine>,
    /// A command after leaving KISS mode, written as for --tnc-init; may be repeated
    #[arg(long, value_name = "LINE")]
    tnc_exit: Vec<TncLine>,
    /// Milliseconds from keying up to the first frame, in steps of 10
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    tx_delay: Option<Duration>,
    /// The chance of transmitting in a clear slot is this plus one, in 256
    #[arg(long, value_name = "0-255")]
    persistence: Option<u8>,
    /// Milliseconds between those chances, in steps of 10
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    slot_time: Option<Duration>,
    /// Milliseconds to stay keyed after the last frame, in steps of 10
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    tx_tail: Option<Duration>,
    /// Transmit without waiting for a clear channel; =false sets half duplex
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    full_duplex: Option<bool>,
}

impl SetupFlags {
    pub fn setup(&self) -> Result<Setup, Usage> {
        let hint = if self.tnc.is_none() { "; name it with --tnc" } else { "" };
        let mut setup = self.tnc.map(Setup::new).unwrap_or_default();
        if let Some(band) = self.tnc_band {
            setup = setup.band(band).map_err(|why| Usage(format!("--tnc-band: {why}{hint}")))?;
        }
        for (flag, setting, hint) in [
            ("--tnc-speed", self.tnc_speed.map(Setting::Speed), hint),
            ("--tx-delay", self.tx_delay.map(Setting::TxDelay), ""),
            ("--persistence", self.persistence.map(Setting::Persistence), ""),
            ("--slot-time", self.slot_time.map(Setting::SlotTime), ""),
            ("--tx-tail", self.tx_tail.map(Setting::TxTail), ""),
            ("--full-duplex", self.full_duplex.map(Setting::FullDuplex), ""),
        ] {
            if let Some(setting) = setting {
                setup = setup.with(setting).map_err(|why| Usage(format!("{flag}: {why}{hint}")))?;
            }
        }
        for line in &self.tnc_init {
            setup = setup.entry_line(line.bytes.clone(), line.pause);
        }
        for line in &self.tnc_exit {
            setup = setup.exit_line(line.bytes.clone(), line.pause);
        }
        Ok(setup)
    }
}

fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|&(name, _)| name)).try_map(move |typed| {
        let choice = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&typed));
        choice.map(|&(_, value)| value).ok_or("not one of the possible values")
    })
}

fn milliseconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.trim().trim_end_matches("ms").trim_end().parse();
    number.map(Duration::from_millis).map_err(|_| "write a number of milliseconds, such as 300")
}

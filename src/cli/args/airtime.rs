//! The flags that say how fast the channel is, and how much of its time to take.

use super::{command_line::CommandLine, values};
use crate::{
    Endpoint,
    cli::shell::exit::{Usage, refuse_if},
    protocol::transmitter::USUAL_KEYUP,
};
use clap::{Args, value_parser};
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, Args)]
pub(crate) struct KeyupFlag {
    /// The longest transmission [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = values::keyup)]
    max_keyup: Option<Duration>,
}

impl KeyupFlag {
    pub fn longest(self) -> Duration {
        self.max_keyup.unwrap_or(USUAL_KEYUP)
    }
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Air time (for programs that transmit)")]
pub(crate) struct AirtimeFlags {
    /// The channel's bits per second [default: measured by a transfer, or else 1200]
    #[arg(long, value_parser = value_parser!(u32).range(50..))]
    pub bitrate: Option<u32>,
    #[command(flatten)]
    pub keyup: KeyupFlag,
    /// Transmit for at most this share of the time, such as 25% [default: no limit]
    #[arg(long, value_name = "SHARE", value_parser = values::duty_cycle)]
    pub duty_cycle: Option<f64>,
}

impl AirtimeFlags {
    pub fn apply(&self, endpoint: Endpoint) -> Endpoint {
        let endpoint = endpoint.max_keyup(self.keyup.longest());
        let endpoint = self.bitrate.into_iter().fold(endpoint, Endpoint::bitrate);
        self.duty_cycle.into_iter().fold(endpoint, Endpoint::duty_cycle)
    }

    /// For a program that transmits nothing: refuses these flags if they were typed, and forgets
    /// them if they came from a variable or a file.
    pub fn refuse_in(&mut self, program: &str, typed: &CommandLine) -> Result<(), Usage> {
        *self = Self::default();
        typed.any_of::<Self>().map_or(Ok(()), |flag| {
            Err(Usage(format!(
                "{program} transmits nothing, so --{flag} would do nothing; leave it out"
            )))
        })
    }

    /// For a program that hears no answers, and so cannot find the channel's speed by itself.
    pub fn refuse_keyup_without_bitrate(&self, typed: &CommandLine) -> Result<(), Usage> {
        refuse_if(
            typed.has("max_keyup") && self.bitrate.is_none(),
            "here nothing measures the channel's speed, so --max-keyup needs --bitrate",
        )
    }
}

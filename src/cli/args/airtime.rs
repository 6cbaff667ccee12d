//! The flags that say how fast the channel is, and how much of its time to take.

use super::{command_line::CommandLine, values};
use crate::{
    Endpoint,
    cli::shell::exit::{Usage, refuse_if},
};
use clap::{Args, value_parser};

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Air time (for programs that transmit)")]
pub(crate) struct AirtimeFlags {
    /// The channel's bits per second [default: measured by a transfer, or else 1200]
    #[arg(long, value_parser = value_parser!(u32).range(50..))]
    pub bitrate: Option<u32>,
    /// Transmit for at most this share of the time, such as 25% [default: no limit]
    #[arg(long, value_name = "SHARE", value_parser = values::duty_cycle)]
    pub duty_cycle: Option<f64>,
}

impl AirtimeFlags {
    pub fn apply(&self, endpoint: Endpoint) -> Endpoint {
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

    /// For a program without file transfers, where only a duty cycle needs the bit rate.
    pub fn refuse_lone_bitrate(&self, typed: &CommandLine) -> Result<(), Usage> {
        refuse_if(
            typed.has("bitrate") && self.duty_cycle.is_none(),
            "here --bitrate serves only to reckon a duty cycle; give --duty-cycle, or leave it out",
        )
    }
}

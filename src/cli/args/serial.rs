//! The flags for the modem lines of a serial port.

use crate::{Endpoint, cli::shell::exit::Usage};
use clap::{Args, builder::BoolishValueParser};

#[derive(Debug, Default, Args)]
pub(crate) struct LineFlags {
    /// The serial port's DTR line; give off if it keys your radio [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    dtr: Option<bool>,
    /// The serial port's RTS line; give off if it keys your radio [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    rts: Option<bool>,
}

impl LineFlags {
    pub fn apply(&self, mut endpoint: Endpoint) -> Result<Endpoint, Usage> {
        let refusal = |flag, why| Usage(format!("{flag}: {why}; leave it out"));
        if let Some(level) = self.dtr {
            endpoint = endpoint.dtr(level).map_err(|why| refusal("--dtr", why))?;
        }
        if let Some(level) = self.rts {
            endpoint = endpoint.rts(level).map_err(|why| refusal("--rts", why))?;
        }
        Ok(endpoint)
    }
}

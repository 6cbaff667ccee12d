//! The kinds of radio and modem that an operator can choose, and the settings that follow from each.

use super::file::SettingsFile;
use clap::{ValueEnum, builder::PossibleValue};

/// What suits one kind. A setting that is `None` is best left to be learnt, or at its default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Modem {
    /// What `--modem` calls it.
    name: &'static str,
    pub description: &'static str,
    bitrate: Option<u32>,
    paclen: Option<u16>,
}

const fn modem(
    name: &'static str,
    description: &'static str,
    bitrate: Option<u32>,
    paclen: Option<u16>,
) -> Modem {
    Modem { name, description, bitrate, paclen }
}

/// The answer that changes nothing.
pub(super) const UNKNOWN: &str = "I don't know";

/// `docs/tnc.md` gives the reasons. A `paclen` is the modem's longest frame less two addresses.
pub(super) const MODEMS: [Modem; 6] = [
    modem("1200", "1200 bit/s packet on VHF or UHF, keyed by PTT or by VOX", Some(1200), None),
    modem("9600", "9600 bit/s packet", Some(9600), None),
    modem("300", "300 bit/s packet on HF", Some(300), None),
    modem("freedv", "A FreeDV data mode with frames of about 500 bytes", None, Some(490)),
    modem("mercury", "Mercury's KISS port", Some(316), Some(107)),
    modem("meshcore", "MeshCore's KISS modem", None, Some(239)),
];

impl ValueEnum for Modem {
    fn value_variants<'a>() -> &'a [Self] {
        &MODEMS
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name).help(self.description))
    }
}

impl Modem {
    /// Reads a number from the list, which begins with [`UNKNOWN`]. That is `None`.
    pub fn parse(answer: &str) -> Result<Option<Self>, String> {
        match answer.parse::<usize>() {
            _ if answer.eq_ignore_ascii_case(UNKNOWN) => Ok(None),
            Ok(1) => Ok(None),
            Ok(number @ 2..) if number - 2 < MODEMS.len() => Ok(Some(MODEMS[number - 2])),
            _ => Err(format!("the list has the numbers 1 to {}", MODEMS.len() + 1)),
        }
    }

    /// Also removes what was saved for another modem.
    pub fn write_to(self, file: &mut SettingsFile) {
        for (key, value) in [("bitrate", self.bitrate), ("paclen", self.paclen.map(u32::from))] {
            match value {
                Some(value) => file.set(key, i64::from(value)),
                None => file.remove(key),
            }
        }
    }
}

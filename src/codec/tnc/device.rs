//! The TNCs that start at a command prompt, and the way from there to KISS.

use super::setting::Speed;
use std::{fmt, time::Duration};

/// A TNC or radio that must be told to enter KISS mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// Kenwood TH-D75.
    ThD75,
    /// Kenwood TH-D74.
    ThD74,
    /// Kenwood TM-D710.
    TmD710,
    /// The TAPR TNC-2 and its clones.
    Tnc2,
    /// The Kantronics KPC and KAM series.
    Kantronics,
}

/// The side of a Kenwood radio that its TNC uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Band {
    /// Band A.
    #[default]
    A,
    /// Band B.
    B,
}

/// A line for the device's prompt, and how long it takes to act on it.
pub(crate) struct Step {
    pub line: &'static str,
    pub pause: Duration,
}

impl Device {
    /// Replies differ by firmware, and a TNC already in KISS gives none, so these go by time.
    pub(crate) fn entry(self, band: Band, speed: Speed) -> Vec<Step> {
        let step = |line, millis| Step { line, pause: Duration::from_millis(millis) };
        let tnc_on = match band {
            Band::A => "TN 2,0\r",
            Band::B => "TN 2,1\r",
        };
        let hbaud = match speed {
            Speed::Bps1200 => "HBAUD 1200\r",
            Speed::Bps9600 => "HBAUD 9600\r",
        };
        match self {
            Self::ThD75 | Self::ThD74 => vec![step(tnc_on, 1000)],
            Self::TmD710 => vec![
                step("TC 1\r", 200),
                step(tnc_on, 4000),
                step(hbaud, 200),
                step("KISS ON\r", 200),
                step("RESTART\r", 2000),
            ],
            Self::Tnc2 => vec![step("KISS ON\r", 200), step("RESTART\r", 2000)],
            Self::Kantronics => vec![step("INTFACE KISS\r", 200), step("RESET\r", 2000)],
        }
    }

    pub(super) fn is_handheld(self) -> bool {
        matches!(self, Self::ThD75 | Self::ThD74)
    }

    pub(super) fn has_bands(self) -> bool {
        self.is_handheld() || self == Self::TmD710
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ThD75 => "TH-D75",
            Self::ThD74 => "TH-D74",
            Self::TmD710 => "TM-D710",
            Self::Tnc2 => "TNC-2",
            Self::Kantronics => "Kantronics TNC",
        })
    }
}

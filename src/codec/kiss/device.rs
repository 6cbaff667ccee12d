//! The TNCs that start at a command prompt, and the way from there to KISS and back.

use super::FESC;
use bytes::{BufMut, Bytes, BytesMut};
use memchr::memmem;
use std::{fmt, time::Duration};

/// What a TNC-2 or a Kantronics needs for a simple command.
const BRIEF: Duration = Duration::from_millis(200);
/// What a Kenwood needs between two lines, and any TNC to come back to its prompt.
pub(crate) const SETTLE: Duration = Duration::from_secs(1);
/// What a TNC needs to restart.
const RESTART: Duration = Duration::from_secs(2);
/// What a TM-D710 needs to power its TNC.
const POWER_UP: Duration = Duration::from_secs(4);

/// Ctrl-C leaves converse mode, in which the entry lines would be transmitted. Ctrl-X goes first:
/// it cancels a half-typed line, and a TNC that is in KISS already takes it for an unknown
/// command, where it would take Ctrl-C for the one that sets the slot time.
const TO_PROMPT: &str = "\x18\x03";
/// Gives a TM-D710's serial port to the radio rather than to its TNC.
const TO_RADIO: &str = "TC 1\r";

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

/// Bytes for the device's prompt, and how long it takes to act on them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub line: Bytes,
    pub pause: Duration,
}

impl Step {
    pub(crate) fn new(line: impl Into<Bytes>, pause: Duration) -> Self {
        Self { line: line.into(), pause }
    }
}

/// The bit rate on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Speed {
    /// 1200 bit/s AFSK.
    Bps1200,
    /// 9600 bit/s GMSK.
    Bps9600,
}

impl Band {
    fn digit(self) -> char {
        match self {
            Self::A => '0',
            Self::B => '1',
        }
    }
}

// Replies differ by firmware, and a TNC already in KISS gives none, so all steps go by time.
impl Device {
    /// The way to the prompt at which the device takes its settings.
    pub(crate) fn approach(self, band: Band, speed: Speed) -> Vec<Step> {
        let hbaud = match speed {
            Speed::Bps1200 => "HBAUD 1200\r",
            Speed::Bps9600 => "HBAUD 9600\r",
        };
        match self {
            Self::ThD75 | Self::ThD74 => Vec::new(),
            Self::TmD710 => vec![
                Step::new(TO_RADIO, SETTLE),
                Step::new(format!("TN 2,{}\r", band.digit()), POWER_UP),
                Step::new(hbaud, SETTLE),
            ],
            Self::Tnc2 | Self::Kantronics => vec![Step::new(TO_PROMPT, BRIEF)],
        }
    }

    /// The way from that prompt into KISS mode.
    pub(crate) fn entry(self, band: Band) -> Vec<Step> {
        match self {
            Self::ThD75 | Self::ThD74 => {
                vec![Step::new(format!("TN 2,{}\r", band.digit()), SETTLE)]
            }
            Self::TmD710 => vec![Step::new("KISS ON\r", SETTLE), Step::new("RESTART\r", RESTART)],
            Self::Tnc2 => vec![Step::new("KISS ON\r", BRIEF), Step::new("RESTART\r", RESTART)],
            Self::Kantronics => {
                vec![Step::new("INTFACE KISS\r", BRIEF), Step::new("RESET\r", RESTART)]
            }
        }
    }

    /// What follows the end of KISS mode: a TM-D710 is taken out of packet mode too.
    pub(crate) fn exit(self, band: Band) -> Vec<Step> {
        if self != Self::TmD710 {
            return Vec::new();
        }
        let tnc_off = format!("TN 0,{}\r", band.digit());
        vec![Step::new(TO_RADIO, SETTLE), Step::new(tnc_off, Duration::ZERO)]
    }

    /// Makes the bytes of a KISS frame safe for the device. A TM-D710 obeys `TC 0` and CR even
    /// there, and then hears nothing. It drops an FESC before the `C`, and keeps the `C`.
    pub(crate) fn disarm(self, wire: Bytes) -> Bytes {
        if self != Self::TmD710 {
            return wire;
        }
        let mut safe = BytesMut::new();
        let mut copied = 0;
        for start in memmem::find_iter(&wire, b"TC 0\r") {
            safe.put_slice(&wire[copied..=start]);
            safe.put_u8(FESC);
            copied = start + 1;
        }
        safe.put_slice(&wire[copied..]);
        safe.freeze()
    }

    pub(crate) fn is_handheld(self) -> bool {
        matches!(self, Self::ThD75 | Self::ThD74)
    }

    pub(crate) fn has_bands(self) -> bool {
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

//! The parameters, and how each kind is typed and shown.

use crate::{
    Callsign, Via,
    connected::{Options, Version},
};
use anyhow::{Context, Result, bail, ensure};
use std::time::Duration;

/// The defaults are in [`super::table`].
#[derive(Default)]
pub(super) struct Settings {
    pub adrdisp: bool,
    pub axversion: Version,
    pub beacon: Beacon,
    pub btext: String,
    pub budlist: bool,
    pub cbell: bool,
    pub check: Number<0, 250>,
    pub cmsg: Greeting,
    pub conmode: Mode,
    pub conok: bool,
    pub constamp: bool,
    pub cr: bool,
    pub ctext: String,
    pub dayusa: bool,
    pub digipeat: bool,
    pub frack: Number<1, 15>,
    pub headerln: bool,
    pub idtext: String,
    pub intface: Interface,
    pub lcalls: Vec<Callsign>,
    pub mall: bool,
    pub maxframe: Number<1, 63>,
    pub maxusers: Number<1, 26>,
    pub mcom: bool,
    pub mcon: bool,
    pub monitor: bool,
    pub mrpt: bool,
    pub mstamp: bool,
    pub myalias: Option<Callsign>,
    pub mycall: Option<Callsign>,
    pub nomode: bool,
    pub paclen: Number<0, 256>,
    pub pass: Key,
    pub retry: Number<0, 15>,
    pub streamca: bool,
    pub streamev: bool,
    pub streamshow: bool,
    pub streamsw: Key,
    pub trace: bool,
    pub unproto: Option<Route>,
    pub users: Number<1, 26>,
    pub utc: bool,
    pub yapp: Senders,
    pub yappdir: String,
    /// PACLEN or MAXFRAME has been set, so the path is taken to need that for files too.
    pub frames_chosen: bool,
}

impl Settings {
    pub fn options(&self) -> Options {
        Options {
            version: self.axversion,
            frack: Duration::from_secs(self.frack.0.into()),
            retries: self.retry.0 as u8,
            window: self.maxframe.0 as u8,
            paclen: if self.paclen.0 == 0 { 256 } else { self.paclen.0 },
            check: Duration::from_secs(10) * self.check.0.into(),
            ..Options::default()
        }
    }

    /// Files go in the longest frames and bursts that the other station and the channel allow.
    pub fn options_for_files(&self) -> Options {
        let options = self.options();
        if self.frames_chosen { options } else { Options { window: 32, paclen: 256, ..options } }
    }

    pub fn mycall(&self) -> Result<Callsign> {
        self.mycall.context("set your callsign first, as in MYCALL N0CALL")
    }

    pub fn stamp(&self, time: jiff::Timestamp) -> String {
        let zone = if self.utc { jiff::tz::TimeZone::UTC } else { jiff::tz::TimeZone::system() };
        let format = if self.dayusa { "%m/%d/%y %H:%M:%S" } else { "%d-%m-%y %H:%M:%S" };
        time.to_zoned_datetime(zone).strftime(format).to_string()
    }
}

pub(super) trait Value {
    /// Leaves the value as it was if `text` is wrong.
    fn set(&mut self, text: &str) -> Result<()>;
    fn show(&self) -> String;
}

/// A value that is one of some words. The first word for a value is the one shown.
macro_rules! one_of {
    ($type:ty: $($word:literal => $value:expr),+) => {
        impl Value for $type {
            fn set(&mut self, text: &str) -> Result<()> {
                *self = match text.to_ascii_uppercase().as_str() {
                    $($word => $value,)+
                    _ => bail!("{text:?} is not one of {}", [$($word),+].join(", ")),
                };
                Ok(())
            }

            fn show(&self) -> String {
                let word = [$(($word, $value)),+].into_iter().find(|(_, value)| value == self);
                word.map_or("", |(word, _)| word).to_owned()
            }
        }
    };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Command,
    Converse,
    Transparent,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Greeting {
    #[default]
    Off,
    On,
    ThenDisconnect,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Interface {
    #[default]
    Terminal,
    NewUser,
    /// A program is reading, which messages about callers would confuse.
    Bbs,
}

/// Who may send us files.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Senders {
    NoOne,
    #[default]
    Called,
    Anyone,
}

one_of!(Interface: "TERMINAL" => Interface::Terminal, "NEWUSER" => Interface::NewUser, "BBS" => Interface::Bbs);
one_of!(Senders: "ON" => Senders::Called, "OFF" => Senders::NoOne, "ALL" => Senders::Anyone);
one_of!(bool: "ON" => true, "OFF" => false, "YES" => true, "NO" => false, "Y" => true, "N" => false);
one_of!(Version: "AX25_22" => Version::V2_2, "AX25_20" => Version::V2_0, "AX25_10" => Version::V1_0);
one_of!(Greeting: "ON" => Greeting::On, "OFF" => Greeting::Off, "DISC" => Greeting::ThenDisconnect);
one_of!(Mode: "CONVERS" => Mode::Converse, "CONVERSE" => Mode::Converse, "CONV" => Mode::Converse,
    "TRANS" => Mode::Transparent);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Number<const MIN: u16, const MAX: u16>(pub u16);

impl<const MIN: u16, const MAX: u16> Number<MIN, MAX> {
    pub fn parse(text: &str) -> Result<u16> {
        let number = text.parse().ok().filter(|number| (MIN..=MAX).contains(number));
        number.with_context(|| format!("{text:?} is not a number from {MIN} to {MAX}"))
    }
}

impl<const MIN: u16, const MAX: u16> Value for Number<MIN, MAX> {
    fn set(&mut self, text: &str) -> Result<()> {
        Self::parse(text).map(|number| self.0 = number)
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// As on a TNC-2, `%` stands for nothing, since a command alone only shows its value.
fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !matches!(*text, "" | "%" | "&"))
}

impl Value for String {
    fn set(&mut self, text: &str) -> Result<()> {
        ensure!(text.len() <= 255, "the text has {} bytes, and 255 fit in a frame", text.len());
        given(text).unwrap_or_default().clone_into(self);
        Ok(())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

impl Value for Option<Callsign> {
    fn set(&mut self, text: &str) -> Result<()> {
        *self = given(text).map(str::parse).transpose()?;
        Ok(())
    }

    fn show(&self) -> String {
        self.map(|callsign| callsign.to_string()).unwrap_or_default()
    }
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '\t', ',']).filter(|word| !word.is_empty())
}

impl Value for Vec<Callsign> {
    fn set(&mut self, text: &str) -> Result<()> {
        *self = list(given(text).unwrap_or_default()).map(str::parse).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self) -> String {
        self.iter().map(Callsign::to_string).collect::<Vec<_>>().join(",")
    }
}

/// A station, and the digipeaters on the way to it.
#[derive(Clone)]
pub(super) struct Route(pub Callsign, pub Via);

impl Route {
    pub fn parse(text: &str) -> Result<Self> {
        let mut words = list(text).peekable();
        let to = words.next().context("name a station")?.parse()?;
        let via = words.next_if(|word| ["V", "VIA"].contains(&word.to_ascii_uppercase().as_str()));
        ensure!(via.is_some() == words.peek().is_some(), "a path is written W1AW VIA RELAY,WIDE");
        Ok(Self(to, words.collect::<Vec<_>>().join(",").parse()?))
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}{}", self.0, if self.1.is_empty() { "" } else { " VIA " }, self.1)
    }
}

impl Value for Option<Route> {
    fn set(&mut self, text: &str) -> Result<()> {
        *self = given(text).map(Route::parse).transpose()?;
        Ok(())
    }

    fn show(&self) -> String {
        self.as_ref().map(Route::to_string).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Beacon {
    /// Once after the channel falls quiet, rather than regularly.
    pub after: bool,
    tens: u16,
}

impl Beacon {
    pub fn interval(self) -> Option<Duration> {
        (self.tens > 0).then(|| Duration::from_secs(10) * self.tens.into())
    }
}

impl Value for Beacon {
    fn set(&mut self, text: &str) -> Result<()> {
        let upper = text.to_ascii_uppercase();
        let (after, tens) = match list(&upper).collect::<Vec<_>>()[..] {
            [word, tens] if "EVERY".starts_with(word) => (false, tens),
            [word, tens] if "AFTER".starts_with(word) => (true, tens),
            _ => bail!("give EVERY or AFTER, and tens of seconds"),
        };
        *self = Self { after, tens: Number::<0, 8640>::parse(tens)? };
        Ok(())
    }

    fn show(&self) -> String {
        format!("{} {}", if self.after { "AFTER" } else { "EVERY" }, self.tens)
    }
}

/// A character that has a meaning of its own in what is typed, or none.
#[derive(Clone, Copy, Default)]
pub(super) struct Key(pub Option<u8>);

impl Value for Key {
    fn set(&mut self, text: &str) -> Result<()> {
        let code = match text.as_bytes() {
            _ if text.eq_ignore_ascii_case("OFF") => Some(0),
            [character] => Some(*character),
            _ => text.strip_prefix('$').and_then(|hex| u8::from_str_radix(hex, 16).ok()),
        };
        let is_free = |code: &u8| {
            code.is_ascii_punctuation() || (code.is_ascii_control() && !b"\x03\r\n".contains(code))
        };
        let code =
            code.filter(is_free).context("give a punctuation mark, a code such as $7C, or OFF")?;
        self.0 = (code != 0).then_some(code);
        Ok(())
    }

    fn show(&self) -> String {
        format!("${:02X}", self.0.unwrap_or(0))
    }
}

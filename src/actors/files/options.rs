//! How to send a file.

use super::session::GroupRole;
use crate::{
    codec::{
        ax25::{Envelope, Via},
        files::{file_id::FileId, framing::Framing, keys::SecretKey, priority::Priority},
    },
    protocol::{
        retry::Patience,
        transmitter::{Party, USUAL_KEYUP},
    },
};
use std::{ops::RangeInclusive, time::Duration};
use tokio::sync::watch;

/// The wire protocol of a transfer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Fast if the other station knows it and the way carries it, else classic.
    #[default]
    Auto,
    /// The protocol of the Go suite.
    Classic,
    /// kissferry's own: erasure-coded and resumable.
    Fast,
}

/// On whose behalf a transfer goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Carriage {
    #[default]
    Own,
    /// It is a parcel, which only a station that reads parcels may take.
    Parcel,
    /// It is another station's bare file, for a recipient that may read no parcels.
    Forwarded,
}

/// Sending to every listener at once, with no answers.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Broadcast {
    /// How many times the file's length to send, from 1 to 10. The default is 1.5.
    pub redundancy: f64,
    /// The channel's bits per second, which no answer will tell. By default bursts are short, and
    /// spaced for 1200.
    pub bitrate: Option<u32>,
}

impl Broadcast {
    pub(crate) const REDUNDANCY: RangeInclusive<f64> = 1.0..=10.0;
}

impl Default for Broadcast {
    fn default() -> Self {
        Self { redundancy: 1.5, bitrate: None }
    }
}

/// How to send. The defaults suit most channels.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SendOptions {
    /// Which protocol to use.
    pub protocol: Protocol,
    /// Broadcast the file. Its destination is then only a label.
    pub broadcast: Option<Broadcast>,
    /// Signs for a station that asks. A broadcast cannot be signed.
    pub key: Option<SecretKey>,
    /// The digipeaters to go through.
    pub via: Via,
    /// Compress the file if that makes it smaller. On by default.
    pub compress: bool,
    /// Send Base64 text instead of binary data, which only the classic protocol can. Off by default.
    pub base64: bool,
    /// The most frames in a burst. By default it follows the channel.
    pub window: Option<u8>,
    /// With [`Self::retries`], how much silence ends a transfer. The default is 10 seconds.
    pub timeout: Duration,
    /// How many timeouts, each half as long again, follow the first. The default is 5.
    pub retries: u32,
    /// The transfer's ID. By default each gets a fresh one.
    pub file_id: Option<FileId>,
    /// The longest transmission, unless a single frame takes longer. The default is 30 seconds.
    pub max_keyup: Duration,
    /// The longest information field, from 64 to 1024 bytes. The default is 256.
    pub paclen: u16,
    /// Its precedence over other files that wait for the channel, here and at the receiver.
    pub priority: Priority,
    /// Set for each of the transfers to a group.
    pub(crate) group: Option<GroupRole>,
    /// Other stations may ask for the same file.
    pub(crate) is_public: bool,
    /// While this is true, the repeat of an opening that has had no answer waits, for up to a minute.
    pub(crate) repeats_wait: Option<watch::Receiver<bool>>,
    /// How the station's command was framed, if it has asked our server for the file.
    pub(crate) command_framing: Option<Framing>,
    /// The transfer follows a command, which has named its file.
    pub(crate) solicited: bool,
    /// The file is the first of a batch, all of which the receiver may take in the same transfer.
    pub(crate) leads_batch: bool,
    pub(crate) carriage: Carriage,
}

impl SendOptions {
    pub(crate) const PACLEN: RangeInclusive<u16> = 64..=1024;

    /// The protocol to use, as narrowed by the other options, or why the options do not go together.
    pub(crate) fn usable_protocol(&self) -> Result<Protocol, &'static str> {
        let sound = |broadcast: Broadcast| {
            Broadcast::REDUNDANCY.contains(&broadcast.redundancy) && broadcast.bitrate != Some(0)
        };
        match (self.protocol, self.broadcast.is_some(), self.base64) {
            _ if !Self::PACLEN.contains(&self.paclen) => Err("paclen must be from 64 to 1024"),
            _ if !self.broadcast.is_none_or(sound) => {
                Err("a broadcast needs a redundancy from 1 to 10, and a bit rate above 0")
            }
            (_, true, _) if self.key.is_some() => Err("a broadcast cannot be signed"),
            (Protocol::Classic, true, _) => Err("the classic protocol cannot broadcast"),
            (Protocol::Fast, _, true) | (_, true, true) => Err(
                "only the classic protocol sends Base64, so it goes with neither the fast protocol nor a broadcast",
            ),
            (_, true, false) => Ok(Protocol::Fast),
            (_, false, true) => Ok(Protocol::Classic),
            (protocol, false, false) => Ok(protocol),
        }
    }

    /// A copy whose timeout is long enough for both stations to sit out the rests that a duty cycle imposes.
    pub(crate) fn with_timeout_for_rests(&self, rest: Duration) -> Self {
        // With the usual retries, the silence that ends a transfer is then three rests long.
        const TIMEOUTS_IN_A_REST: u32 = 7;
        Self { timeout: self.timeout.max(rest / TIMEOUTS_IN_A_REST), ..self.clone() }
    }

    /// Whether the station is presumed to read offers and take turns, before it has shown that. Groups are for
    /// such stations, and older ones put no check on a command.
    pub(crate) fn is_likely_new(&self) -> bool {
        self.group.is_some() || self.command_framing == Some(Framing::Checked)
    }

    /// Whom frames in `envelope` are for, as a net sees it. `None` if they are to take no turns.
    pub(crate) fn party(&self, envelope: &Envelope) -> Option<Party> {
        let takes_turns =
            self.broadcast.is_none() && self.usable_protocol() != Ok(Protocol::Classic);
        let is_in_group = self.group.as_ref().is_some_and(|group| !group.is_pilot);
        takes_turns.then(|| Party {
            priority: self.priority,
            is_in_group,
            is_likely_new: self.is_likely_new(),
            ..Party::of(envelope)
        })
    }

    pub(crate) fn patience(&self) -> Patience {
        let timeout = self.timeout.clamp(Duration::from_secs(1), Duration::from_secs(3600));
        Patience { timeout, retries: self.retries }
    }
}

impl Default for SendOptions {
    fn default() -> Self {
        Self {
            protocol: Protocol::Auto,
            broadcast: None,
            key: None,
            via: Via::default(),
            compress: true,
            base64: false,
            window: None,
            timeout: Patience::DEFAULT.timeout,
            retries: Patience::DEFAULT.retries,
            file_id: None,
            max_keyup: USUAL_KEYUP,
            paclen: 256,
            priority: Priority::Ordinary,
            group: None,
            is_public: false,
            repeats_wait: None,
            command_framing: None,
            solicited: false,
            leads_batch: false,
            carriage: Carriage::Own,
        }
    }
}

//! What a transfer or a command is doing at this moment, and why. The log, the progress bar and the station's page
//! all say it in these words.

use super::explain;
use crate::{
    actors::{
        link::{Link, asking_for_turn, in_line},
        now,
    },
    codec::{ax25::callsign::Callsign, text::clock},
    protocol::transmitter::Obstacle,
};
use serde::{Serialize, Serializer};
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// An activity depends on the time and on the whole port, so whoever shows one asks for it again this often.
pub(crate) const REFRESH: Duration = Duration::from_secs(1);
/// Noise seldom takes so many questions in a row, or their answers.
const TRIES_TO_SEEM_GONE: u32 = 3;
/// A sender that is still there leaves no longer gap, unless others hold the channel.
const NOTABLE_SILENCE: Duration = Duration::from_secs(20);

/// What a session knows of its own state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Doing {
    #[default]
    Packing,
    /// It waits for another transfer of ours, which is about to make room for it.
    Following,
    /// It waits for an earlier command of ours to the same server.
    Queueing,
    Calling,
    /// So many `tries` have had no answer, and the first was made at `since`.
    Unanswered {
        question: Question,
        tries: u32,
        since: Instant,
    },
    /// The server has said that it is busy.
    PutOff,
    /// The server has agreed to a command, and has yet to begin the transfer.
    Agreed,
    Comparing,
    Sending,
    /// The sender's latest packet was `heard` then.
    Receiving {
        heard: Instant,
    },
    /// Another program carries the file.
    Delegating,
}

/// What has gone unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Question {
    Opening,
    Command,
    /// Anything later, once the station has answered.
    Poll,
}

/// The kinds of activity, under their names in the API.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    #[default]
    Preparing,
    Waiting,
    Calling,
    Unanswered,
    Busy,
    Comparing,
    Transferring,
    Silent,
    Resting,
    NoTnc,
    Stopped,
    // Only an entry of the outbox is ever in these.
    #[cfg(feature = "web")]
    Postponed,
    #[cfg(feature = "web")]
    Failed,
    #[cfg(feature = "web")]
    Cancelled,
    #[cfg(feature = "web")]
    Delivered,
    #[cfg(feature = "web")]
    Left,
    #[cfg(feature = "web")]
    Held,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Activity {
    pub phase: Phase,
    /// The same in words, with the likeliest cause of any delay.
    #[serde(serialize_with = "capitalized")]
    pub detail: String,
    /// It may stay so for minutes without using the channel much, so other work need not wait for it.
    #[serde(skip)]
    pub is_stuck: bool,
}

impl Activity {
    pub fn new(phase: Phase, detail: impl Into<String>) -> Self {
        Self { phase, detail: detail.into(), is_stuck: false }
    }

    /// What keeps everything on `link` off the air, if anything does.
    pub fn of_link(link: &Link) -> Option<Self> {
        if link.tnc().is_stopped() {
            return Some(Self::new(Phase::Stopped, "waiting for transmitting to be resumed"));
        }
        (!link.is_up())
            .then(|| Self::new(Phase::NoTnc, "waiting for the TNC, which is not connected"))
    }

    /// That of a session with `peer`.
    pub fn of(link: &Link, peer: Callsign, doing: Doing) -> Self {
        let is_local = matches!(doing, Doing::Packing | Doing::Following | Doing::Queueing);
        let obstacle = || Self::of_link(link).or_else(|| Self::of_port(link, peer));
        (!is_local).then(obstacle).flatten().unwrap_or_else(|| Self::of_session(link, peer, doing))
    }

    fn of_port(link: &Link, peer: Callsign) -> Option<Self> {
        let port = link.port();
        if let Some(ahead @ 1..) = port.place_in_line(peer) {
            return Some(Self::new(Phase::Busy, in_line(peer, ahead)));
        }
        let rest = port.hold().filter(|hold| hold.obstacle == Obstacle::DutyCycle)?.until? - now();
        Some(Self::new(
            Phase::Resting,
            format!("resting for {} to keep to the duty cycle", clock(rest)),
        ))
    }

    fn of_session(link: &Link, peer: Callsign, doing: Doing) -> Self {
        let (phase, detail) = match doing {
            Doing::Packing => (Phase::Preparing, "reading and packing".to_owned()),
            Doing::Following => (Phase::Waiting, "waiting for the transfer before it".to_owned()),
            Doing::Queueing => {
                (Phase::Waiting, format!("waiting for an earlier request to {peer}"))
            }
            Doing::Calling if link.port().is_busy(peer) => (Phase::Busy, asking_for_turn(peer)),
            Doing::Calling
                if link.port().hold().is_some_and(|hold| hold.obstacle == Obstacle::KeyupLimit) =>
            {
                (Phase::Calling, format!("calling {peer}, once the key-up limit has room for it"))
            }
            Doing::Calling if link.port().neighbours().is_contested(now()) => {
                (Phase::Calling, format!("calling {peer}, once others leave a gap on the channel"))
            }
            Doing::Calling => (Phase::Calling, format!("calling {peer}")),
            Doing::Unanswered { question, tries, since } => {
                return Self::unanswered(link, peer, question, tries, since);
            }
            Doing::PutOff => {
                (Phase::Busy, format!("{peer} is busy with another station; waiting for it"))
            }
            Doing::Agreed => {
                (Phase::Waiting, format!("{peer} has agreed; waiting for it to begin"))
            }
            Doing::Comparing => (Phase::Comparing, format!("asking what {peer} has already")),
            Doing::Sending => (Phase::Transferring, "sending".to_owned()),
            Doing::Receiving { heard } if now() - heard < NOTABLE_SILENCE => {
                (Phase::Transferring, "receiving".to_owned())
            }
            Doing::Receiving { .. } if link.port().is_in_line(peer) => {
                (Phase::Waiting, format!("{peer} is waiting for its turn"))
            }
            Doing::Receiving { heard } => {
                let time = clock(now() - heard);
                let causes = "it may be resting, have faded, or have begun again";
                (Phase::Silent, format!("nothing more has come from {peer} for {time}; {causes}"))
            }
            Doing::Delegating => (Phase::Transferring, "another program carries it".to_owned()),
        };
        let is_stuck = phase == Phase::Silent || matches!(doing, Doing::Queueing | Doing::PutOff);
        Self { phase, detail, is_stuck }
    }

    fn unanswered(
        link: &Link,
        peer: Callsign,
        question: Question,
        tries: u32,
        since: Instant,
    ) -> Self {
        if link.port().is_busy(peer) {
            let detail = format!(
                "{peer} is busy with other stations, and has not answered try {tries}; asking for a turn"
            );
            return Self::new(Phase::Busy, detail);
        }
        let detail = match explain::garbling(link, peer) {
            Some(cause) => format!("try {tries} has had no answer that can be read: {cause}"),
            None => {
                let cause = explain::silence_after(link, peer, question, since);
                format!("no answer from {peer} to try {tries}: {cause}")
            }
        };
        let is_stuck = question != Question::Poll || tries >= TRIES_TO_SEEM_GONE;
        Self { phase: Phase::Unanswered, detail, is_stuck }
    }

    /// Logs what a session has come to be `doing`, for an operator who might take it for a fault.
    pub fn log(link: &Link, peer: Callsign, doing: Doing) {
        match Self::of_session(link, peer, doing) {
            Self { phase: Phase::Unanswered, detail, .. } => warn!("{detail}"),
            Self { detail, .. } => info!("{detail}"),
        }
    }
}

/// A detail is a clause in the log, and stands by itself in the API.
fn capitalized<S: Serializer>(clause: &str, serializer: S) -> Result<S::Ok, S::Error> {
    let (first, rest) = clause.split_at(clause.ceil_char_boundary(1));
    serializer.collect_str(&format_args!("{}{rest}", first.to_uppercase()))
}

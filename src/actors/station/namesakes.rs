//! Other stations that use our address.
//!
//! A frame from our address is a namesake's unless it can be a copy of one that our TNC was given. What a digipeater
//! or a bridge has repeated never counts, since that may be from another program on our TNC, or from our last run.

use crate::{
    codec::{
        ax25::{Envelope, callsign::Callsign, marks},
        files::packet::Packet,
    },
    protocol::transmitter::Traffic,
};
use jiff::Timestamp;
use std::{
    collections::{HashMap, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, Instant},
};
use tracing::warn;

/// A TNC may echo a frame only as it transmits it. By this time it has sent or dropped even a full queue.
const LATEST_ECHO: Duration = Duration::from_secs(300);
/// No other station is heard this soon after our frame has gone to the TNC, since a radio must first key up.
const PROMPT_ECHO: Duration = Duration::from_millis(100);
/// So many frames are remembered, which is far more than a TNC holds.
const MAX_SENT: usize = 2048;
/// A frame is known by so many bytes after its addresses, so that a copy which a TNC has cut short is known too.
const TELLING_BYTES: usize = 48;
/// The warning is repeated this often: enough to be seen in a running log, without drowning it.
const WARNING_INTERVAL: Duration = Duration::from_secs(300);

/// Whether the TNC hands back what it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Echo {
    #[default]
    Unknown,
    /// Copies have been heard, but only of answers and beacons, which a namesake would word just as we do.
    Possible,
    Present,
    /// So even an exact copy is a namesake's, which has given the same answer to the same call.
    Absent,
}

#[derive(Clone, Copy, Debug)]
struct Namesake {
    heard: Timestamp,
    warned_at: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    fingerprint: u64,
    at: Instant,
    is_copied: bool,
}

#[derive(Debug, Default)]
pub(super) struct Namesakes {
    /// The latest frames that the TNC was given, the oldest first.
    sent: VecDeque<Sent>,
    echo: Echo,
    found: HashMap<Callsign, Namesake>,
}

impl Namesakes {
    pub fn last_heard(&self, address: Callsign) -> Option<Timestamp> {
        self.found.get(&address).map(|namesake| namesake.heard)
    }

    /// Notes an AX.25 frame that the TNC is given, by us or by a program that shares it through us.
    pub fn note_sent(&mut self, frame: &[u8], now: Instant) {
        let Ok((envelope, body)) = Envelope::parse(frame) else { return };
        // Its echo would not be looked at, and so would seem to be missing.
        if marks::is_repeated(&envelope, frame) {
            return;
        }
        self.forget_old(now);
        if self.sent.len() == MAX_SENT {
            self.sent.pop_front();
        }
        self.sent.push_back(Sent {
            fingerprint: fingerprint(&envelope, body),
            at: now,
            is_copied: false,
        });
    }

    /// Notes any frame that is heard. Returns whether the operator has been warned of it.
    pub fn note_heard(&mut self, traffic: Traffic, now: Instant) -> bool {
        let Traffic { envelope, body, packet, is_from_us, is_repeated, .. } = traffic;
        if is_repeated || matches!(packet, Some(Packet::Damaged { .. })) {
            return false;
        }
        self.forget_old(now);
        // Until an echo is certain, that of a guest's frame is worth looking for too.
        if is_from_us || self.echo != Echo::Present {
            let heard = fingerprint(envelope, body);
            let mut latest = None;
            for sent in self.sent.iter_mut().filter(|sent| sent.fingerprint == heard) {
                sent.is_copied = true;
                latest = Some(sent.at);
            }
            if let Some(sent_at) = latest {
                // No other station would have sent the same call or data by itself.
                let is_unique =
                    !is_from_us || packet.is_some_and(|it| it.is_call() || it.is_data());
                if is_unique || now - sent_at <= PROMPT_ECHO {
                    self.echo = Echo::Present;
                }
                if self.echo != Echo::Absent {
                    return self.note_copy(envelope.source);
                }
            }
        }
        is_from_us && self.report(envelope.source, now)
    }

    /// Notes a copy of a frame of ours. Returns whether it is the first that may be either an echo or a namesake's.
    fn note_copy(&mut self, address: Callsign) -> bool {
        let is_doubtful = self.echo == Echo::Unknown;
        if is_doubtful {
            self.echo = Echo::Possible;
            warn!(
                "ANOTHER STATION MAY BE USING OUR ADDRESS {address}: we hear the very frames that we send. Unless \
                 your TNC repeats those to you, {}",
                advice(address)
            );
        }
        is_doubtful
    }

    fn forget_old(&mut self, now: Instant) {
        while let Some(sent) = self.sent.pop_front_if(|sent| now - sent.at >= LATEST_ECHO) {
            if !sent.is_copied && self.echo != Echo::Present {
                self.echo = Echo::Absent;
            }
        }
    }

    fn report(&mut self, address: Callsign, now: Instant) -> bool {
        let lately = self.found.get(&address).map(|it| it.warned_at);
        let lately = lately.filter(|&at| now - at < WARNING_INTERVAL);
        let namesake = Namesake { heard: Timestamp::now(), warned_at: lately.unwrap_or(now) };
        self.found.insert(address, namesake);
        if lately.is_none() {
            warn!(
                "ANOTHER STATION IS USING OUR ADDRESS {address}, so both answer its calls and files can go to \
                 the wrong one; {}",
                advice(address)
            );
        }
        lately.is_none()
    }
}

fn advice(address: Callsign) -> String {
    format!(
        "give each station, and each program on a KISS hub, a --my-callsign that differs within the six \
         characters that go on the air, or by its SSID, such as {}-{}",
        address.base(),
        address.ssid() % 15 + 1
    )
}

fn fingerprint(envelope: &Envelope, body: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    (envelope.source, envelope.destination, &body[..body.len().min(TELLING_BYTES)])
        .hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Frame;

    /// Whether each frame, heard so many seconds after we have sent `US>A,DIGI:ours`, draws a warning.
    fn warnings<const N: usize>(heard: [(u64, &str); N]) -> [bool; N] {
        let (mut namesakes, began) = (Namesakes::default(), Instant::now());
        let bytes = |line: &str| line.parse::<Frame>().unwrap().to_bytes();
        namesakes.note_sent(&bytes("US>A,DIGI:ours"), began);
        heard.map(|(seconds, line)| {
            let now = began + Duration::from_secs(seconds);
            let frame = bytes(line.trim_start_matches("again ").trim_start_matches("bridged "));
            if line.starts_with("again ") {
                namesakes.note_sent(&frame, now - Duration::from_secs(1));
            }
            let (envelope, body) = Envelope::parse(&frame).unwrap();
            let is_from_us = envelope.source.base() == "US";
            let traffic = Traffic {
                is_repeated: envelope.via.passed() > 0 || line.starts_with("bridged "),
                port: 0,
                envelope: &envelope,
                body,
                packet: None,
                is_from_us,
                is_to_us: false,
            };
            namesakes.note_heard(traffic, now)
        })
    }

    #[test]
    fn copies_of_our_frames_and_all_that_a_digipeater_repeats_are_no_alarm() {
        let heard = [
            (0, "US>A,DIGI:ours"),
            (2, "US>A,DIGI*:ours"),
            (3, "US>B,DIGI*:from another program on our TNC"),
            (4, "A>US:theirs"),
            (5, "bridged US>A:from the same program"),
            (900, "again US>A:an answer"),
        ];
        assert_eq!(warnings(heard), [false; 6]);
    }

    #[test]
    fn what_we_digipeat_does_not_show_that_the_tnc_has_no_echo() {
        let heard =
            [(1, "US>A,DIGI:ours"), (9, "again A>B,US*:theirs"), (400, "again US>ID:DE US")];
        assert_eq!(warnings(heard), [true, false, false]);
    }

    #[test]
    fn a_namesake_draws_a_warning_every_five_minutes() {
        let heard = [1, 2, 300, 301].map(|seconds| (seconds, "US>A:not ours"));
        assert_eq!(warnings(heard), [true, false, false, true]);
    }

    #[test]
    fn a_late_copy_of_an_answer_proves_no_echo_and_draws_one_warning() {
        assert_eq!(warnings([(1, "US>A,DIGI:ours"), (2, "US>A,DIGI:ours")]), [true, false]);
    }

    #[test]
    fn an_exact_copy_is_a_namesakes_once_the_tnc_is_known_not_to_echo() {
        assert_eq!(warnings([(301, "again US>A:an answer")]), [true]);
    }
}

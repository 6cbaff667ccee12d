//! Agreeing on a protocol, its version and its features, without an extra exchange.
//!
//! The first frame to an unknown station is a classic header that also offers both versions of the
//! fast protocol. The kind of packet that answers it makes the choice. This machine says what to try next,
//! and the session runs each step and reports how it ended.

use super::opening::{Reply, Tries, Try};
use crate::codec::files::{
    fast::{Version, offer::Features, status::Status},
    framing::Framing,
    packet::Packet,
};
use tracing::debug;

/// If the header is answered this often and no fast packet is answered afterwards, the path is
/// taken to carry only classic packets. A single time might be a fade.
const FAST_ATTEMPTS: u32 = 2;
/// How often a file is announced anew to a receiver that has lost track of it, or mistakes it for another.
const MAX_RESTARTS: u32 = 8;
/// If the header is too full to carry the offer, the offer is tried alone this often before the header.
const OFFERS_BEFORE_HEADER: usize = 3;
/// A probe is a wasted try at a station that reads parcels, and noise seldom takes so many offers in a row.
const OFFERS_BEFORE_PROBE: usize = 2;

/// The packets that can announce one file. At least one is there.
#[derive(Clone, Debug)]
pub(crate) struct Announcements {
    pub header: Option<Packet>,
    pub offer: Option<Packet>,
    /// For a parcel, which has no header: a header for nothing, whose answer gives away a station that reads no offers.
    pub probe: Option<Packet>,
    /// The longest information field. `None` for a station that has shown that it reads pieces, and so version 2.
    pub paclen: Option<usize>,
}

/// What two stations have settled on for the fast protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Agreement {
    pub version: Version,
    pub features: Features,
}

/// What the session is to do next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Make these tries, and report the reply with [`Negotiation::handle_reply`].
    Announce(Tries),
    /// Send by the fast protocol, going on from `answer`, or leading with the offer if there is
    /// none. If it `may_fall_back` and nothing is answered, report [`Negotiation::handle_unheard`].
    SendFast {
        agreement: Agreement,
        answer: Option<Status>,
        may_fall_back: bool,
    },
    SendClassic,
    /// The receiver needs no data, and only the farewell is left.
    Finish {
        version: Version,
        held: bool,
    },
}

impl Step {
    /// The features that have been agreed on for this step.
    pub fn features(&self) -> Features {
        match self {
            Self::SendFast { agreement, .. } => agreement.features,
            _ => Features::NONE,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Negotiation {
    announcements: Announcements,
    /// The version that the station spoke a short while ago.
    known: Option<Version>,
    /// How often the station has answered in the fast protocol.
    fast_answers: u32,
    restarts: u32,
}

impl Negotiation {
    pub fn new(announcements: Announcements, known: Option<Version>) -> Self {
        let mut negotiation = Self { announcements, known: None, fast_answers: 0, restarts: 0 };
        negotiation.known =
            known.filter(|version| negotiation.offer_as(version.framing()).is_some());
        negotiation
    }

    /// A `small` file goes straight to a known station, since losing its few frames costs less than asking first.
    pub fn start(&self, small: bool) -> Step {
        match self.known {
            Some(version) if small => {
                debug!(
                    "sending unasked in version {}, which the station spoke lately",
                    version as u8
                );
                let agreement = Agreement { version, features: Features::NONE };
                Step::SendFast { agreement, answer: None, may_fall_back: true }
            }
            _ => self.announce(),
        }
    }

    pub fn handle_reply(&mut self, reply: Reply) -> Step {
        match reply {
            Reply::Classic => {
                debug!("the station answers in the classic protocol");
                Step::SendClassic
            }
            Reply::Done { version, held } => Step::Finish { version, held },
            Reply::Fast(version, status) => {
                self.fast_answers += 1;
                let offered = self.announcements.offer.as_ref().and_then(Packet::offer);
                let accepted = status.report.map_or(Features::NONE, |report| report.features);
                let features =
                    offered.map_or(Features::NONE, |offer| offer.features.shared_with(accepted));
                debug!(
                    "the station answers in fast version {}, with features {:#x}",
                    version as u8, features.0
                );
                let may_fall_back = self.announcements.header.is_some();
                Step::SendFast {
                    agreement: Agreement { version, features },
                    answer: Some(status),
                    may_fall_back,
                }
            }
        }
    }

    /// No packet of the fast protocol has been answered.
    pub fn handle_unheard(&mut self) -> Step {
        debug!("no fast packet was answered, so the file is announced again");
        self.known = None;
        self.announce()
    }

    /// The receiver has restarted during a transfer in parts. `None` if it has restarted too often.
    pub fn handle_forgotten(&mut self) -> Option<Step> {
        self.fast_answers = 0;
        self.handle_earlier_transfer()
    }

    /// The receiver was still in an earlier transfer with our ID, which has now had its farewell.
    /// `None` if that has happened too often to be the explanation.
    pub fn handle_earlier_transfer(&mut self) -> Option<Step> {
        self.restarts += 1;
        (self.restarts <= MAX_RESTARTS).then(|| self.announce())
    }

    fn announce(&self) -> Step {
        let nonce =
            self.announcements.offer.as_ref().and_then(Packet::offer).map(|offer| offer.nonce);
        let mut first =
            Vec::from_iter(self.known.and_then(|version| self.offer_as(version.framing())));
        let to_hub = self.offer_as(Framing::Checked);
        if let Some((offer, probe)) = to_hub.clone().zip(self.announcements.probe.clone()) {
            let mut repeated = vec![offer; OFFERS_BEFORE_PROBE];
            repeated.extend((self.fast_answers == 0).then(|| vec![(probe, Framing::Checked)]));
            return Step::Announce(Tries { first: Vec::new(), repeated, to_hub, nonce });
        }
        let Some(header) = &self.announcements.header else {
            return Step::Announce(Tries {
                first,
                repeated: self.offers_in_both_versions().into(),
                to_hub,
                nonce,
            });
        };
        let carries_offer = header.offer().is_some();
        let framing = if carries_offer { Framing::Checked } else { Framing::Plain };
        let mut repeated = vec![vec![(header.clone(), framing)]];
        if nonce.is_none() || self.fast_answers >= FAST_ATTEMPTS {
            // Only a classic answer will do. A fast receiver adds a classic acknowledgement to a repeated header.
            return Step::Announce(Tries {
                first: Vec::new(),
                repeated,
                to_hub: None,
                nonce: None,
            });
        }
        if !carries_offer {
            first.extend(
                self.offers_in_both_versions().into_iter().cycle().take(OFFERS_BEFORE_HEADER),
            );
        } else {
            // The offer is half as long. It may pass where the header is cut or collides, and it still fits in a
            // transmission with two headers on the slowest channel.
            repeated.extend_from_within(..);
            repeated.extend(self.offer_as(Framing::Checked));
        }
        Step::Announce(Tries { first, repeated, to_hub, nonce })
    }

    /// `None` if there is no offer, or if it is too long for a frame in this framing.
    fn offer_as(&self, framing: Framing) -> Option<Try> {
        let offer = self.announcements.offer.clone()?;
        let fits = match self.announcements.paclen {
            Some(paclen) => offer.encoded_len(framing) <= paclen,
            None => framing == Framing::Checked,
        };
        fits.then(|| vec![(offer, framing)])
    }

    /// Two tries with the versions in opposite orders, since some TNCs send only the first frame.
    fn offers_in_both_versions(&self) -> [Try; 2] {
        let both = match (self.offer_as(Framing::Checked), self.offer_as(Framing::Companion)) {
            (Some(checked), Some(companion)) => [checked, companion].concat(),
            (checked, _) => self.offer_as(Framing::Plain).or(checked).unwrap_or_default(),
        };
        [both.clone(), both.into_iter().rev().collect()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        codec::files::fast::{Cue, TurnNumber, status::Report},
        protocol::testing::{header, offered},
    };
    use Framing::{Checked, Companion, Plain};

    fn negotiation(name: &str, with_header: bool, known: Option<Version>) -> Negotiation {
        let mut offered = offered(1000);
        offered.offer.name = name.into();
        offered.offer.features = Features::BATCH.with(Features::DELTA, true);
        let header = with_header.then(|| header(&offered.offer));
        let offer = Some(offered.offer_packet(TurnNumber::default(), Cue::Answer, 0));
        Negotiation::new(Announcements { header, offer, probe: None, paclen: Some(256) }, known)
    }

    /// The first four tries, with `h` for a header and `o` for an offer.
    fn tries(step: Step) -> Vec<Vec<(char, Framing)>> {
        let Step::Announce(tries) = step else { panic!("{step:?} is no announcement") };
        let kind = |packet: &Packet| if matches!(packet, Packet::Classic(..)) { 'h' } else { 'o' };
        (0..4)
            .map(|n| {
                tries.nth(n).iter().map(|(packet, framing)| (kind(packet), *framing)).collect()
            })
            .collect()
    }

    #[test]
    fn an_unknown_station_gets_a_header_that_offers_everything_and_every_third_time_the_offer() {
        let expected = ['h', 'h', 'o', 'h'].map(|kind| [(kind, Checked)]);
        assert_eq!(tries(negotiation("f", true, None).start(true)), expected);
    }

    #[test]
    fn without_a_header_each_version_gets_an_offer() {
        let tries = tries(negotiation("f", false, None).start(false));
        assert_eq!(
            tries[..2],
            [[('o', Checked), ('o', Companion)], [('o', Companion), ('o', Checked)]]
        );
    }

    #[test]
    fn a_known_station_is_first_asked_in_its_own_version() {
        let tries = tries(negotiation("f", true, Some(Version::One)).start(false));
        assert_eq!(tries[..2], [[('o', Plain)], [('h', Checked)]]);
    }

    #[test]
    fn a_small_file_goes_unasked_and_is_announced_if_that_is_not_heard() {
        let mut negotiation = negotiation("f", true, Some(Version::Two));
        assert!(matches!(
            negotiation.start(true),
            Step::SendFast { answer: None, may_fall_back: true, .. }
        ));
        assert_eq!(tries(negotiation.handle_unheard())[0], [('h', Checked)]);
    }

    #[test]
    fn only_features_that_both_ends_name_are_agreed() {
        let report = Some(Report {
            features: Features::DELTA.with(Features::LEPTON, true),
            ..Report::default()
        });
        let reply = Reply::Fast(Version::Two, Status { report, ..Status::default() });
        let Step::SendFast { agreement, .. } = negotiation("f", true, None).handle_reply(reply)
        else {
            panic!()
        };
        assert_eq!(agreement, Agreement { version: Version::Two, features: Features::DELTA });
    }

    #[test]
    fn after_two_unheard_attempts_only_a_classic_answer_will_do() {
        let mut negotiation = negotiation("f", true, None);
        let takes_fast = [(); 2].map(|()| {
            negotiation.handle_reply(Reply::Fast(Version::Two, Status::default()));
            matches!(negotiation.handle_unheard(), Step::Announce(Tries { nonce: Some(_), .. }))
        });
        assert_eq!(takes_fast, [true, false]);
        assert_eq!(negotiation.handle_reply(Reply::Classic), Step::SendClassic);
    }
}

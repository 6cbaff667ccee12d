//! What other stations have lately done on the channel, and until when it is theirs.

use super::request::LullReason;
use crate::codec::files::{
    classic::Body,
    fast,
    net::{Floor, Grant},
    packet::Packet,
};
use fastrand::Rng;
use std::time::{Duration, Instant};

/// An unknown frame with this much after its addresses is part of someone's transfer, rather than
/// a beacon or an acknowledgement.
const BULK_LEN: usize = 120;
/// A station that was at work this recently probably still is.
const NEIGHBOUR_MEMORY: Duration = Duration::from_secs(100);
/// Past this, it is left to the TNC to find a gap.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(45);
/// After a transfer has been heard to end, this much silence shows that no other follows.
const LULL: Duration = Duration::from_secs(2);
/// A transfer that is silent for this long has probably ended unheard: its sender would have polled.
const DESERTED: Duration = Duration::from_secs(20);
/// Waiting stations speak up at random within this time, so that few of twenty collide.
const SPREAD: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Neighbours {
    pub(super) last_frame: Option<Instant>,
    /// That frame carried data.
    pub(super) in_burst: bool,
    /// It did, and is not known to have ended its burst.
    pub(super) has_more_to_follow: bool,
    /// The last frame of data between two other stations.
    last_bulk: Option<Instant>,
    /// The last sign that two other stations have more to exchange.
    last_sign_of_more: Option<Instant>,
    /// The last sign of a transfer between two other stations, unless it has been heard to end.
    open_transfer: Option<Instant>,
    /// The last refusal that another station got since then.
    refusal: Option<Instant>,
    /// The last packet of any of our protocols between two other stations.
    last_foreign_packet: Option<Instant>,
    /// The last of those that was no grant, and so shows a third station.
    last_rival_packet: Option<Instant>,
    /// The last of those that asked for a burst.
    pub(super) foreign_answer: Option<Instant>,
    /// When the turn of our latest burst ended.
    our_last_burst: Option<Instant>,
}

impl Neighbours {
    /// Whether other stations have been at their transfers, or asking for them, after `time`.
    pub fn is_crowded_since(&self, time: Instant) -> bool {
        self.last_foreign_packet > Some(time)
    }

    /// Whether they have done so lately.
    pub(super) fn is_crowded(&self, now: Instant) -> bool {
        self.last_foreign_packet.is_some_and(|theirs| now - theirs < NEIGHBOUR_MEMORY)
    }

    /// As [`Self::is_crowded`], but a hub's grants alone do not count.
    pub(super) fn has_rivals(&self, now: Instant) -> bool {
        self.last_rival_packet.is_some_and(|theirs| now - theirs < NEIGHBOUR_MEMORY)
    }

    /// Whether two other stations are in the middle of a transfer.
    pub fn is_contested(&self, now: Instant) -> bool {
        self.open_transfer.is_some_and(|theirs| now - theirs < DESERTED)
    }

    /// Whether another station has been refused after `time`, and may still be waiting.
    pub fn has_refusal_since(&self, time: Instant) -> bool {
        self.refusal > Some(time)
    }

    /// The last packet between other stations, unless their data has lately been heard too. It is
    /// then probably a hub's answer to a station that is out of our range.
    pub(super) fn hidden_station(&self) -> Option<Instant> {
        let packet = self.last_foreign_packet?;
        self.last_bulk.is_none_or(|data| packet - data >= NEIGHBOUR_MEMORY).then_some(packet)
    }

    pub(super) fn note_our_burst(&mut self, ended: Instant) {
        self.our_last_burst = Some(ended);
    }

    /// Notes a frame with `len` bytes after its addresses. A foreign one is neither from us nor to us.
    pub(super) fn note(&mut self, at: Instant, packet: Option<&Packet>, len: usize, foreign: bool) {
        self.last_frame = Some(at);
        self.in_burst = is_in_burst(packet, len);
        self.has_more_to_follow =
            self.in_burst && packet.and_then(Packet::frames_to_follow) != Some(0);
        if !foreign {
            return;
        }
        if self.in_burst {
            self.last_bulk = Some(at);
            self.last_sign_of_more = Some(at);
        }
        let Some(packet) = packet else { return };
        self.last_foreign_packet = Some(at);
        if !matches!(packet, Packet::Grant(_)) {
            self.last_rival_packet = Some(at);
        }
        if packet.invites_burst() {
            self.foreign_answer = Some(at);
        }
        if packet.is_farewell()
            || matches!(packet, Packet::Grant(Grant { floor: Floor::Closed, .. }))
        {
            self.last_sign_of_more = None;
            self.open_transfer = None;
            self.refusal = None;
        } else if packet.abort_reason().is_some() {
            self.refusal = Some(at);
        } else if is_part_of_transfer(packet) {
            self.last_sign_of_more = Some(at);
            self.open_transfer = Some(at);
        }
    }

    /// Until when the channel is a neighbour's, for a burst that has been ready `since` then.
    ///
    /// Two TNCs that both have something waiting key up together about one time in seven, and all
    /// of it is lost. So stations hand the channel on instead. Within `gap` another station can key
    /// up and be heard. `chance` is a random share, drawn once for the burst.
    pub(super) fn theirs_until(&self, since: Instant, gap: Duration, chance: f64) -> Instant {
        let theirs = self.last_sign_of_more.filter(|&theirs| since - theirs < NEIGHBOUR_MEMORY);
        let until = match theirs {
            // We sent last, so the neighbour gets `gap` in which to start.
            Some(theirs) if self.last_bulk < self.our_last_burst => theirs.max(since) + gap,
            // Its burst is the last thing heard, so the answer to that comes next.
            Some(theirs) if self.last_bulk == self.last_frame => theirs + gap,
            // It may be about to start its first burst too. Whoever waits less is heard by the other's TNC.
            Some(_) if self.last_bulk.is_none() => since + gap.mul_f64(chance / 2.0),
            _ => since,
        };
        until.min(since + LONGEST_DEFERRAL)
    }
}

/// Whether a frame with `len` bytes after its addresses is the data of a transfer.
pub(crate) fn is_in_burst(packet: Option<&Packet>, len: usize) -> bool {
    packet.map_or(len >= BULK_LEN, Packet::is_data)
}

/// Whether more will follow `packet` between the same two stations.
fn is_part_of_transfer(packet: &Packet) -> bool {
    match packet {
        Packet::Classic(_, Body::Command(_) | Body::Proof(_))
        | Packet::Fast(_, fast::Body::Ping { .. } | fast::Body::Pong(_))
        | Packet::Knock(_)
        | Packet::Grant(_)
        | Packet::Piece(_)
        | Packet::Garbled { .. }
        | Packet::Damaged { .. } => false,
        Packet::Classic(_, Body::Response { message, .. }) => {
            ["LIST", "GET", "PUT"].iter().any(|verb| message.starts_with(verb))
        }
        _ => true,
    }
}

/// A wait until the channel is free of other stations' transfers.
///
/// Its end is drawn from a wide range, so that of many waiting stations one speaks first and is
/// heard by the rest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lull {
    reason: LullReason,
    began: Instant,
    /// From then on, the end of a burst will do.
    give_up_at: Instant,
    /// When the channel will count as free, if it does not already.
    free_at: Option<Instant>,
    pub until: Instant,
}

impl Lull {
    pub fn new(
        reason: LullReason,
        longest: Duration,
        neighbours: &Neighbours,
        chance: &mut Rng,
        now: Instant,
    ) -> Self {
        let began = match reason {
            // This is long enough for a station that was put off to ask again.
            LullReason::GivingWay => {
                neighbours.last_frame.unwrap_or(now) + DESERTED + SPREAD + LULL
            }
            LullReason::Unanswered | LullReason::PutOff => now,
        };
        let give_up_at = began + longest.mul_f64(0.5 + chance.f64());
        let mut lull = Self { reason, began, give_up_at, free_at: None, until: began };
        if reason == LullReason::PutOff || neighbours.is_contested(now) {
            lull.note_traffic(neighbours, chance, now);
        }
        lull
    }

    pub fn note_traffic(&mut self, neighbours: &Neighbours, chance: &mut Rng, now: Instant) {
        let mut free_at = neighbours.open_transfer.map(|at| at + DESERTED);
        // Others' commands and refusals say that the server is still busy. A station that is
        // unanswered cannot go by them, since the server may be waiting for it.
        if self.reason == LullReason::PutOff {
            free_at = free_at.max(neighbours.refusal.map(|at| at + DESERTED));
            free_at = free_at.max(neighbours.last_frame.map(|at| at + LULL));
        }
        if free_at != self.free_at {
            self.free_at = free_at;
            let from = free_at.unwrap_or(now).max(now);
            self.until = (from + SPREAD.mul_f64(chance.f64())).max(self.began);
        }
        let rest_of_burst = if neighbours.in_burst { LONGEST_DEFERRAL } else { Duration::ZERO };
        if now >= self.give_up_at + rest_of_burst {
            self.until = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::files::file_id::FileId;

    #[test]
    fn only_answers_to_others_whose_data_is_not_heard_show_a_hidden_station() {
        let now = Instant::now();
        let answer = Packet::Classic(FileId::nth(0), Body::Ack(2));
        let mut neighbours = Neighbours::default();
        neighbours.note(now, Some(&answer), 12, false);
        neighbours.note(now, None, 40, true);
        assert_eq!(neighbours.hidden_station(), None, "an answer to us, and a beacon");
        neighbours.note(now, Some(&answer), 12, true);
        assert_eq!(neighbours.hidden_station(), Some(now));
        neighbours.note(now, None, BULK_LEN, true);
        neighbours.note(now, Some(&answer), 12, true);
        assert_eq!(neighbours.hidden_station(), None);
    }
}

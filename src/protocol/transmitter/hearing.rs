//! What a station's next packet shows of whether it has heard ours.

use crate::codec::ax25::callsign::Callsign;
use crate::codec::files::{
    classic::{self, Body as Classic},
    fast::{Body as Fast, Cue, Data, status::Status},
    packet::Packet,
};
use std::collections::VecDeque;

/// The chance that noise takes a short frame on a poor path.
const SHORT_LOSS: f64 = 0.08;
/// The chance that it takes a full one, before the rest of the burst shows how poor the path is.
const FULL_LOSS: f64 = 0.3;
/// That counts for as much as so many frames of the burst.
const PRIOR_FRAMES: f64 = 8.0;
/// The chance that a fade takes any run of frames.
const FADE: f64 = 0.12;
/// The chance that a knock collides with another.
const KNOCK_LOSS: f64 = 0.75;
/// More transfers than two stations usually have under way between them.
const MAX_TRANSFERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fate {
    Heard,
    /// `luck` is the chance of the same sign from a station that was listening.
    Missed {
        luck: f64,
    },
}

impl Fate {
    /// A question has had to be repeated. But it or its answer may have been lost, or on a slow channel late.
    pub const UNANSWERED: Self = Self::Missed { luck: 0.3 };
}

/// The fate of our `first` packet, if our sending `next` shows that it has had no answer.
pub(super) fn fate_by_repeat(first: &Packet, next: &Packet, is_repeat: bool) -> Option<Fate> {
    match (first, next) {
        (Packet::Knock(_), Packet::Knock(_)) => Some(Fate::Missed { luck: KNOCK_LOSS }),
        _ => (is_repeat && (first.is_call() || first.is_prompt())).then_some(Fate::UNANSWERED),
    }
}

/// The fate of `ours`, which began a transmission from `local` to a station, if that station's packet shows it.
pub(super) fn fate(local: Callsign, ours: &Packet, theirs: &Packet) -> Option<Fate> {
    let nonce = nonce_of(theirs);
    let is_missed = match (ours, theirs) {
        (Packet::Data(first), Packet::Status(status)) => return fate_of_start(first, status),
        (
            Packet::Classic(id, Classic::Data { seq, .. }),
            Packet::Classic(its, Classic::Ack(acked)),
        ) if id == its => acked < seq,
        _ if ours.is_data() => return None,
        (Packet::Garbled { .. }, Packet::Damaged { .. }) => return Some(Fate::UNANSWERED),
        (Packet::Garbled { .. }, Packet::Piece(_)) => false,
        (_, Packet::Damaged { .. } | Packet::Piece(_)) => return None,
        // A hub that has heard a question answers it before it calls on the same station again.
        (_, Packet::Grant(grant)) => {
            let is_question = ours.is_call() || ours.is_prompt();
            return (is_question && grant.calls_on(local))
                .then_some(Fate::Missed { luck: SHORT_LOSS });
        }

        // A sender that is busy packing polls without a token, and expects nothing.
        (_, Packet::Fast(_, Fast::Poll { token: 0, .. })) => return None,
        (Packet::Status(status), Packet::Data(data)) if data.turn != status.turn => false,
        (Packet::Status(status), Packet::Fast(_, Fast::Poll { turn, .. })) => *turn == status.turn,
        (Packet::Status(status), Packet::Fast(_, Fast::Offer { turn, cue: Cue::Answer, .. })) => {
            *turn == status.turn && nonce == Some(status.nonce)
        }
        (Packet::Status(status), Packet::Classic(_, Classic::Header(_))) => {
            nonce == Some(status.nonce)
        }
        (Packet::Fast(id, Fast::Done { .. }), Packet::Fast(its, Fast::Poll { .. }))
            if id == its =>
        {
            true
        }
        (Packet::Fast(_, Fast::Done { .. }), Packet::Fast(_, Fast::Bye)) => false,
        (Packet::Fast(_, Fast::Done { nonce: done, .. }), _) => nonce? == *done,
        (Packet::Classic(id, Classic::Ack(acked)), Packet::Classic(its, body)) if id == its => {
            match body {
                Classic::Header(_) => *acked == classic::HEADER_SEQ,
                Classic::Data { seq, .. } => seq <= acked,
                _ => return None,
            }
        }
        (Packet::Fast(id, Fast::Pong(_)), Packet::Fast(its, Fast::Ping { .. })) => id == its,
        (Packet::Fast(_, Fast::Pong(_)), _) => return None,

        // A command is answered by a response, or by the opening of the transfer that it asks for.
        (
            Packet::Classic(id, _) | Packet::Fast(id, _),
            Packet::Classic(its, Classic::Command(_)),
        ) => id == its,
        _ if ours.challenge().is_some() => theirs.is_call(),
        (Packet::Classic(_, Classic::Proof(_)), _) => theirs.challenge().is_some(),
        _ if ours.is_call() || ours.is_prompt() => false,
        _ => return None,
    };
    Some(match is_missed {
        false => Fate::Heard,
        true if theirs.is_call() => Fate::UNANSWERED,
        true => Fate::Missed { luck: if ours.is_data() { FULL_LOSS } else { SHORT_LOSS } },
    })
}

/// The fate of the `first` frame of a burst. `None` if other losses leave that open.
fn fate_of_start(first: &Data, status: &Status) -> Option<Fate> {
    let report = status.report.filter(|_| status.turn == first.turn)?;
    let lost = (first.countdown + 1).checked_sub(status.heard.saturating_add(report.left))?;
    let inner_gaps = status.gaps.saturating_sub((report.left > 0 && !report.ahead).into());
    match inner_gaps {
        // A frame that is too long for the path is lost wherever it stands.
        _ if report.damaged > 0 => None,
        _ if lost == inner_gaps => Some(Fate::Heard),
        0 => {
            let loss = FULL_LOSS * PRIOR_FRAMES / (PRIOR_FRAMES + f64::from(status.heard));
            let frames = if status.heard == 0 { 1 } else { lost.into() };
            Some(Fate::Missed { luck: loss.powi(frames).max(FADE) })
        }
        _ => None,
    }
}

/// Frames that have followed the first of their burst, and those of them that were lost.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub frames: u32,
    pub lost: u32,
}

/// What a station's packet shows of noise. `ours` began our latest transmission, and so many frames were `to_follow`
/// its packet before.
pub(super) fn losses(ours: Option<&Packet>, to_follow: Option<u16>, theirs: &Packet) -> Tally {
    let (arrived, lost) = match (ours, theirs) {
        (Some(Packet::Data(_)), Packet::Status(status)) => {
            (status.heard.saturating_sub(1).into(), status.gaps.into())
        }
        (
            Some(Packet::Classic(_, Classic::Data { seq, burst_end, .. })),
            Packet::Classic(_, Classic::Ack(acked)),
        ) if acked >= seq => (acked - seq, (acked < burst_end).into()),
        _ => match (to_follow, theirs.frames_to_follow()) {
            (Some(before), Some(now)) if now < before => (1, before - now - 1),
            _ => (0, 0),
        },
    };
    Tally { frames: u32::from(arrived) + u32::from(lost), lost: lost.into() }
}

/// The latest offers between us and one station, by which a status is matched with its transfer.
#[derive(Debug, Default)]
pub(super) struct Transfers {
    /// Each one's nonce and tag. The newest is first.
    offers: VecDeque<(u16, u8)>,
}

impl Transfers {
    pub fn note(&mut self, packet: &Packet) {
        if let Some(offer) = nonce_of(packet).zip(self.tag_of(packet)) {
            self.offers.retain(|&known| known != offer);
            self.offers.push_front(offer);
            self.offers.truncate(MAX_TRANSFERS);
        }
    }

    /// Whether the two packets are known to belong to different transfers.
    pub fn are_unrelated(&self, one: &Packet, other: &Packet) -> bool {
        self.tag_of(one).zip(self.tag_of(other)).is_some_and(|(one, other)| one != other)
    }

    fn tag_of(&self, packet: &Packet) -> Option<u8> {
        match packet {
            Packet::Classic(id, _) | Packet::Fast(id, _) => Some(id.tag()),
            Packet::Data(data) => Some(data.tag),
            Packet::Status(status) => {
                self.offers.iter().find(|it| it.0 == status.nonce).map(|it| it.1)
            }
            _ => None,
        }
    }
}

/// That of the offer which `packet` makes, of a file or a part.
fn nonce_of(packet: &Packet) -> Option<u16> {
    packet.offer().as_ref().or(packet.part_offer()).map(|offer| offer.nonce)
}

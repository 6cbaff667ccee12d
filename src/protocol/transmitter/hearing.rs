//! What a station's next packet shows of whether it has heard ours.

use crate::codec::files::{
    classic::{self, Body as Classic},
    fast::{Body as Fast, Cue, Data, status::Status},
    packet::Packet,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Heard,
    Missed,
}

/// The fate of `ours`, which began our transmission to a station, if that station's packet shows it.
pub(super) fn fate(ours: &Packet, theirs: &Packet) -> Option<Fate> {
    let nonce = theirs.offer().as_ref().or(theirs.part_offer()).map(|offer| offer.nonce);
    let is_missed = match (ours, theirs) {
        (Packet::Data(first), Packet::Status(status)) => has_lost_start(first, status)?,
        (
            Packet::Classic(_, Classic::Data { seq, .. }),
            Packet::Classic(_, Classic::Ack(acked)),
        ) => acked < seq,
        _ if ours.is_data() => return None,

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
        (Packet::Fast(_, Fast::Done { .. }), Packet::Fast(_, Fast::Poll { .. })) => true,
        (Packet::Fast(_, Fast::Done { .. }), Packet::Fast(_, Fast::Bye)) => false,
        (Packet::Fast(_, Fast::Done { nonce: done, .. }), _) => nonce? == *done,
        (Packet::Classic(_, Classic::Ack(acked)), Packet::Classic(_, body)) => match body {
            Classic::Header(_) => *acked == classic::HEADER_SEQ,
            Classic::Data { seq, .. } => seq <= acked,
            _ => return None,
        },
        (Packet::Fast(id, Fast::Pong(_)), Packet::Fast(its, Fast::Ping { .. })) => id == its,

        // A command is answered by a response, or by the opening of the transfer that it asks for.
        (
            Packet::Classic(id, _) | Packet::Fast(id, _),
            Packet::Classic(its, Classic::Command(_)),
        ) => id == its,
        _ if ours.challenge().is_some() => theirs.is_call(),
        (Packet::Classic(_, Classic::Proof(_)), _) => theirs.challenge().is_some(),
        (_, Packet::Grant(_) | Packet::Damaged { .. }) => return None,
        _ if ours.is_call() || ours.is_prompt() => false,
        _ => return None,
    };
    Some(if is_missed { Fate::Missed } else { Fate::Heard })
}

/// Whether the burst that began with `first` has lost that frame. `None` if other losses leave that open.
fn has_lost_start(first: &Data, status: &Status) -> Option<bool> {
    let report = status.report.filter(|_| status.turn == first.turn)?;
    let lost = (first.countdown + 1).checked_sub(status.heard.saturating_add(report.left))?;
    let inner_gaps = status.gaps.saturating_sub((report.left > 0 && !report.ahead).into());
    match inner_gaps {
        // A frame that is too long for the path is lost wherever it stands.
        _ if report.damaged > 0 => None,
        _ if lost == inner_gaps => Some(false),
        0 => Some(true),
        _ => None,
    }
}

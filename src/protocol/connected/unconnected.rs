//! The answers to frames for which there is no connection.

use super::{Version, frame};
use crate::codec::ax25::{
    Envelope, Role,
    control::{Control, Kind, Modulus, Unnumbered},
    xid::Parameters,
};
use bytes::Bytes;

/// The most of a TEST frame that is sent back, which is the usual length of a frame.
pub(super) const MAX_ECHO: usize = 256;

/// The answer, if any, of a station that speaks up to `version`. `envelope` is addressed back to the sender.
pub(crate) fn answer(
    envelope: &Envelope,
    version: Version,
    role: Role,
    body: &[u8],
) -> Option<Bytes> {
    use Unnumbered::*;
    let (Control { kind, poll }, info) = Control::parse(body, Modulus::guess(body))?;
    let (kind, info) = match kind {
        Kind::U(Sabm | Sabme | Disc) => (Dm, Vec::new()),
        Kind::U(Test) if role == Role::Command => (Test, info[..info.len().min(MAX_ECHO)].to_vec()),
        Kind::U(Xid) if role == Role::Command && version == Version::V2_2 => {
            (Xid, Parameters::parse(info).held_to_ours().emit(false))
        }
        Kind::U(Xid | Ui) if role == Role::Command && poll => (Dm, Vec::new()),
        Kind::I { .. } | Kind::S(..) if role != Role::Response && poll => (Dm, Vec::new()),
        _ => return None,
    };
    Some(frame(
        envelope,
        Role::Response,
        Control { kind: Kind::U(kind), poll },
        Modulus::Normal,
        &info,
    ))
}

/// The parameters that a frame proposes, if it is an XID command. They hold for a call that follows.
pub(crate) fn proposal(role: Role, body: &[u8]) -> Option<Parameters> {
    let (control, info) = Control::parse(body, Modulus::Normal)?;
    (control.kind == Kind::U(Unnumbered::Xid) && role == Role::Command)
        .then(|| Parameters::parse(info))
}

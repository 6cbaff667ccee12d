//! Both sides of a challenge, for sessions, the client and the dispatcher.

use super::transfer::TransferError;
use crate::{
    actors::{
        now,
        station::{outlet::Outlet, routes::Heard},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body,
            file_id::FileId,
            keys::{PublicKey, SecretKey, unpredictable},
            packet::Packet,
            proof::{Challenge, Proof, Statement, Subject},
        },
    },
};
use std::{
    io,
    time::{Duration, Instant},
};

/// How long a challenge can be met. This bounds how late someone who jams and records a signature can replay it.
pub(crate) const CHALLENGE_LIFE: Duration = Duration::from_secs(600);
/// The least time between two challenges or two signatures, so that forged packets cannot draw a flood of them.
const INTERVAL: Duration = Duration::from_secs(1);

/// A challenge to one station, for one command or file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PendingChallenge {
    pub id: FileId,
    challenge: Challenge,
    pub expires: Instant,
    sent: Option<Instant>,
}

impl PendingChallenge {
    pub fn new(id: FileId) -> io::Result<Self> {
        // Never the link's generator, which is predictable, and seeded in a simulation.
        let challenge = Challenge(unpredictable()?);
        Ok(Self { id, challenge, expires: now() + CHALLENGE_LIFE, sent: None })
    }

    pub fn send(&mut self, outlet: &Outlet) {
        if is_due(&mut self.sent) {
            outlet.abort(self.id, &self.challenge.to_string());
        }
    }

    /// `outlet` is the way to the station that has signed.
    pub fn is_met(
        &self,
        outlet: &Outlet,
        subject: Subject,
        proof: &Proof,
        keys: &[PublicKey],
    ) -> bool {
        now() < self.expires
            && self.is_signed([outlet.peer(), outlet.local()], subject, proof, keys)
    }

    /// As [`Self::is_met`], but the challenge does not expire. That is for the parts of a transfer whose opening
    /// met it in time.
    pub fn is_signed(
        &self,
        [from, to]: [Callsign; 2],
        subject: Subject,
        proof: &Proof,
        keys: &[PublicKey],
    ) -> bool {
        Statement { from, to, id: self.id, challenge: self.challenge, subject }
            .is_proven_by(proof, keys)
    }
}

/// Answers the challenges to one command or file.
#[derive(Debug)]
pub(crate) struct Signer {
    key: Option<SecretKey>,
    sent: Option<Instant>,
    /// The challenge that it has answered last.
    challenge: Option<Challenge>,
}

impl Signer {
    pub fn new(key: Option<SecretKey>) -> Self {
        Self { key, sent: None, challenge: None }
    }

    /// Signs a part of the transfer `id`, if its opening had to be signed.
    pub fn sign_part(&self, outlet: &Outlet, id: FileId, subject: Subject) -> Option<Proof> {
        let statement = Statement {
            from: outlet.local(),
            to: outlet.peer(),
            id,
            challenge: self.challenge?,
            subject,
        };
        Some(statement.sign(self.key.as_ref()?))
    }

    /// Signs `subject` if `heard` is a challenge, in the framing that it came in.
    pub fn answer(
        &mut self,
        outlet: &Outlet,
        heard: &Heard,
        subject: Subject<'_>,
    ) -> Result<(), TransferError> {
        let Packet::Classic(id, _) = heard.packet else { return Ok(()) };
        let Some(challenge) = heard.packet.challenge() else { return Ok(()) };
        let key = self.key.as_ref().ok_or(TransferError::KeyRequired(outlet.peer()))?;
        if is_due(&mut self.sent) {
            self.challenge = Some(challenge);
            let proof =
                Statement { from: outlet.local(), to: outlet.peer(), id, challenge, subject }
                    .sign(key);
            outlet.answer_as(id, [&Packet::Classic(id, Body::Proof(proof))], heard.framing);
        }
        Ok(())
    }
}

fn is_due(last: &mut Option<Instant>) -> bool {
    let due = last.is_none_or(|last| now() - last >= INTERVAL);
    if due {
        *last = Some(now());
    }
    due
}

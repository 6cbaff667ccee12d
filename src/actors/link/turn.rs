//! A task's turns at a port's transmitter.

use super::port::Port;
use crate::protocol::transmitter::{Grant, Sent, Shape, TurnId, TurnNeed, TurnRequest};
use bytes::Bytes;
use std::{future, sync::Arc};
use tokio::sync::oneshot;

/// A turn, from when it is asked for. Dropping it ends the turn, or gives up the place in the line.
pub(crate) struct Turn {
    port: Arc<Port>,
    id: TurnId,
    request: TurnRequest,
    /// `None` once it has been granted.
    grant: Option<oneshot::Receiver<Grant>>,
}

impl Port {
    pub fn request(self: &Arc<Self>, request: TurnRequest) -> Turn {
        let (id, grant) = self.begin_request(request);
        Turn { port: Arc::clone(self), id, request, grant: Some(grant) }
    }
}

impl Turn {
    /// Waits for the grant, which comes only once. Cancel safe.
    pub async fn granted(&mut self) -> Grant {
        if let Some(waiting) = &mut self.grant
            && let Ok(grant) = waiting.await
        {
            self.grant = None;
            return grant;
        }
        future::pending().await
    }

    /// Gives the TNC these AX.25 frames, once the turn is granted.
    pub fn send(&self, frames: impl IntoIterator<Item = Bytes>) -> Vec<Sent> {
        let port = &self.port;
        let frames: Vec<_> =
            frames.into_iter().map(|frame| port.tagged(frame, &port.tallies.turns)).collect();
        port.act(|transmitter, now| {
            frames.into_iter().map(|frame| transmitter.send(self.id, frame, now)).collect()
        })
    }

    /// Whether it is still waiting, and will serve for `request`. A burst is cut to fit whatever
    /// it is granted, so it keeps its place in the line.
    fn awaits(&self, request: TurnRequest) -> bool {
        let are_bursts = [self.request, request].iter().all(|it| it.shape == Shape::Burst);
        self.grant.is_some() && (are_bursts || self.request == request)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.port.end_turn(self.id);
    }
}

/// Keeps a state machine's turn in step with what it needs.
pub(crate) struct Turns {
    port: Arc<Port>,
    turn: Option<Turn>,
}

impl Turns {
    pub fn new(port: &Arc<Port>) -> Self {
        Self { port: Arc::clone(port), turn: None }
    }

    pub fn update(&mut self, need: TurnNeed) {
        match (need, &self.turn) {
            (TurnNeed::Wanted(request), Some(turn)) if turn.awaits(request) => {}
            // The old turn ends only after this, so that a poll goes ahead of others' bursts.
            (TurnNeed::Wanted(request), _) => self.turn = Some(self.port.request(request)),
            (TurnNeed::Held { unsent }, Some(turn)) if turn.grant.is_none() => {
                self.port.act(|transmitter, _| transmitter.keep_room(turn.id, unsent));
            }
            (TurnNeed::Held { .. } | TurnNeed::None, _) => self.turn = None,
        }
    }

    /// Waits for the turn that is wanted, and for ever if none is. Cancel safe.
    pub async fn granted(&mut self) -> Grant {
        match &mut self.turn {
            Some(turn) => turn.granted().await,
            None => future::pending().await,
        }
    }

    /// Gives the TNC the frames that the machine has made for its turn.
    pub fn send(&self, frames: impl IntoIterator<Item = Bytes>) -> Vec<Sent> {
        self.turn.as_ref().map(|turn| turn.send(frames)).unwrap_or_default()
    }
}

//! Passing the permit for a burst among a link's connections, in the order in which they ask.

use crate::{
    actors::now,
    protocol::connected::{Machine, Permit},
};
use futures::{FutureExt, future::BoxFuture};
use std::{future, sync::Arc};
use tokio::sync::{Mutex, OwnedMutexGuard};

/// One connection's place in the line for the permit.
pub(super) struct PermitLine {
    /// Tokio's mutex is fair.
    permit: Arc<Mutex<()>>,
    place: Place,
}

enum Place {
    Outside,
    Waiting(BoxFuture<'static, OwnedMutexGuard<()>>),
    Holding { _guard: OwnedMutexGuard<()> },
}

impl PermitLine {
    pub fn new(permit: Arc<Mutex<()>>) -> Self {
        Self { permit, place: Place::Outside }
    }

    /// Joins or leaves the line as `machine` needs, and grants it the permit if that is free.
    pub fn update(&mut self, machine: &mut Machine) {
        loop {
            match (machine.review_permit(now()), &self.place) {
                (Permit::Granted | Permit::InUse { .. }, _) => return,
                (Permit::NotNeeded | Permit::Unwanted, _) => return self.place = Place::Outside,
                (Permit::Awaited, Place::Waiting(_)) => {}
                (Permit::Awaited, _) => {
                    self.place = Place::Waiting(Arc::clone(&self.permit).lock_owned().boxed())
                }
            }
            // Without a wait, an acknowledgement that is due rides in the burst.
            match self.acquired().now_or_never() {
                Some(()) => machine.grant_permit(),
                None => return,
            }
        }
    }

    /// Waits until the permit has come, which is never outside the line. It is cancel safe.
    pub async fn acquired(&mut self) {
        let Place::Waiting(waiting) = &mut self.place else { return future::pending().await };
        self.place = Place::Holding { _guard: waiting.await };
    }
}

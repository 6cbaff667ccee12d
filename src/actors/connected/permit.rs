//! Passing the permit for a burst among a link's connections, in the order in which they ask.

use crate::protocol::connected::Machine;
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
        if machine.retain_permit() {
            return;
        }
        if !machine.wants_permit() {
            self.place = Place::Outside;
        } else if !matches!(self.place, Place::Waiting(_)) {
            self.place = Place::Waiting(Arc::clone(&self.permit).lock_owned().boxed());
        }
        // Without a wait, an acknowledgement that is due rides in the burst.
        if self.acquired().now_or_never().is_some() {
            machine.grant_permit();
        }
    }

    /// Waits until the permit has come, which is never outside the line. It is cancel safe.
    pub async fn acquired(&mut self) {
        let Place::Waiting(waiting) = &mut self.place else { return future::pending().await };
        self.place = Place::Holding { _guard: waiting.await };
    }
}

//! The frames that wait for the TNC, and which of them goes next.

use super::{
    duty_cycle::DutyCycle,
    ledger::{Ledger, Ticket},
};
use crate::{KissFrame, actors::now, telemetry::Dropped};
use std::{
    iter,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

/// How long a closing link may take to write out what is queued.
pub(super) const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// A frame that waited this long for the TNC to come back has been superseded.
const STALE: Duration = Duration::from_secs(10);

pub(super) enum Queued {
    Frame(KissFrame, Ticket),
    /// Answered once all before it in its lane has been written or lost.
    Flush(oneshot::Sender<()>),
}

/// The far end of one lane.
struct LaneEnd {
    lane: mpsc::Receiver<Queued>,
    /// What has left the lane, and waits for the duty cycle.
    first: Option<Queued>,
}

impl LaneEnd {
    fn new(lane: mpsc::Receiver<Queued>) -> Self {
        Self { lane, first: None }
    }
}

pub(super) struct Queue {
    control: LaneEnd,
    bulk: LaneEnd,
    duty_cycle: DutyCycle,
    muted: Arc<AtomicBool>,
    ledger: Ledger,
    /// That of the frame that has left the queue and is not yet written whole.
    writing: Option<Ticket>,
    connected: Instant,
    disconnected: Instant,
}

impl Queue {
    pub fn new(
        control: mpsc::Receiver<Queued>,
        bulk: mpsc::Receiver<Queued>,
        duty_cycle: DutyCycle,
        muted: Arc<AtomicBool>,
        ledger: Ledger,
    ) -> Self {
        let (control, bulk) = (LaneEnd::new(control), LaneEnd::new(bulk));
        Self {
            control,
            bulk,
            duty_cycle,
            muted,
            ledger,
            writing: None,
            connected: now(),
            disconnected: now(),
        }
    }

    pub fn note_connected(&mut self) {
        self.connected = now();
    }

    pub fn note_disconnected(&mut self) {
        self.disconnected = now();
        if let Some(ticket) = self.writing.take() {
            self.ledger.note_lost(ticket, Dropped::LinkDown);
        }
    }

    /// The frame that [`Self::next`] gave has reached the TNC.
    pub fn note_written(&mut self) {
        self.writing = None;
        self.ledger.note_written();
    }

    /// The next thing to write, as soon as the duty cycle allows it. After `hang_up` it is `None`
    /// once there is nothing that could be written in time. It is cancel safe.
    pub async fn next(&mut self, hang_up: &CancellationToken) -> Option<Queued> {
        loop {
            let delay = self.delay();
            let worth_waiting = delay.is_some_and(|delay| delay < DRAIN_TIMEOUT);
            let Self { control, bulk, .. } = self;
            tokio::select! {
                biased;
                Some(queued) = control.lane.recv(), if control.first.is_none() => {
                    control.first = Some(queued);
                }
                Some(queued) = bulk.lane.recv(), if delay.is_none() => bulk.first = Some(queued),
                () = sleep(delay.unwrap_or_default()), if delay.is_some() => {}
                () = hang_up.cancelled(), if !worth_waiting => return None,
            }
            if let Some(queued) = self.take_if_due() {
                return Some(queued);
            }
        }
    }

    /// Empties the queue, and returns the number of frames that were in it.
    pub fn discard(&mut self) -> usize {
        let left = [&mut self.control, &mut self.bulk].into_iter().flat_map(|exit| {
            exit.first.take().into_iter().chain(iter::from_fn(|| exit.lane.try_recv().ok()))
        });
        left.filter(|queued| matches!(queued, Queued::Frame(..))).count()
    }

    /// How long the first in line must wait, if there is one.
    fn delay(&self) -> Option<Duration> {
        Some(match self.control.first.as_ref().or(self.bulk.first.as_ref())? {
            first @ Queued::Frame(frame, _) if self.reason_to_drop(first).is_none() => {
                self.duty_cycle.delay(frame)
            }
            _ => Duration::ZERO,
        })
    }

    /// Takes the first in line if it need not wait, and returns it unless it is to be dropped.
    fn take_if_due(&mut self) -> Option<Queued> {
        self.delay().filter(Duration::is_zero)?;
        let queued = self.control.first.take().or_else(|| self.bulk.first.take())?;
        if let Queued::Frame(_, ticket) = queued {
            if let Some(reason) = self.reason_to_drop(&queued) {
                self.ledger.note_lost(ticket, reason);
                return None;
            }
            self.writing = Some(ticket);
        }
        Some(queued)
    }

    fn reason_to_drop(&self, queued: &Queued) -> Option<Dropped> {
        match queued {
            Queued::Frame(frame, _)
                if frame.is_transmitted() && self.muted.load(Ordering::Relaxed) =>
            {
                Some(Dropped::Stopped)
            }
            Queued::Frame(_, ticket) if self.is_stale(ticket.queued_at) => Some(Dropped::LinkDown),
            _ => None,
        }
    }

    fn is_stale(&self, queued_at: Instant) -> bool {
        // The time spent waiting for the duty cycle was not spent waiting for the TNC.
        let limited = self.duty_cycle.is_limited();
        let since = if limited { queued_at.max(self.disconnected) } else { queued_at };
        self.connected - since > STALE
    }
}

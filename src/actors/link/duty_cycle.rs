//! The [`Budget`] on the runtime's clock, shared by the writer that spends it and the transfers
//! that plan by it.

use super::{
    Checkpoint, Endpoint, Link,
    budget::{ASSUMED_BITRATE, Budget},
};
use crate::{
    KissFrame,
    actors::{lock, now},
    codec::text::clock,
    protocol::terms::nearest_usual_bitrate,
};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tokio::time::sleep;
use tracing::info;

/// A rest of this length would look like a fault, unless it is explained.
const NOTABLE_WAIT: Duration = Duration::from_secs(5);

/// A link's limit on air time, if it has one. Clones share it.
#[derive(Clone)]
pub(super) struct DutyCycle {
    budget: Option<Arc<Mutex<Budget>>>,
    kiss_port: u8,
    /// The operator has been told of a rest.
    mentioned: Arc<AtomicBool>,
}

impl DutyCycle {
    pub fn new(endpoint: &Endpoint) -> Self {
        let Endpoint { bitrate, duty_cycle, kiss_port, .. } = *endpoint;
        if duty_cycle.is_some() && bitrate.is_none() {
            info!(
                "no bit rate was given, so the duty cycle assumes {ASSUMED_BITRATE} bit/s \
                 unless a transfer measures another"
            );
        }
        let budget = duty_cycle.map(|share| Budget::new(share, bitrate, now()));
        let this = Self {
            budget: budget.map(|budget| Arc::new(Mutex::new(budget))),
            kiss_port,
            mentioned: Arc::default(),
        };
        // A transfer may plan its first burst before the settings have been written.
        for command in endpoint.setup.commands() {
            this.record(&command.frame(kiss_port));
        }
        this
    }

    pub fn is_limited(&self) -> bool {
        self.budget.is_some()
    }

    /// How long `frame` must wait before it is written.
    pub fn delay(&self, frame: &KissFrame) -> Duration {
        let wait = self.with(|budget| budget.wait_for(Duration::ZERO, now()));
        wait.filter(|_| frame.is_transmitted()).unwrap_or_default()
    }

    /// Accounts for a frame of any kind that goes to the TNC.
    pub fn record(&self, frame: &KissFrame) {
        if frame.is_transmitted() {
            self.with(|budget| budget.charge(frame.payload(), now()));
        } else if frame.port() == self.kiss_port {
            self.with(|budget| budget.note_setting(frame));
        }
    }

    fn with<T>(&self, work: impl FnOnce(&mut Budget) -> T) -> Option<T> {
        self.budget.as_ref().map(|budget| work(&mut lock(budget)))
    }
}

impl Link {
    /// The channel's bits per second, if the operator stated them.
    pub(crate) fn bitrate(&self) -> Option<u32> {
        self.0.bitrate
    }

    /// The stated bit rate, or else the measured one, or else that of most channels.
    pub(crate) fn likely_bitrate(&self) -> u32 {
        let measured = lock(&self.0.measured_byte_time)
            .map(|byte| nearest_usual_bitrate(8.0 / byte.as_secs_f64()) as u32);
        self.0.bitrate.or(measured).unwrap_or(ASSUMED_BITRATE).max(1)
    }

    /// Notes the air time of a byte, as a transfer has measured it.
    pub(crate) fn note_byte_time(&self, time: Duration) {
        *lock(&self.0.measured_byte_time) = Some(time);
        self.0.duty_cycle.with(|budget| budget.note_byte_time(time));
    }

    /// The time that the budget takes from empty to full; zero with no duty cycle.
    pub(crate) fn budget_refill_time(&self) -> Duration {
        self.0.duty_cycle.with(|budget| budget.refill_time()).unwrap_or_default()
    }

    /// Waits until the budget covers a key-up and `wanted`, or is full; for zero, until it would
    /// let a frame through. Returns the air time that may then be spent on frames, which with no
    /// duty cycle is [`Duration::MAX`], at once.
    ///
    /// It is cancel safe, and reserves nothing. Frames count from when they are written.
    pub(crate) async fn await_budget(&self, wanted: Duration) -> Duration {
        let Some(budget) = &self.0.duty_cycle.budget else { return Duration::MAX };
        loop {
            let wait = lock(budget).wait_for(wanted, now());
            if wait.is_zero() {
                return lock(budget).spendable(now());
            }
            if wait >= NOTABLE_WAIT && !self.0.duty_cycle.mentioned.swap(true, Ordering::Relaxed) {
                info!(
                    "resting for {} to keep to the duty cycle; more rests will follow",
                    clock(wait)
                );
            }
            sleep(wait).await;
        }
    }

    /// Whether a frame that is queued now would have to wait for the duty cycle.
    pub(crate) fn is_budget_spent(&self) -> bool {
        let wait = self.0.duty_cycle.with(|budget| budget.wait_for(Duration::ZERO, now()));
        wait.is_some_and(|wait| !wait.is_zero())
    }

    /// The share of the time that may be spent transmitting, if there is a limit.
    pub(crate) fn duty_cycle(&self) -> Option<f64> {
        self.0.duty_cycle.with(|budget| budget.share())
    }

    pub(crate) fn has_duty_cycle(&self) -> bool {
        self.0.duty_cycle.is_limited()
    }

    /// Waits until the frames that a duty cycle may be holding back, in either lane, are written,
    /// since [`Self::close`] would drop them. False if any frame was ever lost. With no duty
    /// cycle it is true at once.
    #[must_use]
    pub(crate) async fn flush_held(&self) -> bool {
        let may_hold = self.has_duty_cycle() && !self.0.ledger.is_all_written();
        !may_hold || self.flush_all(Checkpoint::START).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::actors::link::Lane;
    use futures::FutureExt;
    use tokio::{
        io::{AsyncReadExt, DuplexStream, duplex},
        sync::mpsc,
    };

    const SECOND: Duration = Duration::from_secs(1);

    /// A link that finds a fresh TNC each time it connects.
    async fn connect(
        limit: impl FnOnce(Endpoint) -> Endpoint,
    ) -> (Link, mpsc::Receiver<DuplexStream>) {
        let (plugged, tncs) = mpsc::channel(64);
        let open = move || {
            let (ours, theirs) = duplex(4096);
            plugged.try_send(theirs).unwrap();
            Ok(Box::new(ours) as _)
        };
        (Link::connect(limit(Endpoint::simulated(Arc::new(open), 1))).await.unwrap(), tncs)
    }

    /// Spends 5.5 s of air time at 1200 bit/s, which leaves the first balance 2.5 s short.
    async fn overdraw(link: &Link, tnc: &mut DuplexStream) {
        link.send_ax25(Lane::Bulk, vec![0; 747].into()).await.unwrap();
        tnc.read_exact(&mut [0; 750]).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn without_a_duty_cycle_nothing_waits() {
        let (link, _tncs) = connect(|endpoint| endpoint.bitrate(300)).await;
        assert_eq!(link.await_budget(SECOND * 100).now_or_never(), Some(Duration::MAX));
        assert_eq!((link.budget_refill_time(), link.bitrate()), (Duration::ZERO, Some(300)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_can_wait_for_air_time() {
        let (link, mut tncs) = connect(|endpoint| endpoint.duty_cycle(0.25)).await;
        let (mut tnc, start) = (tncs.recv().await.unwrap(), now());
        overdraw(&link, &mut tnc).await;
        for (wanted, granted, after) in [(0, 0, 10_000), (4, 4000, 28_000), (99, 14_500, 70_000)] {
            assert_eq!(link.await_budget(SECOND * wanted).await.as_millis(), granted);
            assert_eq!((now() - start).as_millis(), after);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_control_frame_passes_bulk_data_that_is_held_back() {
        let (link, mut tncs) = connect(|endpoint| endpoint.duty_cycle(0.25)).await;
        let (mut tnc, start) = (tncs.recv().await.unwrap(), now());
        overdraw(&link, &mut tnc).await;
        link.send_ax25(Lane::Bulk, "1".into()).await.unwrap();
        sleep(SECOND).await;
        link.send_ax25(Lane::Control, "!".into()).await.unwrap();
        assert_eq!(&tnc.read_u32().await.unwrap().to_be_bytes(), b"\xc0\x00!\xc0");
        assert_eq!(now() - start, SECOND * 10);
        assert_eq!(&tnc.read_u32().await.unwrap().to_be_bytes(), b"\xc0\x001\xc0");
    }

    #[tokio::test(start_paused = true)]
    async fn commands_are_free_and_acknowledged_data_is_not() {
        let (link, mut tncs) = connect(|endpoint| endpoint.duty_cycle(0.25)).await;
        let (mut tnc, start) = (tncs.recv().await.unwrap(), now());
        overdraw(&link, &mut tnc).await;
        for (command, after) in [(2, 0), (12, 10)] {
            link.send_kiss(&KissFrame::new(0, command, "x")).await.unwrap();
            assert_eq!(tnc.read_u32().await.unwrap().to_be_bytes(), [0xc0, command, b'x', 0xc0]);
            assert_eq!(now() - start, SECOND * after);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_waits_for_room_does_not_hang_closing() {
        let (link, mut tncs) = connect(|endpoint| endpoint.duty_cycle(0.01)).await;
        let (mut tnc, start) = (tncs.recv().await.unwrap(), now());
        overdraw(&link, &mut tnc).await;
        let flooding = link.clone();
        link.spawn(async move {
            for _ in 0..1000 {
                let _ = flooding.send_ax25(Lane::Bulk, "x".into()).await;
            }
        });
        link.close().await;
        assert!(now() - start < SECOND);
        assert_eq!(tnc.read_to_end(&mut Vec::new()).await.unwrap(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_held_frame_outlives_the_renewal_of_a_silent_connection() {
        let limit =
            |endpoint: Endpoint| endpoint.duty_cycle(0.01).reconnect_when_idle(SECOND * 200);
        let (link, mut tncs) = connect(limit).await;
        let mut first = tncs.recv().await.unwrap();
        overdraw(&link, &mut first).await;
        link.send_ax25(Lane::Bulk, "1".into()).await.unwrap();
        assert!(link.flush_held().await);
        let mut second = tncs.recv().await.unwrap();
        assert_eq!(&second.read_u32().await.unwrap().to_be_bytes(), b"\xc0\x001\xc0");
    }
}

//! The handle of the actor that owns the TNC.

mod actor;
mod broadcaster;
mod budget;
pub(crate) mod direct;
mod duty_cycle;
mod endpoint;
mod ledger;
pub(crate) mod modem;
mod queue;
mod serial;
#[cfg(test)]
mod tests;
mod uart;
mod writer;

pub use broadcaster::Subscription;
pub(crate) use broadcaster::Tap;
pub(crate) use budget::time_to_spend;
pub use endpoint::{Endpoint, LinkError, Transport};
pub(crate) use ledger::Checkpoint;

use super::{lock, now};
use crate::{
    codec::{
        ax25::Frame,
        kiss::{KissFrame, prompt::PromptWatch, setting::Setting, setup::Setup},
    },
    telemetry::{Dropped, Readings},
};
use actor::Actor;
use broadcaster::Broadcaster;
use bytes::Bytes;
use duty_cycle::DutyCycle;
use ledger::Ledger;
use queue::{Queue, Queued};
use std::{
    fmt,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::warn;
use writer::Writer;

/// A TNC that takes no byte for this long has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long closing waits for the link's tasks. They need only queue a last frame, so one that takes
/// longer is blocked, as on a pipe that no one reads, and must not keep the TNC in KISS mode.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// The frames that each queue holds: two of the longest bursts.
const LANE_DEPTH: usize = 256;

/// The link's two queues: control frames pass bulk data.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Lane {
    Control,
    Bulk,
}

/// A connection to a TNC that mends itself. Clones share it.
///
/// While the TNC is away, frames are lost as they would be in a fade, and transfers go on when
/// it is back.
#[derive(Clone)]
pub struct Link(Arc<Shared>);

struct Shared {
    kiss_port: u8,
    serial: bool,
    bitrate: Option<u32>,
    /// The air time of a byte, as the latest transfer has measured it.
    measured_byte_time: Mutex<Option<Duration>>,
    muted: Arc<AtomicBool>,
    duty_cycle: DutyCycle,
    ledger: Ledger,
    control: mpsc::Sender<Queued>,
    bulk: mpsc::Sender<Queued>,
    setup: watch::Sender<Setup>,
    up: watch::Receiver<bool>,
    broadcaster: Arc<Broadcaster>,
    prompt: Arc<Mutex<PromptWatch>>,
    random: Mutex<fastrand::Rng>,
    /// Stops the tasks that use the link. Only after them does `hang_up` stop the link itself,
    /// so that their last words get out.
    stop: CancellationToken,
    tasks: TaskTracker,
    hang_up: CancellationToken,
}

impl Link {
    /// Connects now, or fails.
    pub async fn connect(endpoint: Endpoint) -> Result<Self, LinkError> {
        let transport = endpoint.open().await?;
        Ok(Self::start(endpoint, Some(transport)))
    }

    /// Returns at once, and connects whenever the TNC is up.
    pub fn connect_lazily(endpoint: Endpoint) -> Self {
        Self::start(endpoint, None)
    }

    fn start(endpoint: Endpoint, transport: Option<Box<dyn Transport>>) -> Self {
        let (control, control_lane) = mpsc::channel(LANE_DEPTH);
        let (bulk, bulk_lane) = mpsc::channel(LANE_DEPTH);
        let (state, up) = watch::channel(transport.is_some());
        let (setup, wanted) = watch::channel(endpoint.setup.clone());
        let duty_cycle = DutyCycle::new(&endpoint);
        let shared = Shared {
            setup,
            kiss_port: endpoint.kiss_port,
            serial: endpoint.is_serial(),
            bitrate: endpoint.bitrate,
            measured_byte_time: Mutex::default(),
            muted: Arc::default(),
            duty_cycle: duty_cycle.clone(),
            ledger: Ledger::default(),
            control,
            bulk,
            up,
            broadcaster: Arc::new(Broadcaster::new(endpoint.kiss_port)),
            prompt: Arc::default(),
            random: Mutex::new(
                endpoint.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            ),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            hang_up: CancellationToken::new(),
        };
        let actor = Actor {
            writer: Writer {
                kiss_port: endpoint.kiss_port,
                // A relay takes nothing for as long as the duty cycle behind it demands.
                patience: if endpoint.is_relay() { Duration::MAX } else { WRITE_TIMEOUT },
                setup: wanted,
                queue: Queue::new(
                    control_lane,
                    bulk_lane,
                    duty_cycle.clone(),
                    Arc::clone(&shared.muted),
                    shared.ledger.clone(),
                ),
                broadcaster: Arc::clone(&shared.broadcaster),
                duty_cycle,
                prompt: Arc::clone(&shared.prompt),
                read_by: now(),
            },
            endpoint,
            state,
            broadcaster: Arc::clone(&shared.broadcaster),
            hang_up: shared.hang_up.clone(),
        };
        tokio::spawn(actor.run(transport));
        Self(Arc::new(shared))
    }

    /// Whether the TNC is connected at the moment.
    pub fn is_up(&self) -> bool {
        *self.0.up.borrow()
    }

    /// Waits until the TNC is connected.
    pub async fn up(&self) -> Result<(), LinkError> {
        self.0.up.clone().wait_for(|&up| up).await.map(drop).map_err(|_| LinkError::Closed)
    }

    /// Changes a setting of the TNC ahead of any queued frames, and again after every reconnect.
    /// It does not wait for a TNC that is away.
    pub async fn set(&self, setting: Setting) -> Result<(), LinkError> {
        if self.0.hang_up.is_cancelled() {
            return Err(LinkError::Closed);
        }
        let mut outcome = Ok(());
        self.0.setup.send_if_modified(|setup| {
            outcome = setup.change(setting).map(drop);
            outcome.is_ok()
        });
        Ok(outcome?)
    }

    /// Queues a frame for transmission.
    pub async fn send(&self, frame: &Frame) -> Result<(), LinkError> {
        self.send_ax25(Lane::Control, frame.to_bytes()).await
    }

    /// Queues a KISS frame of any kind, for any port.
    pub async fn send_kiss(&self, frame: &KissFrame) -> Result<(), LinkError> {
        self.send_kiss_in(Lane::Control, frame).await
    }

    pub(crate) async fn send_ax25(&self, lane: Lane, frame: Bytes) -> Result<(), LinkError> {
        self.send_kiss_in(lane, &KissFrame::data(self.0.kiss_port, frame)).await
    }

    pub(crate) async fn send_kiss_in(
        &self,
        lane: Lane,
        frame: &KissFrame,
    ) -> Result<(), LinkError> {
        let ticket = self.0.ledger.issue(lane);
        let queued = Queued::Frame(frame.clone(), ticket);
        tokio::select! {
            biased;
            sent = self.lane(lane).send(queued) => sent.map_err(|_| LinkError::Closed),
            () = self.down() => {
                self.0.ledger.note_lost(ticket, Dropped::LinkDown);
                Ok(())
            }
            // Room could be minutes away, and closing waits for the task that wants it.
            () = self.0.stop.cancelled(), if self.has_duty_cycle() => Err(LinkError::Closed),
        }
    }

    /// Counts a frame as lost that was not queued, because the TNC is away.
    pub(crate) fn forgo(&self, lane: Lane) {
        self.0.ledger.note_lost(self.0.ledger.issue(lane), Dropped::LinkDown);
    }

    /// The place of the next frame, for [`Self::flush`].
    pub(crate) fn checkpoint(&self) -> Checkpoint {
        self.0.ledger.checkpoint()
    }

    /// Waits until all that [`Self::send`] has queued is written; [`Self::close`] then gives the TNC
    /// time to read it. False if the connection breaks first, or a frame from `since` on was lost.
    #[must_use]
    pub(crate) async fn flush(&self, since: Checkpoint) -> bool {
        self.flush_lane(Lane::Control, since).await
    }

    /// As [`Self::flush`], for the frames of both lanes.
    #[must_use]
    pub(crate) async fn flush_all(&self, since: Checkpoint) -> bool {
        let control = self.flush(since).await;
        self.flush_lane(Lane::Bulk, since).await && control
    }

    async fn flush_lane(&self, lane: Lane, since: Checkpoint) -> bool {
        let (flushed, written) = oneshot::channel();
        let all_written = async {
            self.lane(lane).send(Queued::Flush(flushed)).await.is_ok() && written.await.is_ok()
        };
        tokio::select! {
            biased;
            done = all_written => done && !self.0.ledger.has_lost(lane, since),
            () = self.down() => false,
        }
    }

    fn lane(&self, lane: Lane) -> &mpsc::Sender<Queued> {
        match lane {
            Lane::Control => &self.0.control,
            Lane::Bulk => &self.0.bulk,
        }
    }

    /// Waits until the TNC is away, or the link is closed.
    pub(crate) async fn down(&self) {
        drop(self.0.up.clone().wait_for(|&up| !up).await);
    }

    /// Everything that the TNC delivers from now on.
    pub fn subscribe(&self) -> Subscription {
        self.0.broadcaster.subscribe()
    }

    /// Every frame that is given to the TNC from now on.
    pub(crate) fn subscribe_to_sent(&self) -> Subscription {
        self.0.broadcaster.subscribe_to_sent()
    }

    /// While this is set, every frame that would be transmitted is dropped. What the TNC holds
    /// already cannot be called back.
    pub(crate) fn muted(&self) -> &Arc<AtomicBool> {
        &self.0.muted
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.0.muted.load(Ordering::Relaxed)
    }

    /// Stops every transfer and service on the link, writes out what is queued, leaves KISS mode
    /// if the link entered it, and disconnects. Frames that the duty cycle would hold back for
    /// more than a few seconds are dropped.
    pub async fn close(&self) {
        self.0.stop.cancel();
        self.0.tasks.close();
        if timeout(STOP_TIMEOUT, self.0.tasks.wait()).await.is_err() {
            warn!("closing the link without waiting for work that is blocked");
        }
        self.0.hang_up.cancel();
        let mut up = self.0.up.clone();
        while up.changed().await.is_ok() {}
    }

    /// Runs a task that [`Self::close`] waits for. It must end soon after [`Self::stop_token`].
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.tasks.spawn(task);
    }

    /// Runs a task that [`Self::close`] simply drops.
    pub(crate) fn spawn_until_closed(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.tasks.spawn(self.stop_token().run_until_cancelled_owned(task));
    }

    /// A token that [`Self::close`] cancels; cancelling it affects nothing else.
    pub(crate) fn stop_token(&self) -> CancellationToken {
        self.0.stop.child_token()
    }

    pub(crate) fn readings(&self) -> Readings {
        let [control_queue, bulk_queue] =
            [&self.0.control, &self.0.bulk].map(|lane| LANE_DEPTH - lane.capacity());
        Readings { up: self.is_up(), lag: self.0.broadcaster.lag(), control_queue, bulk_queue }
    }

    /// When the TNC last answered as one does at its command prompt, outside KISS mode, and a short
    /// sample that is safe to print. Text with no delimiter near it counts after a second's rest.
    pub(crate) fn text_heard(&self) -> Option<(Instant, String)> {
        lock(&self.0.prompt).heard(now())
    }

    /// Whether the TNC has been told that it hears while it transmits.
    pub(crate) fn is_full_duplex(&self) -> bool {
        self.0.setup.borrow().is_full_duplex()
    }

    /// The TX delay and tail that the TNC has been told, together.
    pub(crate) fn keyup_delays(&self) -> Duration {
        self.0.setup.borrow().keyup_delays()
    }

    pub(crate) fn is_serial(&self) -> bool {
        self.0.serial
    }

    pub(crate) fn random(&self) -> u64 {
        lock(&self.0.random).u64(..)
    }

    /// The link's one tap of this type, which `make` gives on the first call.
    pub(crate) fn tap<T: Tap>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        self.0.broadcaster.tap(make)
    }

    /// The radio port of the TNC that this link sends on.
    pub(crate) fn kiss_port(&self) -> u8 {
        self.0.kiss_port
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.hang_up.cancel();
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("up", &self.is_up()).finish_non_exhaustive()
    }
}

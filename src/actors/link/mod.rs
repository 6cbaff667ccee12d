//! The way to the radio: a TNC, and its radio ports.
//!
//! A [`SharedTnc`] is the connection, with the one task that reads and writes it. A [`Port`] is one
//! radio behind it, with the transmitter that decides what that task writes. A [`Link`] names one of each.

mod actor;
mod broadcaster;
pub(crate) mod direct;
mod endpoint;
pub(crate) mod modem;
mod notices;
mod port;
mod ports;
mod serial;
mod shared_tnc;
mod tally;
#[cfg(test)]
mod tests;
mod turn;
mod uart;
mod writer;

pub use broadcaster::Subscription;
pub use endpoint::{Endpoint, LinkError, Transport};
pub(crate) use port::{Arrival, Port, Tap, asking_for_turn, in_line};
pub(crate) use shared_tnc::SharedTnc;
pub(crate) use tally::{Checkpoint, FrameTally};
pub(crate) use turn::{Turn, Turns};

use crate::{
    actors::now,
    codec::{
        ax25::Frame,
        kiss::{KissFrame, setting::Setting},
    },
    protocol::{
        terms::nearest_usual_bitrate,
        transmitter::{FrameQueue, Parting, TaggedFrame},
    },
    telemetry::Dropped,
};
use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};
use tokio_util::sync::CancellationToken;

/// A TNC that takes no byte for this long has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);

/// One radio port of a TNC, over a connection that mends itself. Clones share it.
///
/// While the TNC is away, frames are lost as they would be in a fade, and transfers go on when
/// it is back.
#[derive(Clone)]
pub struct Link {
    tnc: Arc<SharedTnc>,
    port: Arc<Port>,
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
        let number = endpoint.kiss_port;
        let tnc = Arc::new(SharedTnc::start(endpoint, transport));
        Self { port: tnc.ports.get(number), tnc }
    }

    pub(crate) fn tnc(&self) -> &SharedTnc {
        &self.tnc
    }

    pub(crate) fn port(&self) -> &Arc<Port> {
        &self.port
    }

    /// A link to that radio port of the same TNC.
    pub(crate) fn to_port(&self, number: u8) -> Self {
        Self { tnc: Arc::clone(&self.tnc), port: self.tnc.ports.get(number) }
    }

    /// Whether the TNC is connected at the moment.
    pub fn is_up(&self) -> bool {
        self.tnc.is_up()
    }

    /// Waits until the TNC is connected.
    pub async fn up(&self) -> Result<(), LinkError> {
        self.tnc.up().await
    }

    /// Changes a setting of the TNC ahead of any queued frames, and again after every reconnect.
    /// It does not wait for a TNC that is away.
    pub async fn set(&self, setting: Setting) -> Result<(), LinkError> {
        self.tnc.set(&self.port, setting)
    }

    /// Queues a frame for transmission.
    ///
    /// Once the port's speed is stated, or a transfer has proved it, queued frames keep to the
    /// [key-up limit](Endpoint::max_keyup).
    pub async fn send(&self, frame: &Frame) -> Result<(), LinkError> {
        self.send_kiss(&KissFrame::data(self.port.number, frame.to_bytes())).await
    }

    /// Queues a KISS frame of any kind, for any port.
    pub async fn send_kiss(&self, frame: &KissFrame) -> Result<(), LinkError> {
        self.enqueue(FrameQueue::Own, frame.clone()).await
    }

    /// Waits for a place in that queue of the frame's port.
    pub(crate) async fn enqueue(
        &self,
        queue: FrameQueue,
        frame: KissFrame,
    ) -> Result<(), LinkError> {
        if self.tnc.hang_up.is_cancelled() {
            return Err(LinkError::Closed);
        }
        // The command that ends KISS mode is of no port, and must not pass the frames before it.
        let number = if frame == KissFrame::leave() { self.port.number } else { frame.port() };
        let port = self.tnc.ports.get(number);
        let is_hopeless = port.read(|transmitter| transmitter.has_long_been_away(now()));
        let room = tokio::select! {
            biased;
            room = port.room_in(queue) => room,
            () = std::future::ready(()), if is_hopeless => None,
            // A place could be minutes away, and closing waits for the task that wants it.
            () = self.tnc.stop.cancelled() => return Err(LinkError::Closed),
        };
        let has_room = room.is_some();
        let tag = port.tally_of(queue).tag(room);
        if has_room {
            port.act(|transmitter, now| {
                transmitter.enqueue(queue, TaggedFrame { frame, tag }, now)
            });
        } else {
            tag.note_lost(Dropped::LinkDown);
        }
        Ok(())
    }

    /// Waits until the frames of `tally` are written; [`Self::close`] then gives the TNC time to
    /// read them. False if the connection breaks first, or a frame from `since` on was lost.
    #[must_use]
    pub(crate) async fn flush(&self, tally: &FrameTally, since: Checkpoint) -> bool {
        let all_written = async {
            tally.finished().await;
            self.tnc.drain().await
        };
        tokio::select! {
            biased;
            done = all_written => done && !tally.has_lost(since),
            () = self.tnc.down() => false,
        }
    }

    /// Everything that the TNC delivers from now on.
    pub fn subscribe(&self) -> Subscription {
        self.tnc.broadcaster.subscribe(self.port.number)
    }

    /// Every frame that is given to the TNC from now on.
    pub(crate) fn subscribe_to_sent(&self) -> Subscription {
        self.tnc.broadcaster.subscribe_to_sent(self.port.number)
    }

    /// Stops every transfer and service on the link, writes out what is queued, leaves KISS mode
    /// if the link entered it, and disconnects. It waits for frames that need a transmission of
    /// their own. Under a duty cycle, those that would wait for more than a few seconds are dropped.
    pub async fn close(&self) {
        self.tnc.stop_tasks(Parting::Patient).await;
        self.tnc.await_held_frames().await;
        self.tnc.hang_up().await;
    }

    /// Runs a task that [`Self::close`] waits for. It must end soon after [`Self::stop_token`].
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tnc.tasks.spawn(task);
    }

    /// Runs a task that [`Self::close`] simply drops.
    pub(crate) fn spawn_until_closed(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tnc.tasks.spawn(self.stop_token().run_until_cancelled_owned(task));
    }

    /// A token that [`Self::close`] cancels; cancelling it affects nothing else.
    pub(crate) fn stop_token(&self) -> CancellationToken {
        self.tnc.stop.child_token()
    }

    pub(crate) fn random(&self) -> u64 {
        self.tnc.random()
    }

    /// The stated bit rate, or else the likeliest of those that modems have.
    pub(crate) fn likely_bitrate(&self) -> u32 {
        let measured =
            || nearest_usual_bitrate(8.0 / self.port.speed().charged_byte().as_secs_f64());
        self.port.limits.bitrate.unwrap_or_else(|| measured() as u32).max(1)
    }

    /// What [`Self::likely_bitrate`] rests on.
    pub(crate) fn bitrate_basis(&self) -> BitrateBasis {
        let speed = self.port.speed();
        if self.port.limits.bitrate.is_some() {
            BitrateBasis::Given
        } else if speed.is_measured() && speed.charged_byte() == speed.likely_byte() {
            BitrateBasis::Measured
        } else {
            BitrateBasis::Assumed
        }
    }

    pub(crate) fn downgrade(&self) -> WeakLink {
        WeakLink { tnc: Arc::downgrade(&self.tnc), number: self.port.number }
    }
}

/// How a bit rate is known, under its name in the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[serde(rename_all = "snake_case")]
pub(crate) enum BitrateBasis {
    Given,
    Measured,
    Assumed,
}

/// A link that does not keep its connection open.
#[derive(Clone, Debug)]
pub(crate) struct WeakLink {
    tnc: Weak<SharedTnc>,
    number: u8,
}

impl WeakLink {
    pub fn upgrade(&self) -> Option<Link> {
        self.tnc.upgrade().map(|tnc| Link { port: tnc.ports.get(self.number), tnc })
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("up", &self.is_up()).finish_non_exhaustive()
    }
}

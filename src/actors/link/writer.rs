//! What the link says on one connection, from entering KISS mode to leaving it.

use crate::{
    KissFrame,
    actors::now,
    codec::tnc::setup::Setup,
    telemetry::{self, Direction, Dropped},
};
use bytes::Bytes;
use std::{
    io,
    pin::pin,
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

/// A TNC that takes no byte for this long has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a closing link may take to write out what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it may then take to finish its frame and leave KISS mode.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(3);
/// A frame that waited this long for the TNC to come back has been superseded.
const STALE: Duration = Duration::from_secs(10);

/// The pace of a TNC that takes bytes only as it sends them at 1200 bit/s.
const BYTE_TIME: Duration = Duration::from_millis(10);

/// One whole frame, ready for the wire; or the marker of a flush, which has no bytes.
pub(super) struct Queued {
    pub wire: Bytes,
    /// Without KISS framing.
    pub len: usize,
    pub at: Instant,
    /// Makes it a marker, answered once all before it is written.
    pub flushed: Option<oneshot::Sender<()>>,
}

pub(super) struct Writer {
    pub kiss_port: u8,
    /// Settings are state rather than a queue, so that none is lost while the TNC is away.
    pub setup: watch::Receiver<Setup>,
    pub control: mpsc::Receiver<Queued>,
    pub bulk: mpsc::Receiver<Queued>,
    /// When a slow TNC will have read what was flushed, which the system may still hold.
    pub read_by: Instant,
}

impl Writer {
    /// The longest that [`Self::run`] needs after a hang-up, unless the TNC is stuck.
    pub fn time_to_close(&self) -> Duration {
        let setup = self.setup.borrow();
        let entering: Duration = setup.entry().iter().map(|step| step.pause).sum();
        let leaving = if setup.enters_kiss() { LEAVE_TIMEOUT } else { Duration::ZERO };
        entering + DRAIN_TIMEOUT + leaving
    }

    /// Writes each frame whole, and stops only between frames.
    pub async fn run(
        &mut self,
        mut sink: impl AsyncWrite + Unpin,
        hang_up: &CancellationToken,
    ) -> io::Result<()> {
        let connected = now();
        // Even a hang-up waits for this: half-way in, the TNC would not understand how to leave.
        let entry = self.setup.borrow().entry();
        for step in entry {
            write(&mut sink, step.line.as_bytes()).await?;
            sleep(step.pause).await;
        }
        let mut applied = Setup::default();
        self.apply(&mut sink, &mut applied).await?;

        let mut busy_until = connected;
        let mut overdue = pin!(async {
            hang_up.cancelled().await;
            sleep(DRAIN_TIMEOUT).await;
        });
        loop {
            let frame = tokio::select! {
                biased;
                () = &mut overdue => break,
                Ok(()) = self.setup.changed() => {
                    self.apply(&mut sink, &mut applied).await?;
                    continue;
                }
                Some(frame) = self.control.recv() => frame,
                Some(frame) = self.bulk.recv() => frame,
                () = hang_up.cancelled() => break,
            };
            if let Some(flushed) = frame.flushed {
                if flushed.send(()).is_ok() {
                    self.read_by = busy_until;
                }
            } else if connected - frame.at > STALE {
                telemetry::dropped(Dropped::LinkDown, 1);
            } else {
                write(&mut sink, &frame.wire).await?;
                telemetry::frame(Direction::Sent, frame.len);
                busy_until = busy_until.max(now()) + BYTE_TIME * frame.wire.len() as u32;
            }
        }
        if applied.enters_kiss() {
            write(&mut sink, &KissFrame::leave().to_wire()).await?;
        }
        // The frames are with the system, and a TNC that has gone can no longer be helped.
        let _ = sink.shutdown().await;
        Ok(())
    }

    /// Sends the settings that differ from those `applied`.
    async fn apply(
        &mut self,
        sink: &mut (impl AsyncWrite + Unpin),
        applied: &mut Setup,
    ) -> io::Result<()> {
        let wanted = self.setup.borrow_and_update().clone();
        for command in wanted.commands() {
            if !applied.commands().contains(command) {
                write(sink, &command.frame(self.kiss_port).to_wire()).await?;
            }
        }
        *applied = wanted;
        Ok(())
    }
}

async fn write(sink: &mut (impl AsyncWrite + Unpin), wire: &[u8]) -> io::Result<()> {
    timeout(WRITE_TIMEOUT, sink.write_all(wire)).await?
}

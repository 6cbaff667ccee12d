//! What the link says on one connection, from entering KISS mode to leaving it.

use super::{
    broadcaster::Broadcaster,
    duty_cycle::DutyCycle,
    queue::{DRAIN_TIMEOUT, Queue, Queued},
};
use crate::{
    KissFrame,
    actors::{lock, now},
    codec::kiss::{device::Step, prompt::PromptWatch, setup::Setup},
};
use std::{
    io,
    pin::pin,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

/// How long a link that has drained its queue may take to finish its frame and leave KISS mode.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(3);

/// The pace of a TNC that takes bytes only as it sends them at 1200 bit/s.
const BYTE_TIME: Duration = Duration::from_millis(10);

pub(super) struct Writer {
    pub kiss_port: u8,
    /// How long one write may take.
    pub patience: Duration,
    /// Settings are state rather than a queue, so that none is lost while the TNC is away.
    pub setup: watch::Receiver<Setup>,
    pub queue: Queue,
    pub broadcaster: Arc<Broadcaster>,
    pub duty_cycle: DutyCycle,
    pub prompt: Arc<Mutex<PromptWatch>>,
    /// When a slow TNC will have read what was flushed, which the system may still hold.
    pub read_by: Instant,
}

impl Writer {
    /// The longest that [`Self::run`] needs after a hang-up, unless the TNC is stuck.
    pub fn time_to_close(&self) -> Duration {
        let setup = self.setup.borrow();
        let exit = if setup.leaves_kiss() { setup.exit() } else { Vec::new() };
        let leaving = if setup.leaves_kiss() { LEAVE_TIMEOUT } else { Duration::ZERO };
        let pauses = setup.entry().into_iter().chain(exit).map(|step| step.pause);
        pauses.fold(DRAIN_TIMEOUT + leaving, Duration::saturating_add)
    }

    /// Writes each frame whole, and stops only between frames.
    pub async fn run(
        &mut self,
        mut sink: impl AsyncWrite + Unpin,
        hang_up: &CancellationToken,
    ) -> io::Result<()> {
        self.queue.note_connected();
        // Even a hang-up waits for this: half-way in, the TNC would not understand how to leave.
        let entry = self.setup.borrow().entry();
        self.say(&mut sink, entry).await?;
        lock(&self.prompt).start();
        let mut applied = Setup::default();
        self.apply(&mut sink, &mut applied).await?;

        let mut busy_until = now();
        let mut overdue = pin!(overdue(hang_up, DRAIN_TIMEOUT));
        loop {
            let queued = tokio::select! {
                biased;
                () = &mut overdue => None,
                Ok(()) = self.setup.changed() => {
                    self.apply(&mut sink, &mut applied).await?;
                    continue;
                }
                queued = self.queue.next(hang_up) => queued,
            };
            match queued {
                Some(Queued::Frame(frame, _)) => {
                    let written = self.write_frame(&mut sink, &frame).await?;
                    self.queue.note_written();
                    self.broadcaster.publish_sent(frame);
                    busy_until = busy_until.max(now()) + BYTE_TIME * written as u32;
                }
                Some(Queued::Flush(flushed)) => {
                    sink.flush().await?;
                    if flushed.send(()).is_ok() {
                        self.read_by = busy_until;
                    }
                }
                None => break,
            }
        }
        lock(&self.prompt).stop(now());
        if applied.leaves_kiss() {
            self.say(&mut sink, applied.exit()).await?;
        }
        Ok(())
    }

    async fn say(&self, sink: &mut (impl AsyncWrite + Unpin), steps: Vec<Step>) -> io::Result<()> {
        for step in steps {
            self.write(sink, &step.line).await?;
            if !step.pause.is_zero() {
                // The pause counts from when the TNC has the line, which may be behind a backlog.
                sink.flush().await?;
                sleep(step.pause).await;
            }
        }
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
                self.write_frame(sink, &command.frame(self.kiss_port)).await?;
            }
        }
        *applied = wanted;
        Ok(())
    }

    /// Returns the number of bytes written.
    async fn write_frame(
        &self,
        sink: &mut (impl AsyncWrite + Unpin),
        frame: &KissFrame,
    ) -> io::Result<usize> {
        let wire = self.setup.borrow().wire(frame);
        lock(&self.prompt).note_output(&wire);
        self.write(sink, &wire).await?;
        self.duty_cycle.record(frame);
        Ok(wire.len())
    }

    async fn write(&self, sink: &mut (impl AsyncWrite + Unpin), wire: &[u8]) -> io::Result<()> {
        timeout(self.patience, sink.write_all(wire)).await?
    }
}

/// Waits until `time` after the hang-up.
pub(super) async fn overdue(hang_up: &CancellationToken, time: Duration) {
    hang_up.cancelled().await;
    sleep(time).await;
}

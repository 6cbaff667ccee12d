//! What the link says on one connection, from entering KISS mode to leaving it.

use super::{Endpoint, WRITE_TIMEOUT, broadcaster::Broadcaster, ports::Ports, tally::FrameTag};
use crate::{
    KissFrame,
    actors::{lock, now},
    codec::kiss::{device::Step, prompt::PromptWatch, setup::Setup},
    protocol::transmitter::TaggedFrame,
};
use std::{
    collections::BTreeMap,
    io,
    pin::pin,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

/// How long a closing link may take to write out what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a link that has drained its queue may take to finish its frame and leave KISS mode.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(3);
/// The pace of a TNC that takes bytes only as it sends them at 1200 bit/s.
const BYTE_TIME: Duration = Duration::from_millis(10);

/// What each radio port is to be told. Settings are state rather than a queue, so that none is lost
/// while the TNC is away.
#[derive(Clone, Debug)]
pub(super) struct Setups {
    /// That of the endpoint, which also says how the TNC enters and leaves KISS mode.
    main: Setup,
    main_port: u8,
    others: BTreeMap<u8, Setup>,
}

impl Setups {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self {
            main: endpoint.setup.clone(),
            main_port: endpoint.kiss_port,
            others: BTreeMap::new(),
        }
    }

    pub fn of_port(&self, port: u8) -> Option<&Setup> {
        if port == self.main_port { Some(&self.main) } else { self.others.get(&port) }
    }

    pub fn of_port_mut(&mut self, port: u8) -> &mut Setup {
        if port == self.main_port { &mut self.main } else { self.others.entry(port).or_default() }
    }

    fn commands(&self) -> Vec<KissFrame> {
        let all = [(&self.main_port, &self.main)].into_iter().chain(&self.others);
        all.flat_map(|(&port, setup)| setup.commands().iter().map(move |it| it.frame(port)))
            .collect()
    }
}

pub(super) struct Writer {
    pub setups: watch::Receiver<Setups>,
    pub ports: Arc<Ports>,
    /// Each is answered once the system has passed on all that was written.
    pub drain_requests: mpsc::Receiver<oneshot::Sender<()>>,
    pub broadcaster: Arc<Broadcaster>,
    pub prompt: Arc<Mutex<PromptWatch>>,
    /// When a slow TNC will have read what was drained, which the system may still hold.
    pub read_by: Instant,
}

impl Writer {
    /// The longest that [`Self::run`] needs after a hang-up, unless the TNC is stuck.
    pub fn time_to_close(&self) -> Duration {
        let setup = &self.setups.borrow().main;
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
        // Even a hang-up waits for this: half-way in, the TNC would not understand how to leave.
        let setup = self.setups.borrow().main.clone();
        self.say(&mut sink, setup.entry()).await?;
        lock(&self.prompt).start();
        let mut applied = Vec::new();
        self.apply(&mut sink, &mut applied).await?;

        let mut busy_until = now();
        let mut overdue = pin!(overdue(hang_up, DRAIN_TIMEOUT));
        loop {
            tokio::select! {
                biased;
                () = &mut overdue => break,
                Ok(()) = self.setups.changed() => self.apply(&mut sink, &mut applied).await?,
                Some(drained) = self.drain_requests.recv() => {
                    sink.flush().await?;
                    if drained.send(()).is_ok() {
                        self.read_by = busy_until;
                    }
                }
                next = next_frame(&self.ports, hang_up) => {
                    let Some(TaggedFrame { frame, tag }) = next else { break };
                    let written = self.write_frame(&mut sink, &frame).await?;
                    tag.note_written();
                    self.broadcaster.publish_sent(frame);
                    busy_until = busy_until.max(now()) + BYTE_TIME * written as u32;
                }
            }
        }
        lock(&self.prompt).stop(now());
        if setup.leaves_kiss() {
            self.say(&mut sink, setup.exit()).await?;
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
        applied: &mut Vec<KissFrame>,
    ) -> io::Result<()> {
        let wanted = self.setups.borrow_and_update().commands();
        for command in wanted.iter().filter(|command| !applied.contains(command)) {
            self.write_frame(sink, command).await?;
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
        let wire = self.setups.borrow().main.wire(frame);
        lock(&self.prompt).note_output(&wire);
        self.write(sink, &wire).await?;
        Ok(wire.len())
    }

    async fn write(&self, sink: &mut (impl AsyncWrite + Unpin), wire: &[u8]) -> io::Result<()> {
        timeout(WRITE_TIMEOUT, sink.write_all(wire)).await?
    }
}

/// The next frame to write. After `hang_up` it is `None` once none can come in time. Cancel safe.
async fn next_frame(ports: &Ports, hang_up: &CancellationToken) -> Option<TaggedFrame<FrameTag>> {
    tokio::select! {
        biased;
        frame = ports.next_frame() => Some(frame),
        () = hang_up.cancelled() => match ports.expects_frame_within(DRAIN_TIMEOUT) {
            true => Some(ports.next_frame().await),
            false => None,
        },
    }
}

/// Waits until `time` after the hang-up.
pub(super) async fn overdue(hang_up: &CancellationToken, time: Duration) {
    hang_up.cancelled().await;
    sleep(time).await;
}

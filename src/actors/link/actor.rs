//! The only task that reads from or writes to the TNC.

use super::{Endpoint, Transport};
use crate::{
    actors::{broadcaster::Broadcaster, now, sleep_until},
    codec::kiss::KissCodec,
    telemetry::{self, Direction, Dropped},
};
use bytes::Bytes;
use futures::StreamExt;
use std::{
    io,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tokio_util::{codec::FramedRead, sync::CancellationToken};
use tracing::{debug, info, warn};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// A TNC that takes no byte for this long has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a closing link may take to write out what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it then waits for the TNC to hang up: closing a socket with unread input resets it,
/// which can discard our last frames.
const HANG_UP_TIMEOUT: Duration = Duration::from_millis(200);
/// A frame that waited this long for the TNC to come back has been superseded.
const STALE: Duration = Duration::from_secs(10);

/// One whole frame, ready for the wire.
pub(super) struct Queued {
    pub wire: Bytes,
    /// Without KISS framing.
    pub len: usize,
    pub at: Instant,
}

pub(super) struct Actor {
    pub endpoint: Endpoint,
    pub control: mpsc::Receiver<Queued>,
    pub bulk: mpsc::Receiver<Queued>,
    pub state: watch::Sender<bool>,
    pub broadcaster: Arc<Broadcaster>,
    pub hang_up: CancellationToken,
}

/// Why a connection ended without our closing it.
enum Break {
    Idle,
    Failed(io::Error),
}

impl Actor {
    pub async fn run(mut self, mut transport: Option<Box<dyn Transport>>) {
        let (mut backoff, mut complained, mut lost) = (Duration::ZERO, false, false);
        loop {
            if transport.is_none() {
                let reconnect = self.reconnect(&mut backoff, &mut complained);
                transport = self.hang_up.run_until_cancelled(reconnect).await;
            }
            let Some(transport) = transport.take() else { break };
            self.state.send_replace(true);
            if std::mem::take(&mut lost) {
                telemetry::reconnected();
            }
            let since = now();
            match self.serve(transport).await {
                Ok(()) => break,
                Err(Break::Idle) => {
                    debug!("nothing heard for a long time; reconnecting to {}", self.endpoint)
                }
                Err(Break::Failed(error)) => {
                    warn!("lost the TNC at {}: {error}; reconnecting", self.endpoint);
                    (complained, lost) = (true, true);
                    self.state.send_replace(false);
                }
            }
            // A TNC that accepts and hangs up at once must not be hammered.
            if now() - since > MAX_BACKOFF {
                backoff = Duration::ZERO;
            }
        }
        self.state.send_replace(false);
        self.broadcaster.close();
    }

    async fn reconnect(&self, backoff: &mut Duration, complained: &mut bool) -> Box<dyn Transport> {
        loop {
            sleep(*backoff).await;
            *backoff = (*backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
            match self.endpoint.open().await {
                Ok(transport) => {
                    if std::mem::take(complained) {
                        info!("connected to the TNC at {}", self.endpoint);
                    }
                    return transport;
                }
                Err(error) if std::mem::replace(complained, true) => debug!("{error}"),
                Err(error) => warn!("{error}. {} Waiting for it.", self.endpoint.advice()),
            }
            self.state.send_replace(false);
        }
    }

    async fn serve(&mut self, transport: Box<dyn Transport>) -> Result<(), Break> {
        let (reader, writer) = tokio::io::split(transport);
        let Self { endpoint, control, bulk, broadcaster, hang_up, .. } = self;
        let mut reading = pin!(read(reader, broadcaster, endpoint.idle_limit));
        tokio::select! {
            biased;
            written = write(writer, control, bulk, hang_up) => written.map_err(Break::Failed)?,
            cause = &mut reading => return Err(cause),
            () = async { hang_up.cancelled().await; sleep(DRAIN_TIMEOUT).await } => {}
        }
        let _ = timeout(HANG_UP_TIMEOUT, reading).await;
        Ok(())
    }
}

async fn read(
    reader: impl AsyncRead + Unpin,
    broadcaster: &Broadcaster,
    idle_limit: Option<Duration>,
) -> Break {
    let mut frames = FramedRead::new(reader, KissCodec::default());
    loop {
        let frame = tokio::select! {
            biased;
            frame = frames.next() => frame,
            () = sleep_until(idle_limit.map(|limit| now() + limit)) => return Break::Idle,
        };
        match frames.decoder_mut().take_dropped() {
            0 => {}
            dropped => telemetry::dropped(Dropped::Kiss, dropped),
        }
        match frame {
            Some(Ok(frame)) => broadcaster.publish(frame),
            Some(Err(error)) => return Break::Failed(error),
            None => {
                return Break::Failed(io::Error::other(
                    "it closed the connection or was unplugged",
                ));
            }
        }
    }
}

/// Writes each frame whole, and stops only between frames, when the lanes are empty.
async fn write(
    mut writer: impl AsyncWrite + Unpin,
    control: &mut mpsc::Receiver<Queued>,
    bulk: &mut mpsc::Receiver<Queued>,
    hang_up: &CancellationToken,
) -> io::Result<()> {
    let connected = now();
    loop {
        let frame = tokio::select! {
            biased;
            Some(frame) = control.recv() => frame,
            Some(frame) = bulk.recv() => frame,
            () = hang_up.cancelled() => break,
        };
        if connected - frame.at > STALE {
            telemetry::dropped(Dropped::LinkDown, 1);
        } else {
            timeout(WRITE_TIMEOUT, writer.write_all(&frame.wire)).await??;
            telemetry::frame(Direction::Sent, frame.len);
        }
    }
    // The frames are with the system, and a TNC that has gone can no longer be helped.
    let _ = writer.shutdown().await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::{Endpoint, KissFrame, Link, actors::link::Lane, actors::lock};
    use std::{
        io,
        sync::{Arc, Mutex},
        time::Duration,
    };
    use tokio::io::{AsyncReadExt, DuplexStream, duplex};

    /// A link to a TNC that takes `buffer` bytes at a time.
    async fn link(buffer: usize) -> (Link, DuplexStream) {
        let (ours, theirs) = duplex(buffer);
        let ours = Mutex::new(Some(ours));
        let open = move || Ok(Box::new(lock(&ours).take().ok_or(io::ErrorKind::NotFound)?) as _);
        (Link::connect(Endpoint::simulated(Arc::new(open), 1)).await.unwrap(), theirs)
    }

    #[tokio::test(start_paused = true)]
    async fn closing_in_mid_write_finishes_the_frame() {
        let (link, mut tnc) = link(4).await;
        link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "a whole frame")).await.unwrap();
        let mut wire = Vec::new();
        tokio::join!(link.close(), async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            tnc.read_to_end(&mut wire).await.unwrap();
        });
        assert_eq!(wire, b"\xc0\x00a whole frame\xc0");
    }

    #[tokio::test(start_paused = true)]
    async fn control_frames_pass_bulk_data() {
        let (link, mut tnc) = link(64).await;
        for (lane, payload) in [(Lane::Bulk, "1"), (Lane::Bulk, "2"), (Lane::Control, "!")] {
            link.send_kiss_in(lane, &KissFrame::data(0, payload)).await.unwrap();
        }
        let mut wire = [0; 12];
        tnc.read_exact(&mut wire).await.unwrap();
        assert_eq!(&wire, b"\xc0\x00!\xc0\xc0\x001\xc0\xc0\x002\xc0");
    }
}

//! The only task that reads from or writes to the TNC.

use super::{Endpoint, Transport, writer::Writer};
use crate::{
    actors::{broadcaster::Broadcaster, lock, now, sleep_until},
    codec::kiss::KissCodec,
    telemetry::{self, Dropped},
};
use futures::StreamExt;
use std::{io, pin::pin, sync::Arc, time::Duration};
use tokio::{
    io::AsyncRead,
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::{codec::FramedRead, io::InspectReader, sync::CancellationToken};
use tracing::{debug, info, warn};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// How long a closing link waits for the TNC to hang up: closing a socket with unread input resets it,
/// which can discard our last frames.
pub(super) const HANG_UP_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) struct Actor {
    pub endpoint: Endpoint,
    pub writer: Writer,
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
            self.writer.queue.note_disconnected();
            lock(&self.writer.prompt).stop(now());
            // A TNC that accepts and hangs up at once must not be hammered.
            if now() - since > MAX_BACKOFF {
                backoff = Duration::ZERO;
            }
        }
        let unsent = self.writer.queue.discard();
        if unsent > 0 && self.writer.duty_cycle.is_limited() {
            warn!("frames that the duty cycle held back were not sent: {unsent}");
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
        let (reader, sink) = tokio::io::split(transport);
        let Self { endpoint, writer, broadcaster, hang_up, .. } = self;
        let time_to_close = writer.time_to_close();
        let prompt = Arc::clone(&writer.prompt);
        let reader = InspectReader::new(reader, |input| lock(&prompt).note_input(input, now()));
        let mut reading = pin!(read(reader, broadcaster, endpoint.idle_limit));
        tokio::select! {
            biased;
            written = writer.run(sink, hang_up) => written.map_err(Break::Failed)?,
            cause = &mut reading => return Err(cause),
            () = async { hang_up.cancelled().await; sleep(time_to_close).await } => {}
        }
        // A serial port never hangs up, and has been drained. A relay keeps what it has not read.
        let safe = endpoint.is_serial() || endpoint.is_relay();
        let unread = if safe { Duration::ZERO } else { writer.read_by - now() };
        let _ = timeout(HANG_UP_TIMEOUT.max(unread), reading).await;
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

#[cfg(test)]
mod tests {
    use crate::tnc::{Band, Device, Setting, Setup, Speed};
    use crate::{Endpoint, KissFrame, Link, actors::link::Lane, actors::lock};
    use std::{
        io,
        sync::{Arc, Mutex},
        time::Duration,
    };
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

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

    /// A link that finds a fresh TNC each time it connects.
    async fn set_up(setup: Setup) -> (Link, tokio::sync::mpsc::Receiver<DuplexStream>) {
        let (plugged, tncs) = tokio::sync::mpsc::channel(4);
        let open = move || {
            let (ours, theirs) = duplex(64);
            plugged.try_send(theirs).unwrap();
            Ok(Box::new(ours) as _)
        };
        (Link::connect(Endpoint::simulated(Arc::new(open), 1).setup(setup)).await.unwrap(), tncs)
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_is_sent_alone_and_kept_for_the_next_connection() {
        let setup = Setup::default().with(Setting::Persistence(1)).unwrap();
        let (link, mut tncs) = set_up(setup.with(Setting::FullDuplex(true)).unwrap()).await;
        let mut first = tncs.recv().await.unwrap();
        assert_eq!(first.read_u64().await.unwrap(), 0xc00201c0_c00501c0);
        link.set(Setting::Speed(Speed::Bps9600)).await.unwrap_err();
        link.set(Setting::Persistence(2)).await.unwrap();
        assert_eq!(first.read_u32().await.unwrap(), 0xc00202c0);
        drop(first);

        let (mut second, mut wire) = (tncs.recv().await.unwrap(), Vec::new());
        link.close().await;
        second.read_to_end(&mut wire).await.unwrap();
        assert_eq!(wire, b"\xc0\x05\x01\xc0\xc0\x02\x02\xc0");
        link.set(Setting::Persistence(3)).await.unwrap_err();
    }

    #[tokio::test(start_paused = true)]
    async fn closing_during_the_longest_entry_still_sends_and_leaves() {
        let setup = Setup::new(Device::TmD710).band(Band::B).unwrap();
        let (link, mut tncs) = set_up(setup.with(Setting::Speed(Speed::Bps9600)).unwrap()).await;
        link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "x")).await.unwrap();
        link.close().await;
        let mut wire = Vec::new();
        tncs.recv().await.unwrap().read_to_end(&mut wire).await.unwrap();
        assert_eq!(wire, b"TC 1\rTN 2,1\rHBAUD 9600\rKISS ON\rRESTART\r\xc0\x00x\xc0\xc0\xff\xc0");
    }

    #[tokio::test(start_paused = true)]
    async fn a_backlog_too_long_to_drain_does_not_keep_the_tnc_in_kiss() {
        let (link, mut tncs) = set_up(Setup::new(Device::ThD75)).await;
        for _ in 0..200 {
            link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "0123456789")).await.unwrap();
        }
        let (mut tnc, mut wire) = (tncs.recv().await.unwrap(), Vec::new());
        tokio::join!(link.close(), async {
            while let Ok(byte) = tnc.read_u8().await {
                wire.push(byte);
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        });
        assert!(wire.len() < 2000 && wire.ends_with(b"9\xc0\xc0\xff\xc0"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_prompt_is_heard_only_after_the_entry_lines() {
        let (link, mut tncs) = set_up(Setup::new(Device::ThD75)).await;
        let mut tnc = tncs.recv().await.unwrap();
        tnc.read_exact(&mut [0; 7]).await.unwrap();
        tnc.write_all(b"?\r").await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(link.text_heard(), None);

        link.send_kiss(&KissFrame::data(0, &b"\x82\r\x82"[..])).await.unwrap();
        tnc.read_exact(&mut [0; 6]).await.unwrap();
        tnc.write_all(b"\xc0\x00\x82\r\n?EH\r\ncmd:\x82\xc0").await.unwrap();
        let answered = crate::actors::now();
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(link.text_heard(), Some((answered, "?EH cmd:".to_owned())));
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

//! The only task that reads from or writes to the TNC.

use super::{
    Endpoint, Transport,
    broadcaster::Broadcaster,
    ports::Ports,
    writer::{Writer, overdue},
};
use crate::{
    actors::{lock, now, sleep_until},
    codec::kiss::KissCodec,
    protocol::transmitter::Transmitter,
    telemetry::{self, Dropped},
};
use futures::StreamExt;
use std::{io, pin::pin, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWriteExt},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::{codec::FramedRead, io::InspectReader, sync::CancellationToken};
use tracing::{debug, info, warn};

/// The pause before reconnecting doubles between these. The first suits a TNC that only restarted,
/// and the last is shorter than a transfer's timeout.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// How long a closing link waits for the TNC to hang up: closing a socket with unread input resets it,
/// which can discard our last frames.
pub(super) const HANG_UP_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) struct Actor {
    pub endpoint: Endpoint,
    pub writer: Writer,
    pub state: watch::Sender<bool>,
    pub hang_up: CancellationToken,
}

/// Why a connection ended without our closing it.
enum Disconnect {
    Idle,
    Failed(io::Error),
}

impl Actor {
    pub async fn run(mut self, transport: Option<Box<dyn Transport>>) {
        let ports = Arc::clone(&self.writer.ports);
        tokio::select! {
            biased;
            () = self.stay_connected(transport) => {}
            never = ports.keep_time() => match never {},
        }
        let unsent: usize = ports.all().iter().map(|port| port.tallies.waiting()).sum();
        if unsent > 0 && *self.state.borrow() {
            warn!(
                "frames that were still held back were not sent: {unsent}; a station that was not told of \
                 the stop will give up by itself"
            );
            if ports.all().iter().any(|port| port.tallies.guests.waiting() > 0) {
                warn!("any further frames that other programs have written are lost unread");
            }
        }
        ports.close();
        if ports.all().iter().any(|port| port.read(Transmitter::owes_id)) {
            warn!(
                "the callsign could not be sent after the last transmission; identify by other means"
            );
        }
        self.set_up(false);
        self.writer.broadcaster.close();
    }

    fn set_up(&self, is_up: bool) {
        self.writer.ports.set_up(is_up);
        self.state.send_replace(is_up);
    }

    async fn stay_connected(&mut self, mut transport: Option<Box<dyn Transport>>) {
        let mut backoff = Duration::ZERO;
        let mut complained = false;
        let mut lost = false;
        loop {
            if transport.is_none() {
                let reconnect = self.reconnect(&mut backoff, &mut complained);
                transport = self.hang_up.run_until_cancelled(reconnect).await;
            }
            let Some(transport) = transport.take() else { break };
            self.set_up(true);
            if std::mem::take(&mut lost) {
                telemetry::reconnected();
            }
            let since = now();
            match self.serve(transport).await {
                Ok(()) => break,
                Err(Disconnect::Idle) => {
                    debug!("nothing heard for a long time; reconnecting to {}", self.endpoint)
                }
                Err(Disconnect::Failed(error)) => {
                    warn!("lost the TNC at {}: {error}; reconnecting", self.endpoint);
                    complained = true;
                    lost = true;
                    self.set_up(false);
                }
            }
            lock(&self.writer.prompt).stop(now());
            // A TNC that accepts and hangs up at once must not be hammered.
            if now() - since > MAX_BACKOFF {
                backoff = Duration::ZERO;
            }
        }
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
                Err(error) => warn!("{error}. {} Waiting for it.", self.endpoint.advice(&error)),
            }
            self.set_up(false);
        }
    }

    async fn serve(&mut self, transport: Box<dyn Transport>) -> Result<(), Disconnect> {
        let (reader, mut sink) = tokio::io::split(transport);
        let Self { endpoint, writer, hang_up, .. } = self;
        let time_to_close = writer.time_to_close();
        let prompt = Arc::clone(&writer.prompt);
        let reader = InspectReader::new(reader, |input| lock(&prompt).note_input(input, now()));
        let ports = Arc::clone(&writer.ports);
        let broadcaster = Arc::clone(&writer.broadcaster);
        let mut reading = pin!(read(reader, &ports, &broadcaster, endpoint.idle_limit));
        tokio::select! {
            biased;
            written = writer.run(&mut sink, hang_up) => written.map_err(Disconnect::Failed)?,
            cause = &mut reading => return Err(cause),
            () = overdue(hang_up, time_to_close) => {}
        }
        // This drains a serial port, in a bounded time. A TNC that has gone cannot be helped.
        if let Err(error) = sink.shutdown().await
            && error.kind() == io::ErrorKind::TimedOut
        {
            warn!("closing {endpoint}: {error}");
        }
        // A serial port never hangs up, and has been drained.
        let unread = if endpoint.is_serial() { Duration::ZERO } else { writer.read_by - now() };
        let _ = timeout(HANG_UP_TIMEOUT.max(unread), reading).await;
        Ok(())
    }
}

async fn read(
    reader: impl AsyncRead + Unpin,
    ports: &Ports,
    broadcaster: &Broadcaster,
    idle_limit: Option<Duration>,
) -> Disconnect {
    let mut frames = FramedRead::new(reader, KissCodec::default());
    loop {
        let frame = tokio::select! {
            biased;
            frame = frames.next() => frame,
            () = sleep_until(idle_limit.map(|limit| now() + limit)) => return Disconnect::Idle,
        };
        match frames.decoder_mut().take_dropped() {
            0 => {}
            dropped => telemetry::dropped(Dropped::Kiss, dropped),
        }
        match frame {
            Some(Ok(frame)) => {
                if frame.is_data() {
                    ports.handle_frame(&frame);
                }
                broadcaster.publish(frame);
            }
            Some(Err(error)) => return Disconnect::Failed(error),
            None => {
                return Disconnect::Failed(io::Error::other(
                    "it closed the connection or was unplugged",
                ));
            }
        }
    }
}

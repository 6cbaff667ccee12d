//! One program on the AGW port.

use super::{
    calls::{Calls, disconnected},
    registry::{Registration, Registry},
};
use crate::{
    actors::{connected::Call, link::Link, services::clients::STALL},
    codec::{
        agw::{
            AgwCodec, Ends, Message, Request,
            monitor::{self, Source},
        },
        ax25::callsign::Callsign,
        kiss::KissFrame,
    },
    protocol::{
        connected::{Options, State},
        transmitter::FrameQueue,
    },
    telemetry::Presence,
};
use futures::{SinkExt, StreamExt};
use std::{
    collections::HashMap,
    fmt::Display,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_util::codec::{FramedRead, FramedWrite};
use tracing::warn;

/// The version of AGWPE that Direwolf claims, and so the one that clients are tried with.
const VERSION: [u32; 2] = [2005, 127];
/// More callsigns than one program needs.
const MAX_CALLSIGNS: usize = 32;
/// The messages that wait for the client's socket, and the calls that wait to be answered.
const BACKLOG: usize = 16;
/// The pause after each message, except those of the monitor. Pat drops a message that comes while it is still
/// handling the one before. That happens when a repeated frame releases all the frames that came after it.
const PACE: Duration = Duration::from_millis(25);
/// A megabyte in the usual frames, which takes two hours at 1200 bit/s.
const MAX_PENDING_FRAMES: usize = 4096;
/// Past this many, a client's mistakes are no longer logged.
const MAX_WARNINGS: u32 = 20;

/// What a client wants to see of the channel.
#[derive(Default)]
struct Monitoring {
    in_words: AtomicBool,
    raw: AtomicBool,
}

struct Client<'a> {
    registry: &'a Arc<Registry>,
    calls: &'a Calls,
    monitoring: &'a Monitoring,
    to_client: mpsc::Sender<Message>,
    callers: mpsc::Sender<Call>,
    registrations: HashMap<Callsign, Registration>,
    warnings: u32,
}

pub(super) async fn serve(
    registry: Arc<Registry>,
    stream: impl AsyncRead + AsyncWrite,
) -> io::Result<()> {
    let _present = Presence::agw_client();
    let (reader, writer) = tokio::io::split(stream);
    let (to_client, outgoing) = mpsc::channel(BACKLOG);
    let (callers, mut incoming) = mpsc::channel(BACKLOG);
    let calls = Calls::new(registry.link.clone(), to_client.clone());
    let monitoring = Monitoring::default();
    let client = Client {
        registry: &registry,
        calls: &calls,
        monitoring: &monitoring,
        to_client: to_client.clone(),
        callers,
        registrations: HashMap::new(),
        warnings: 0,
    };
    let answer = async {
        while let Some(call) = incoming.recv().await {
            calls.answer(call);
        }
    };
    tokio::select! {
        biased;
        result = write(outgoing, writer) => result,
        () = watch_channel(&registry.link, &monitoring, &to_client) => Ok(()),
        result = client.read(reader) => result,
        () = answer => Ok(()),
    }
}

async fn write(
    mut outgoing: mpsc::Receiver<Message>,
    writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut writer = FramedWrite::new(writer, AgwCodec);
    while let Some(message) = outgoing.recv().await {
        let is_monitored = b"UISTK".contains(&message.kind);
        // A failed write is ignored: a client that has hung up may have left frames that are still to be read and sent.
        let _ = timeout(STALL, writer.send(message)).await?;
        writer.write_buffer_mut().clear();
        if !is_monitored {
            sleep(PACE).await;
        }
    }
    Ok(())
}

async fn watch_channel(link: &Link, monitoring: &Monitoring, to_client: &mpsc::Sender<Message>) {
    let mut heard = link.subscribe();
    let mut sent = link.subscribe_to_sent();
    loop {
        let (frame, source) = tokio::select! {
            Some(frame) = heard.recv_ax25() => (frame, Source::Heard),
            Some(frame) = sent.recv_ax25() => (frame, Source::Ours),
            else => return,
        };
        let wants_raw = source == Source::Heard && monitoring.raw.load(Ordering::Relaxed);
        let raw = wants_raw.then(|| monitor::raw(&frame));
        let in_words = monitoring
            .in_words
            .load(Ordering::Relaxed)
            .then(|| monitor::monitored(&frame, source, jiff::ZonedDateTime::now().time()));
        for message in [raw, in_words].into_iter().flatten().flatten() {
            // If the client has gone, this task is about to end.
            let _ = to_client.send(message).await;
        }
    }
}

impl Client<'_> {
    async fn read(mut self, reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut messages = FramedRead::new(reader, AgwCodec);
        while let Some(message) = messages.next().await.transpose()? {
            let answer = match message.request() {
                Ok(request) => self.handle(&message, request).await,
                Err(error) => self.refuse(&message, error),
            };
            if self.calls.pending_frames() > MAX_PENDING_FRAMES {
                let why = format!(
                    "it has written more than {MAX_PENDING_FRAMES} frames ahead of the radio"
                );
                return Err(io::Error::new(io::ErrorKind::InvalidData, why));
            }
            if let Some(answer) = answer {
                self.to_client.send(answer).await.map_err(io::Error::other)?;
            }
        }
        Ok(())
    }

    async fn handle(&mut self, message: &Message, request: Request) -> Option<Message> {
        let link = &self.registry.link;
        let options = &self.registry.options;
        let count = |frames: usize| Some(message.answer((frames as u32).to_le_bytes().to_vec()));
        match request {
            Request::Version => {
                return Some(message.answer(VERSION.map(u32::to_le_bytes).concat()));
            }
            Request::Ports => return Some(message.answer("1;Port1 kissferry;\0")),
            Request::Capabilities => return Some(message.answer(self.capabilities())),
            Request::Register(callsign) => return self.register(message, callsign),
            Request::Queued => {
                return count(link.port().tallies.waiting());
            }
            Request::Outstanding(ends) => {
                return count(self.calls.find(ends).map_or(0, |it| it.status().pending_frames));
            }
            Request::Connect(ends, via) => {
                let error = self.calls.dial(ends, &Options { via, ..options.clone() }).err()?;
                return self.refuse(message, error);
            }
            Request::Data(ends, data) => self.send(ends, &data),
            Request::Disconnect(ends) => return self.disconnect(ends),
            // This fails only if the link is closed, which also stops this task.
            Request::Transmit(frame) => {
                let frame = KissFrame::data(link.port().number, frame);
                drop(link.enqueue(FrameQueue::Guests, frame).await);
            }
            Request::Release(callsign) => drop(self.registrations.remove(&callsign)),
            Request::ToggleMonitor => drop(self.monitoring.in_words.fetch_not(Ordering::Relaxed)),
            Request::ToggleRawFrames => drop(self.monitoring.raw.fetch_not(Ordering::Relaxed)),
            Request::Login => {}
        }
        None
    }

    /// Logs why, and gives the answer that means failure if there is one.
    fn refuse(&mut self, message: &Message, why: impl Display) -> Option<Message> {
        self.warn(why);
        match message.kind {
            b'X' => Some(message.answer(vec![0])),
            b'C' | b'c' | b'v' => {
                let text = disconnected(String::from_utf8_lossy(&message.to).split('\0').next()?);
                Some(Message {
                    kind: b'd',
                    from: message.to,
                    to: message.from,
                    ..message.answer(text)
                })
            }
            _ => None,
        }
    }

    fn warn(&mut self, why: impl Display) {
        if self.warnings < MAX_WARNINGS {
            self.warnings += 1;
            warn!("refusing a request on the AGW port: {why}");
        }
    }

    fn register(&mut self, message: &Message, callsign: Callsign) -> Option<Message> {
        if !self.registrations.contains_key(&callsign) {
            if self.registrations.len() == MAX_CALLSIGNS {
                return self.refuse(
                    message,
                    format!("it has registered {MAX_CALLSIGNS} callsigns already"),
                );
            }
            self.registrations
                .insert(callsign, self.registry.register(callsign, self.callers.clone()));
        }
        Some(message.answer(vec![1]))
    }

    /// Queues `data` without waiting for room, since we must go on reading the socket to see whether the client has
    /// gone.
    fn send(&mut self, ends @ (ours, theirs): Ends, data: &[u8]) {
        if self.calls.find(ends).is_none_or(|control| control.queue_apart(data).is_err()) {
            self.warn(format!("it has data for {theirs}, which is not connected with {ours}"));
        }
    }

    /// Waits for what was written to be acknowledged, unless it is asked a second time.
    fn disconnect(&self, ends @ (ours, theirs): Ends) -> Option<Message> {
        match self.calls.find(ends) {
            Some(control) if !matches!(control.status().state, State::Closed(_)) => {
                control.disconnect();
                None
            }
            _ => Some(Message::new(b'd', theirs, ours, disconnected(&theirs.to_string()))),
        }
    }

    /// The bit rate as a power of two times 1200, the traffic, four timings of the TNC that we do not
    /// know, the window, the connections, and a count of bytes that is not kept.
    fn capabilities(&self) -> Vec<u8> {
        const NOT_MEASURED: u8 = 0xFF;
        let speed = (self.registry.link.likely_bitrate() / 1200).max(1).ilog2() as u8;
        vec![
            speed,
            NOT_MEASURED,
            0,
            0,
            0,
            0,
            self.registry.options.window,
            self.calls.count() as u8,
            0,
            0,
            0,
            0,
        ]
    }
}

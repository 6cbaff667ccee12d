//! YAPP over a connection, which is lent for as long as the transfer lasts.

mod download;
#[cfg(test)]
mod tests;
mod upload;

pub(crate) use download::Saving;
pub(crate) use upload::Upload;

use super::{Control, Silence};
use crate::{
    actors::{now, sleep_until},
    codec::{
        text::{Printable, clock, size},
        yapp::Packet,
    },
    protocol::{connected::ConnectionError, yapp::Fault},
};
use bytes::{Bytes, BytesMut};
use std::{
    fmt, io,
    path::PathBuf,
    time::{Duration, Instant},
};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// How long the other station may neither answer nor take anything. Behind a node, the last frames
/// may still have a long way to go.
pub(crate) const USUAL_PATIENCE: Duration = Duration::from_secs(180);
/// How often progress is reported.
const REVIEW_INTERVAL: Duration = Duration::from_secs(10);
/// A station that has our cancellation and is silent for this long has no more data on its way.
const DRAINED_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub(crate) enum YappError {
    #[error(transparent)]
    Protocol(#[from] Fault),
    #[error("the connection has ended: {0}")]
    Connection(#[from] ConnectionError),
    #[error("the other station has neither answered nor taken anything for {}", clock(*.0))]
    Silence(Duration),
    #[error("the other station has not taken up YAPP; is it at a BBS's prompt?")]
    NotUnderstood,
    #[error("the file has changed since the last try; the next try starts from the beginning")]
    Changed,
    #[error("the other station does not resume; the next try starts from the beginning")]
    NotResumed(Fault),
    #[error("the file is over the limit of {}", size(*.0))]
    TooLarge(u64),
    #[error("the other station has sent no file")]
    NoFile,
    #[error("cancelled")]
    Cancelled,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl YappError {
    /// What the other station is told. It holds no local path. A reason is never empty, since Linux's `call` reads a
    /// length of 0 as 256, and waits for the rest.
    fn packet_for_peer(&self) -> Option<Packet> {
        let cancel = |reason: &'static str| Some(Packet::Cancel(reason.into()));
        match self {
            Self::Connection(_) | Self::NotUnderstood | Self::NoFile => None,
            Self::Protocol(fault) | Self::NotResumed(fault) => match fault {
                Fault::Refused(_) => None,
                Fault::Cancelled(_) => Some(Packet::Cancelled),
                Fault::OutOfTurn => cancel("Unexpected packet"),
                Fault::WrongSize => cancel("Wrong size"),
                Fault::Malformed(_) => cancel("Damaged packet"),
            },
            Self::TooLarge(_) => Some(Packet::Refuse("File too large".into())),
            Self::Io(error) => Some(Packet::Cancel(format!("disk error: {}", error.kind()).into())),
            Self::Silence(_) => cancel("Timed out"),
            Self::Changed => cancel("File has changed"),
            Self::Cancelled => cancel("Stopped by the operator"),
        }
    }
}

/// What the operator is told while a transfer goes on.
#[derive(Debug)]
pub(crate) enum Notice {
    /// The other station has said this outside YAPP.
    Text(Bytes),
    Step(Step),
}

#[derive(Debug)]
pub(crate) enum Step {
    Began {
        name: String,
        size: u64,
        from: u64,
    },
    /// A download was resumed with nothing but the name and the size to say that it is the same file.
    ResumedUndated {
        name: String,
    },
    Progress {
        name: String,
        size: u64,
        done: u64,
    },
    Cancelling,
    Sent {
        name: String,
        size: u64,
        took: Duration,
    },
    Saved {
        path: PathBuf,
        size: u64,
        took: Duration,
    },
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Began { name, size: all, from: 0 } => {
                write!(f, "starting {}, {}", Printable(name), size(*all))
            }
            Self::Began { name, size: all, from } => {
                write!(f, "resuming {} at {} of {}", Printable(name), size(*from), size(*all))
            }
            Self::Progress { name, size: all, done } => {
                write!(f, "{}: {} of {}", Printable(name), size(*done), size(*all))
            }
            Self::ResumedUndated { name } => write!(
                f,
                "{} has no date: if it has changed since the last try and kept its size, this copy \
                 mixes the two; fetch it again to be sure",
                Printable(name)
            ),
            Self::Cancelling => f.write_str("cancelling"),
            Self::Sent { name, size: all, took } => {
                write!(f, "sent {name}, {} in {}", size(*all), clock(*took))
            }
            Self::Saved { path, size: all, took } => {
                write!(f, "saved {}, {} in {}", path.display(), size(*all), clock(*took))
            }
        }
    }
}

/// One upload or download.
pub(crate) struct Exchange<F> {
    control: Control,
    /// Ends it, and tells the other station so.
    cancel: CancellationToken,
    patience: Duration,
    /// The connection is used after the transfer, so a cancelled transfer must first drain its data from it.
    pub outlives_transfer: bool,
    notify: F,
    input: BytesMut,
    silence: Silence,
    review_at: Instant,
}

/// What [`Exchange::next`] has waited for.
enum Event {
    Packet(Packet),
    Review,
}

impl<F: FnMut(Notice)> Exchange<F> {
    pub fn new(control: Control, cancel: CancellationToken, patience: Duration, notify: F) -> Self {
        Self {
            silence: Silence::new(control.clone()),
            control,
            cancel,
            patience,
            outlives_transfer: false,
            notify,
            input: BytesMut::new(),
            review_at: now() + REVIEW_INTERVAL,
        }
    }

    fn tell(&mut self, step: Step) {
        (self.notify)(Notice::Step(step));
    }

    /// Cancel safe.
    async fn next(&mut self, checksums: bool) -> Result<Event, YappError> {
        loop {
            if let Some(packet) = Packet::take(&mut self.input, checksums) {
                let packet = packet.map_err(Fault::from)?;
                match &packet {
                    // Text is no sign of life, or a BBS that only talks would be waited for without end.
                    Packet::Text(text) => (self.notify)(Notice::Text(text.clone())),
                    _ => self.silence.restart(),
                }
                return Ok(Event::Packet(packet));
            }
            let mut buffer = [0; 512];
            tokio::select! {
                biased;
                () = self.cancel.cancelled() => return Err(YappError::Cancelled),
                () = sleep_until(Some(self.review_at)) => {
                    self.review_at = now() + REVIEW_INTERVAL;
                    return Ok(Event::Review);
                }
                len = self.control.read(&mut buffer) => self.input.extend_from_slice(&buffer[..len?]),
                silence = self.silence.measure() => if silence >= self.patience {
                    return Err(YappError::Silence(self.patience));
                },
            }
        }
    }

    /// Sends `packet` in a frame of its own, since LinBPQ takes a packet only if it arrives by itself.
    async fn send(&mut self, packet: Packet) -> Result<(), YappError> {
        Ok(self.control.write_apart(&packet.to_bytes()).await?)
    }

    /// Tells the other station of a failure, and hands back what it has said since the last packet.
    async fn finish(
        mut self,
        outcome: Result<(), YappError>,
        checksums: bool,
    ) -> Result<(), YappError> {
        if let Err(error) = &outcome {
            self.control.discard_unsent();
            let packet_for_peer = error.packet_for_peer();
            let is_told = packet_for_peer
                .as_ref()
                .is_some_and(|packet| self.control.queue_apart(&packet.to_bytes()).is_ok());
            if is_told
                && self.outlives_transfer
                && matches!(packet_for_peer, Some(Packet::Cancel(_)))
            {
                self.tell(Step::Cancelling);
                let _ = timeout(self.patience, self.await_cancelled(checksums)).await;
            }
        }
        while let Some(Ok(Packet::Text(text))) = Packet::take(&mut self.input, false) {
            (self.notify)(Notice::Text(text));
        }
        outcome
    }

    /// Discards the data that was on its way, up to the answer to our cancellation or a silence.
    async fn await_cancelled(&mut self, checksums: bool) {
        self.cancel = CancellationToken::new();
        self.patience = DRAINED_AFTER;
        self.silence.restart();
        loop {
            match self.next(checksums).await {
                Ok(Event::Packet(Packet::Cancelled)) | Err(YappError::Connection(_)) => return,
                Err(YappError::Silence(_)) if !self.control.status().is_delivering() => return,
                _ => {}
            }
        }
    }
}

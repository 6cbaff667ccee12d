//! UI frames in and out of a link, compressed for the stations that ask for it.

use super::{Checkpoint, Link, LinkError};
use crate::{
    actors::{blocking, lock},
    codec::{
        ax25::{Frame, NO_LAYER_3, callsign::Callsign, jsax25::DecompressError},
        kiss::KissCodec,
    },
};
use futures::{Stream, StreamExt, stream};
use std::{
    collections::VecDeque,
    fmt,
    io::{self, Write},
    sync::{Arc, Mutex},
};

/// More than share one channel. Past it, the station that was heard longest ago is forgotten.
const MAX_STATIONS: usize = 1024;

/// Sends and receives UI frames. Clones share what it knows of other stations.
///
#[cfg_attr(any(doc, doctest), doc = include_str!("../../../docs/frames.md"))]
#[derive(Clone)]
pub struct Modem {
    output: Output,
    compression: bool,
    accepting: Arc<Mutex<Accepting>>,
    /// The place of the first frame whose fate [`Self::flush`] has yet to report.
    unreported: Arc<Mutex<Checkpoint>>,
}

#[derive(Clone)]
enum Output {
    Link(Link),
    Null(Arc<Mutex<Box<dyn Write + Send>>>),
}

/// A frame that a [`Modem`] heard.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// The frame, unpacked; or as it came, if that failed.
    pub frame: Frame,
    /// Whether its payload was compressed on the air.
    pub compressed: bool,
    /// Why it could not be unpacked.
    pub error: Option<DecompressError>,
}

/// Why a [`Modem`] did not send.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ModemError {
    /// A frame has this many bytes, which is more than [`KissCodec::MAX_PAYLOAD`].
    #[error("the frame has {0} bytes with its addresses, and the most is {max}", max = KissCodec::MAX_PAYLOAD)]
    TooLong(usize),
    /// The link is waiting for the TNC.
    #[error("the TNC is not connected")]
    Down,
    /// The link is closed.
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The null modem's writer failed.
    #[error("cannot print the frame: {0}")]
    Print(io::Error),
}

impl Modem {
    /// Sends and receives through `link`.
    pub fn new(link: Link) -> Self {
        let unreported = Arc::new(Mutex::new(link.port().tallies.own.checkpoint()));
        Self { unreported, ..Self::to(Output::Link(link)) }
    }

    /// Writes a line of TNC2 text for each frame instead of sending it, and hears nothing.
    pub fn null(writer: impl Write + Send + 'static) -> Self {
        Self::to(Output::Null(Arc::new(Mutex::new(Box::new(writer)))))
    }

    fn to(output: Output) -> Self {
        Self { output, compression: false, accepting: Arc::default(), unreported: Arc::default() }
    }

    /// Announces compression in what it sends, and uses it for the stations whose latest frame
    /// from [`Self::frames`] announced it too.
    #[must_use]
    pub fn with_compression(self) -> Self {
        Self { compression: true, ..self }
    }

    /// Queues one frame for transmission.
    pub async fn send(&self, frame: Frame) -> Result<(), ModemError> {
        self.send_all([frame]).await
    }

    /// Queues frames in order. If one is too long, none is sent.
    pub async fn send_all(
        &self,
        frames: impl IntoIterator<Item = Frame>,
    ) -> Result<(), ModemError> {
        let mut batch = Vec::new();
        for frame in frames {
            let frame = self.pack(frame).await;
            match frame.to_bytes().len() {
                ..=KissCodec::MAX_PAYLOAD => batch.push(frame),
                len => return Err(ModemError::TooLong(len)),
            }
        }
        match &self.output {
            Output::Link(link) => {
                for frame in &batch {
                    connected(link)?;
                    link.send(frame).await?;
                }
                Ok(())
            }
            Output::Null(writer) => {
                let writer = Arc::clone(writer);
                let print = move || {
                    let mut writer = lock(&writer);
                    batch.iter().try_for_each(|frame| writeln!(writer, "{frame}"))?;
                    writer.flush()
                };
                blocking(print).await.map_err(ModemError::Print)
            }
        }
    }

    /// Waits until every queued frame is written. [`Link::close`] alone gives a slow TNC only
    /// five seconds to take them.
    ///
    /// It fails if a frame was lost that has been queued since the last flush of this modem or of a
    /// clone, or else since the modem was made.
    pub async fn flush(&self) -> Result<(), ModemError> {
        let Output::Link(link) = &self.output else { return Ok(()) };
        let tally = &link.port().tallies.own;
        let since = *lock(&self.unreported);
        let until = tally.checkpoint();
        let all_written = link.flush(tally, since).await;
        // Only now, so that a flush that is cancelled leaves the report to the next.
        let mut unreported = lock(&self.unreported);
        *unreported = until.max(*unreported);
        if all_written { Ok(()) } else { Err(ModemError::Down) }
    }

    /// The UI frames heard from now on, until the link closes.
    pub fn frames(&self) -> impl Stream<Item = Received> + Send + Unpin + use<> {
        let Output::Link(link) = &self.output else { return stream::pending().boxed() };
        let accepting = Arc::clone(&self.accepting);
        link.subscribe().inspect(move |frame| lock(&accepting).note(frame)).then(unpack).boxed()
    }

    async fn pack(&self, frame: Frame) -> Frame {
        if !self.compression {
            return frame;
        }
        let frame = frame.announce_compression();
        let accepted = lock(&self.accepting).0.contains(&frame.envelope.destination);
        if accepted { blocking(|| frame.compress()).await } else { frame }
    }
}

impl fmt::Debug for Modem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Modem").field("compression", &self.compression).finish_non_exhaustive()
    }
}

/// A link drops frames silently while its TNC is away, and nothing repeats a UI frame.
fn connected(link: &Link) -> Result<(), ModemError> {
    if link.is_up() { Ok(()) } else { Err(ModemError::Down) }
}

async fn unpack(frame: Frame) -> Received {
    if !frame.is_compressed() {
        return Received { frame, compressed: false, error: None };
    }
    blocking(|| match frame.decompress() {
        Ok(frame) => Received { frame, compressed: true, error: None },
        Err(error) => Received { frame, compressed: true, error: Some(error) },
    })
    .await
}

/// The stations that accept compression, the longest silent first.
#[derive(Default)]
struct Accepting(VecDeque<Callsign>);

impl Accepting {
    fn note(&mut self, frame: &Frame) {
        if frame.pid != NO_LAYER_3 {
            return;
        }
        self.0.retain(|&station| station != frame.envelope.source);
        if frame.accepts_compression() {
            if self.0.len() == MAX_STATIONS {
                self.0.pop_front();
            }
            self.0.push_back(frame.envelope.source);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Endpoint, KissFrame};
    use std::time::Duration;
    use tokio::{
        io::{AsyncReadExt, DuplexStream, duplex},
        time::{sleep, timeout},
    };

    /// A modem with 20 frames queued, its TNC, and the bytes that are due there.
    async fn backlog() -> (Link, Modem, DuplexStream, Vec<u8>) {
        let (ours, tnc) = duplex(4);
        let ours = Mutex::new(Some(ours));
        let open = move || Ok(Box::new(lock(&ours).take().ok_or(io::ErrorKind::NotFound)?) as _);
        let link = Link::connect(Endpoint::simulated(Arc::new(open), 1)).await.unwrap();
        let (modem, frame) = (Modem::new(link.clone()), "A>B:hi".parse::<Frame>().unwrap());
        let wire = KissFrame::data(0, frame.to_bytes()).to_wire().repeat(20);
        modem.send_all(vec![frame; 20]).await.unwrap();
        (link, modem, tnc, wire)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flush_waits_for_the_last_byte() {
        let (link, modem, mut tnc, due) = backlog().await;
        let mut wire = Vec::new();
        let read = async {
            while let Ok(byte) = tnc.read_u8().await {
                wire.push(byte);
                sleep(Duration::from_secs(1)).await;
            }
        };
        let leave = async {
            modem.flush().await.unwrap();
            link.close().await;
        };
        tokio::join!(read, leave);
        assert_eq!(wire, due);
    }

    #[tokio::test(start_paused = true)]
    async fn a_loss_is_reported_by_the_first_flush_that_ends() {
        let (link, modem, mut tnc, mut due) = backlog().await;
        drop(link.port().tallies.own.tag(None));
        timeout(Duration::from_secs(1), modem.flush()).await.unwrap_err();
        let (flushed, read) = tokio::join!(modem.flush(), tnc.read_exact(&mut due));
        assert!(matches!(flushed, Err(ModemError::Down)) && read.is_ok());

        // That of a file transfer is none of the modem's.
        drop(link.port().tallies.turns.tag(None));
        modem.flush().await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_flush_fails_if_the_tnc_goes_during_the_last_frame() {
        let (_link, modem, mut tnc, mut due) = backlog().await;
        let unplug = async move {
            tnc.read_exact(&mut due[10..]).await.unwrap();
        };
        assert!(matches!(tokio::join!(modem.flush(), unplug).0, Err(ModemError::Down)));
    }

    #[test]
    fn the_longest_silent_station_is_forgotten_first() {
        let mut accepting = Accepting::default();
        for number in (0..MAX_STATIONS).chain([0, MAX_STATIONS]) {
            let frame: Frame = format!("N{number}>CQ:").parse().unwrap();
            accepting.note(&frame.announce_compression());
        }
        let known = ["N0", "N1", "N2"].map(|call| accepting.0.contains(&call.parse().unwrap()));
        assert_eq!((accepting.0.len(), known), (MAX_STATIONS, [true, false, true]));
    }
}

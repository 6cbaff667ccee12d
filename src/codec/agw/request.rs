//! What a client's messages ask for.

use super::{CALLSIGN_LEN, Message};
use crate::codec::{
    ax25::{
        Envelope, Frame, NO_LAYER_3, Via,
        callsign::{AddressError, Callsign},
    },
    kiss::KissCodec,
    reader::Reader,
    text::Printable,
};
use bytes::Bytes;

/// The client's callsign, and the other station's.
pub(crate) type Ends = (Callsign, Callsign);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Version,
    Ports,
    Capabilities,
    /// Anyone who can connect is let in.
    Login,
    Register(Callsign),
    Release(Callsign),
    Connect(Ends, Via),
    Data(Ends, Bytes),
    Disconnect(Ends),
    /// The frames that a connection has still to get acknowledged.
    Outstanding(Ends),
    /// The frames that wait for the TNC.
    Queued,
    /// A whole AX.25 frame.
    Transmit(Bytes),
    ToggleMonitor,
    ToggleRawFrames,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RequestError {
    #[error("there is no radio port {0}; the only one is 0")]
    Port(u8),
    #[error("messages of kind '{}' are not served", Printable([*.0]))]
    Kind(u8),
    #[error("connections carry only text, whose PID is 0xf0, and not {0:#04x}")]
    Protocol(u8),
    #[error("the frame or its path is malformed, or too long")]
    Frame,
    #[error(transparent)]
    Address(#[from] AddressError),
}

impl Message {
    pub fn request(&self) -> Result<Request, RequestError> {
        let ends = || Ok::<_, RequestError>((callsign(&self.from)?, callsign(&self.to)?));
        // Many clients leave it unset.
        let pid = if self.pid == 0 { NO_LAYER_3 } else { self.pid };
        let unproto = |(via, info): (Via, &[u8])| {
            let envelope = ends().map(|(from, to)| Envelope { via, ..Envelope::new(from, to) })?;
            transmit(Frame { pid, ..Frame::new(envelope, info.to_vec()) }.to_bytes())
        };
        Ok(match self.kind {
            b'R' => Request::Version,
            b'G' => Request::Ports,
            b'P' => Request::Login,
            b'm' => Request::ToggleMonitor,
            b'k' => Request::ToggleRawFrames,
            _ if self.port != 0 => return Err(RequestError::Port(self.port)),
            b'c' | b'D' if pid != NO_LAYER_3 => return Err(RequestError::Protocol(pid)),
            b'g' => Request::Capabilities,
            b'y' => Request::Queued,
            b'X' => Request::Register(callsign(&self.from)?),
            b'x' => Request::Release(callsign(&self.from)?),
            b'C' | b'c' => Request::Connect(ends()?, Via::default()),
            b'v' => Request::Connect(ends()?, path(&self.data)?.0),
            b'D' => Request::Data(ends()?, self.data.clone()),
            b'd' => Request::Disconnect(ends()?),
            b'Y' => Request::Outstanding(ends()?),
            b'M' => unproto((Via::default(), &self.data))?,
            b'V' => unproto(path(&self.data)?)?,
            // The first byte is that of KISS, and the header has named the port already.
            b'K' => transmit(self.data.slice(self.data.len().min(1)..))?,
            kind => return Err(RequestError::Kind(kind)),
        })
    }
}

fn transmit(frame: Bytes) -> Result<Request, RequestError> {
    let is_sound = frame.len() <= KissCodec::MAX_PAYLOAD && Envelope::parse(&frame).is_ok();
    is_sound.then_some(Request::Transmit(frame)).ok_or(RequestError::Frame)
}

/// A field is not always cleared beyond its NUL.
fn text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default())
        .trim()
        .to_owned()
}

fn callsign(field: &[u8]) -> Result<Callsign, AddressError> {
    text(field).parse()
}

/// A count, so many digipeaters, and the rest.
fn path(data: &[u8]) -> Result<(Via, &[u8]), RequestError> {
    let mut reader = Reader(data);
    let hops = reader.u8().and_then(|count| reader.take(usize::from(count) * CALLSIGN_LEN));
    let hops: Vec<_> = hops.ok_or(RequestError::Frame)?.chunks(CALLSIGN_LEN).map(text).collect();
    Ok((hops.join(",").parse()?, reader.0))
}

//! Sending a file.

use super::{Event, Exchange, Notice, Step, YappError};
use crate::{
    actors::{Offloaded, now},
    codec::{
        text::is_visible,
        yapp::{DATA_OVERHEAD, DosTime, Header, MAX_DATA, MAX_NAME, Packet},
    },
    protocol::yapp::{Output, Sender},
    store::{blob::Blob, disk},
};
use jiff::{Timestamp, tz::TimeZone};
use std::{io, path::Path, time::Instant};

/// The least data in a packet, which would otherwise be mostly overhead. If frames are shorter, a packet spans several.
const MIN_DATA: usize = 32;

/// A copy of a file, ready to be sent.
pub(crate) struct Upload {
    pub(super) header: Header,
    content: Offloaded<Blob>,
}

impl Upload {
    /// This blocks.
    pub fn of(path: &Path) -> io::Result<Self> {
        let metadata = path.metadata()?;
        let name = match path.file_name() {
            Some(name) if metadata.is_file() => name.to_string_lossy().into_owned(),
            _ => return Err(io::Error::other("it is not a file")),
        };
        if name.len() > MAX_NAME || !name.chars().all(is_visible) {
            return Err(io::Error::other(format!(
                "YAPP takes names of up to {MAX_NAME} bytes of visible text"
            )));
        }
        let modified = metadata
            .modified()
            .ok()
            .and_then(|time| Timestamp::try_from(time).ok())
            .unwrap_or_default();
        let modified =
            Some(DosTime::new(modified.to_zoned_datetime(TimeZone::system()).datetime()));
        let (content, _) = Blob::snapshot(disk::open_regular(path)?)?;
        Ok(Self {
            header: Header { name, size: content.len(), modified },
            content: Offloaded::new(content),
        })
    }
}

/// How far an upload has come.
struct Sending {
    file: Upload,
    sender: Sender,
    /// The next packet, while the link has no room for it.
    waiting: Option<Vec<u8>>,
    /// The end of the data that has been taken from the file.
    taken: Option<u64>,
    began: Instant,
}

impl<F: FnMut(Notice)> Exchange<F> {
    /// Succeeds once the other station has said that it has the file, whatever follows.
    pub async fn upload(mut self, file: Upload) -> Result<(), YappError> {
        let sender = Sender::new(file.header.clone());
        let mut sending = Sending { file, sender, waiting: None, taken: None, began: now() };
        let outcome = match self.send_file(&mut sending).await {
            _ if sending.sender.is_delivered() => Ok(()),
            // A station that has not even acknowledged our first packet is gone, and may well know YAPP.
            Err(YappError::Silence(_))
                if !sending.sender.is_understood() && self.control.status().pending == 0 =>
            {
                Err(YappError::NotUnderstood)
            }
            outcome => outcome,
        };
        self.finish(outcome, false).await
    }

    async fn send_file(&mut self, sending: &mut Sending) -> Result<(), YappError> {
        let control = self.control.clone();
        while !sending.sender.has_ended() {
            if sending.waiting.is_none() {
                sending.waiting = self.next_packet(sending).await?;
            }
            let wire = sending.waiting.as_deref().unwrap_or_default();
            tokio::select! {
                biased;
                event = self.next(false) => self.handle_answer(sending, event?)?,
                written = control.write_apart(wire), if !wire.is_empty() => sending.waiting = written.map(|()| None)?,
            }
        }
        Ok(())
    }

    /// Each data packet fills one frame.
    async fn next_packet(&mut self, sending: &mut Sending) -> io::Result<Option<Vec<u8>>> {
        let data_len =
            self.control.status().paclen.saturating_sub(DATA_OVERHEAD).clamp(MIN_DATA, MAX_DATA);
        let (part, has_checksum) = match sending.sender.poll_transmit(data_len) {
            None => return Ok(None),
            Some(Output::Packet(packet)) => return Ok(Some(packet.to_bytes())),
            Some(Output::Data { part, has_checksum }) => (part, has_checksum),
        };
        if sending.taken.replace(part.end).is_none() {
            let Header { name, size, .. } = sending.file.header.clone();
            self.tell(Step::Began { name, size, from: part.start });
        }
        let data = sending.file.content.with(|content| content.read(part)).await?.into();
        Ok(Some(Packet::Data { data, has_checksum }.to_bytes()))
    }

    fn handle_answer(&mut self, sending: &mut Sending, event: Event) -> Result<(), YappError> {
        let Header { name, size, .. } = sending.file.header.clone();
        let was_delivered = sending.sender.is_delivered();
        match (event, sending.taken) {
            (Event::Packet(packet), _) => sending.sender.handle(packet)?,
            (Event::Review, Some(taken)) if !was_delivered => {
                let done = taken.saturating_sub(self.control.status().pending as u64);
                self.tell(Step::Progress { name: name.clone(), size, done });
            }
            (Event::Review, _) => {}
        }
        if sending.sender.is_delivered() && !was_delivered {
            self.tell(Step::Sent { name, size, took: now() - sending.began });
        }
        Ok(())
    }
}

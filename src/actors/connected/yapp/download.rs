//! Receiving files.

use super::{Event, Exchange, Notice, Step, YappError};
use crate::{
    actors::{blocking, now},
    codec::yapp::{Header, Packet, SEND_INIT},
    protocol::yapp::{Demand, Fault, Receiver},
    store::{folder::Folder, yapp::Download},
};
use bytes::Bytes;
use std::{path::Path, time::Instant};

/// The file that is arriving.
struct Arriving {
    download: Download,
    header: Header,
    /// The byte from which it was asked for, and how far it has come.
    from: u64,
    done: u64,
    began: Instant,
}

/// How far a download has come.
struct Receiving {
    folder: Folder,
    max_size: u64,
    receiver: Receiver,
    arriving: Option<Arriving>,
    /// The last file that was offered has been saved.
    has_saved: bool,
}

impl<F: FnMut(Notice)> Exchange<F> {
    /// Takes up an offer that has just been read. It succeeds if every file is saved, whatever follows.
    pub async fn download(mut self, directory: &Path, max_size: u64) -> Result<(), YappError> {
        let (folder, receiver) = (Folder::new(directory), Receiver::default());
        let mut receiving =
            Receiving { folder, max_size, receiver, arriving: None, has_saved: false };
        self.input.extend_from_slice(&SEND_INIT);
        let outcome = match self.receive_files(&mut receiving).await {
            _ if receiving.has_saved => Ok(()),
            Ok(()) => Err(YappError::NoFile),
            Err(error) => Err(give_up(receiving.arriving, error).await),
        };
        self.finish(outcome).await
    }

    async fn receive_files(&mut self, receiving: &mut Receiving) -> Result<(), YappError> {
        loop {
            let Event::Packet(packet) = self.next(receiving.receiver.expects_checksums()).await?
            else {
                if let Some(Arriving { header: Header { name, size, .. }, done, .. }) =
                    &receiving.arriving
                {
                    self.tell(Step::Progress { name: name.clone(), size: *size, done: *done });
                }
                continue;
            };
            match receiving.receiver.handle(packet)? {
                Demand::Nothing => {}
                Demand::Answer(packet) => self.send(packet).await?,
                Demand::Decide(header) => self.begin(receiving, header).await?,
                Demand::Append(data) => append(receiving, data).await?,
                Demand::Save => self.save(receiving).await?,
                Demand::End => return self.send(Packet::TransferEnded).await,
            }
        }
    }

    async fn begin(&mut self, receiving: &mut Receiving, header: Header) -> Result<(), YappError> {
        receiving.has_saved = false;
        if header.size > receiving.max_size {
            return Err(YappError::TooLarge(receiving.max_size));
        }
        let (folder, peer, offered) =
            (receiving.folder.clone(), self.control.standing().peer, header.clone());
        let (download, from) = blocking(move || Download::open(folder, peer, offered)).await?;
        self.tell(Step::Began { name: header.name.clone(), size: header.size, from });
        let answer = receiving.receiver.accept(&header, from);
        receiving.arriving = Some(Arriving { download, header, from, done: from, began: now() });
        self.send(answer).await
    }

    async fn save(&mut self, receiving: &mut Receiving) -> Result<(), YappError> {
        let Arriving { download, header, began, .. } =
            receiving.arriving.take().ok_or(Fault::OutOfTurn)?;
        let path = blocking(|| download.save()).await?;
        receiving.has_saved = true;
        self.tell(Step::Saved { path, size: header.size, took: now() - began });
        self.send(Packet::FileTaken).await
    }
}

async fn append(receiving: &mut Receiving, data: Bytes) -> Result<(), YappError> {
    let mut arriving = receiving.arriving.take().ok_or(Fault::OutOfTurn)?;
    arriving.done += data.len() as u64;
    let (is_same, arriving) = blocking(move || (arriving.download.append(&data), arriving)).await;
    receiving.arriving = Some(arriving);
    is_same?.then_some(()).ok_or(YappError::NotResumed("the file has changed since the last try"))
}

/// Keeps what has arrived, unless it would only make the next try fail as well.
async fn give_up(arriving: Option<Arriving>, error: YappError) -> YappError {
    let Some(Arriving { download, from, done, .. }) = arriving else { return error };
    let error = match error {
        // A sender that does not know the request to resume takes it for a refusal.
        YappError::Protocol(_) | YappError::Silence(_) if from > 0 && done == from => {
            YappError::NotResumed("the other station does not resume")
        }
        error => error,
    };
    if done == 0
        || matches!(error, YappError::NotResumed(_) | YappError::Protocol(Fault::WrongSize))
    {
        blocking(|| download.discard()).await;
    }
    error
}

//! Receiving files.

use super::{Event, Exchange, Notice, Step, YappError};
use crate::{
    actors::{blocking, now},
    codec::yapp::{Header, Packet, SEND_INIT},
    protocol::yapp::{Demand, Fault, Receiver},
    store::{folder::Folder, yapp::Download},
};
use bytes::Bytes;
use std::{path::PathBuf, time::Instant};

/// Where and how files are saved.
pub(crate) struct Saving {
    pub directory: PathBuf,
    pub max_size: u64,
    /// Whether to go on from what an earlier download has left. If not, that is thrown away.
    pub resumes: bool,
}

/// The file that is arriving.
struct Arriving {
    download: Download,
    header: Header,
    /// The byte from which it was asked for, and how far it has come.
    from: u64,
    done: u64,
    began: Instant,
}

/// The state of a download, which may hold several files.
struct Receiving {
    saving: Saving,
    receiver: Receiver,
    arriving: Option<Arriving>,
    /// The last file that was offered has been saved.
    has_saved: bool,
}

impl<F: FnMut(Notice)> Exchange<F> {
    /// Takes up an offer that has just been read. It succeeds if every file is saved, whatever follows.
    pub async fn download(mut self, saving: Saving) -> Result<(), YappError> {
        let mut receiving =
            Receiving { saving, receiver: Receiver::default(), arriving: None, has_saved: false };
        self.input.extend_from_slice(&SEND_INIT);
        let outcome = match self.receive_files(&mut receiving).await {
            _ if receiving.has_saved => Ok(()),
            Ok(()) => Err(YappError::NoFile),
            Err(error) => Err(give_up(receiving.arriving, error).await),
        };
        self.finish(outcome, receiving.receiver.expects_checksums()).await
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
        if header.size > receiving.saving.max_size {
            return Err(YappError::TooLarge(receiving.saving.max_size));
        }
        let folder = Folder::new(&receiving.saving.directory);
        let peer = self.control.status().peer;
        let offered = header.clone();
        let resumes = receiving.saving.resumes;
        let (download, from) =
            blocking(move || Download::open(folder, peer, offered, resumes)).await?;
        self.tell(Step::Began { name: header.name.clone(), size: header.size, from });
        let answer = receiving.receiver.accept(&header, from);
        receiving.arriving = Some(Arriving { download, header, from, done: from, began: now() });
        self.send(answer).await
    }

    async fn save(&mut self, receiving: &mut Receiving) -> Result<(), YappError> {
        let Arriving { download, header, from, began, .. } =
            receiving.arriving.take().ok_or(Fault::OutOfTurn)?;
        let path = blocking(|| download.save()).await?;
        receiving.has_saved = true;
        self.tell(Step::Saved { path, size: header.size, took: now() - began });
        if from > 0 && header.modified.is_none() {
            self.tell(Step::ResumedUndated { name: header.name });
        }
        self.send(Packet::FileTaken).await
    }
}

async fn append(receiving: &mut Receiving, data: Bytes) -> Result<(), YappError> {
    let mut arriving = receiving.arriving.take().ok_or(Fault::OutOfTurn)?;
    arriving.done += data.len() as u64;
    let (is_same, arriving) = blocking(move || (arriving.download.append(&data), arriving)).await;
    receiving.arriving = Some(arriving);
    is_same?.then_some(()).ok_or(YappError::Changed)
}

/// Keeps what has arrived, unless it would only make the next try fail as well.
async fn give_up(arriving: Option<Arriving>, error: YappError) -> YappError {
    let Some(Arriving { download, from, done, .. }) = arriving else { return error };
    let error = match error {
        // A sender that does not know the request to resume takes it for a refusal.
        YappError::Protocol(
            fault @ (Fault::OutOfTurn | Fault::Refused(_) | Fault::Cancelled(_)),
        ) if from > 0 && done == from => YappError::NotResumed(fault),
        error => error,
    };
    if done == 0
        || matches!(
            error,
            YappError::Changed | YappError::NotResumed(_) | YappError::Protocol(Fault::WrongSize)
        )
    {
        blocking(|| download.discard()).await;
    }
    error
}

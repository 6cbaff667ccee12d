//! Sending a batch in one transfer: a manifest, then the files that it shows to be needed.

use super::parts::{BAD_ANSWER, Candidate, Halt, PartSender};
use crate::{
    actors::{
        Offloaded, blocking,
        files::transfer::{Receipt, TransferError, UNTOLD_NAME},
        lock,
    },
    codec::{
        files::parts::{
            PartKind,
            contents::{Fate, Fates, Form, Member},
            manifest::{self, Entry, Manifest, Need, Needs},
        },
        text::Printable,
    },
    store::{
        batch::{Batch, BatchFile, bundle::Bundle},
        blob::{Blob, Identity},
        compression,
    },
};
use std::{
    collections::BTreeSet,
    io::{self, ErrorKind, Read},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};
use tokio_util::sync::CancellationToken;
use tracing::info;

/// A receiver ends the batch at a part that is 1 MiB longer than its files were listed. The files before this one take
/// less than a quarter of that, so this much growth is safe.
const MAX_GROWTH: u64 = 512 * 1024;

/// A batch on its way, shared by the task that runs the whole batch and the session that offers it.
#[derive(Debug)]
pub(crate) struct SharedBatch {
    pub batch: Batch,
    /// The indices of the files that have no outcome yet.
    waiting: Mutex<BTreeSet<usize>>,
    /// The files that the receiver claims to have by their short fingerprints, although its check of their whole
    /// MD5s does not match, and those that have outgrown their listed size. They wait for a second transfer, which
    /// lists them anew under other fingerprints. `None` once that has begun.
    doubted: Mutex<Option<Vec<usize>>>,
    /// Cancelled once a receiver has answered an opening.
    pub answered: CancellationToken,
    accepted: AtomicBool,
}

impl SharedBatch {
    pub fn new(batch: Batch) -> Self {
        let waiting = Mutex::new((0..batch.files.len()).collect());
        Self {
            batch,
            waiting,
            doubted: Mutex::new(Some(Vec::new())),
            answered: CancellationToken::new(),
            accepted: AtomicBool::new(false),
        }
    }

    pub(super) fn note_answer(&self, accepted: bool) {
        self.accepted.store(accepted, Ordering::Relaxed);
        self.answered.cancel();
    }

    /// Whether the receiver takes it as one transfer.
    pub fn is_accepted(&self) -> bool {
        self.accepted.load(Ordering::Relaxed)
    }

    /// The indices from `first` on of the files that have no outcome yet, up to `most` of them.
    pub fn waiting(&self, first: usize, most: usize) -> Vec<usize> {
        lock(&self.waiting).range(first..).take(most).copied().collect()
    }

    /// Sets a file aside for a second transfer. False if the second transfer has already begun.
    fn doubt(&self, index: usize) -> bool {
        match &mut *lock(&self.doubted) {
            Some(doubted) => doubted.push(index),
            None => return false,
        }
        self.settle(index)
    }

    /// Puts the files that were set aside back among the waiting ones. Returns whether there are any.
    pub fn take_up_doubted(&self) -> bool {
        let doubted = lock(&self.doubted).take().unwrap_or_default();
        lock(&self.waiting).extend(&doubted);
        !doubted.is_empty()
    }

    /// Notes that a file has its outcome. False if it had one before.
    pub fn settle(&self, index: usize) -> bool {
        lock(&self.waiting).remove(&index)
    }
}

/// A file of the present manifest.
#[derive(Clone, Copy)]
struct Listed {
    /// Its index in the batch.
    index: usize,
    identity: Identity,
}

/// The manifest that is being worked through.
struct ManifestRound<'a> {
    shared: &'a Arc<SharedBatch>,
    listed: Vec<Listed>,
    bundle: Option<Bundle>,
    /// The size of each file in the bundle, or why it is withdrawn.
    members: Vec<io::Result<u64>>,
    /// The entries that the receiver wants whole after all.
    again: Vec<usize>,
}

/// Whether anything but the whole file may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    First,
    Whole,
}

impl PartSender<'_, '_> {
    pub(super) async fn send_batch(&mut self, shared: &Arc<SharedBatch>) -> Result<(), Halt> {
        let files = &shared.batch.files;
        self.job.driver.session.reporter.set_size(shared.batch.size());
        self.done = shared.batch.size()
            - shared.waiting(0, usize::MAX).into_iter().map(|index| files[index].size).sum::<u64>();
        loop {
            let mut indices = shared.waiting(0, manifest::MAX_ENTRIES + 1);
            let last = indices.len() <= manifest::MAX_ENTRIES;
            indices.truncate(manifest::MAX_ENTRIES);
            let listed = self.identify(shared, indices).await?;
            let mut round = ManifestRound {
                shared,
                listed,
                bundle: None,
                members: Vec::new(),
                again: Vec::new(),
            };
            let needed = self.ask(&round, last).await?;
            self.send_files(&mut round, needed, Attempt::First).await?;
            let again = std::mem::take(&mut round.again)
                .into_iter()
                .map(|entry| (entry, Need::Whole))
                .collect();
            self.send_files(&mut round, again, Attempt::Whole).await?;
            if last {
                return Ok(());
            }
        }
    }

    /// Hashes the files at `indices`, and reports those that cannot be read.
    async fn identify(
        &mut self,
        shared: &Arc<SharedBatch>,
        indices: Vec<usize>,
    ) -> Result<Vec<Listed>, Halt> {
        let identity = |file: &BatchFile| match file.is_directory() {
            _ if file.name.len() > manifest::MAX_PATH_LEN => {
                Err(io::Error::other("its path is too long"))
            }
            true => Identity::of(io::empty(), false),
            false => Identity::of(file.open()?.0, false),
        };
        let mut listed = Vec::new();
        for index in indices {
            let for_hashing = Arc::clone(shared);
            match self.work(blocking(move || identity(&for_hashing.batch.files[index]))).await? {
                Ok(identity) => listed.push(Listed { index, identity }),
                // A client must hear of a file that it has asked for and will not get. So that is listed
                // under a digest that nothing has, and is withdrawn when its turn comes.
                Err(_) if self.job.options.solicited => listed.push(Listed {
                    index,
                    identity: Identity { size: 0, md5: [0; 16], sha256: None },
                }),
                Err(error) => self.settle(shared, index, Err(error.into())),
            }
        }
        Ok(listed)
    }

    /// Sends the manifest, and returns the entries that are needed.
    async fn ask(
        &mut self,
        ManifestRound { shared, listed, .. }: &ManifestRound<'_>,
        last: bool,
    ) -> Result<Vec<(usize, Need)>, Halt> {
        let files = &shared.batch.files;
        let salt = self.opening.offer.nonce;
        let entry = |&Listed { index, identity }: &Listed| Entry {
            path: files[index].name.clone(),
            size: identity.size,
            fingerprint: manifest::fingerprint(salt, identity.md5),
        };
        let manifest = Manifest { entries: listed.iter().map(entry).collect(), last };
        let manifest = self.work(blocking(move || Blob::of(&manifest.emit()))).await??;
        let answer = self.send_part(PartKind::Manifest, manifest, 0).await?;
        let Needs { needs, confirmation, reason } =
            Needs::parse(&answer, listed.len()).ok_or(BAD_ANSWER)?;

        let held = listed
            .iter()
            .zip(&needs)
            .filter(|(file, need)| **need == Need::Held && !files[file.index].is_directory());
        let is_confirmed =
            confirmation == Some(manifest::confirmation(held.map(|(file, _)| file.identity.md5)));
        let mut needed = Vec::new();
        for (entry, (&Listed { index, identity }, need)) in listed.iter().zip(needs).enumerate() {
            match need {
                Need::Held if is_confirmed => {
                    self.settle(shared, index, Ok(self.receipt(identity.size, true)))
                }
                Need::Held if !self.job.options.solicited && shared.doubt(index) => {}
                Need::Held => {
                    let doubt = "the receiver's copy may differ from it; send it again";
                    self.settle(shared, index, Err(TransferError::Unsuitable(doubt.into())));
                }
                Need::Refused => {
                    self.settle(shared, index, Err(TransferError::Refused(reason.clone())))
                }
                Need::Whole | Need::Difference(_) => needed.push((entry, need)),
            }
        }
        Ok(needed)
    }

    async fn send_files(
        &mut self,
        round: &mut ManifestRound<'_>,
        entries: Vec<(usize, Need)>,
        attempt: Attempt,
    ) -> Result<(), Halt> {
        for (entry, need) in entries {
            self.add_file(round, entry, need, attempt).await?;
            if round.bundle.as_ref().is_some_and(Bundle::is_full) {
                self.flush(round, attempt).await?;
            }
        }
        self.flush(round, attempt).await
    }

    /// Chooses a body for the file, and adds it to the bundle.
    async fn add_file(
        &mut self,
        round: &mut ManifestRound<'_>,
        entry: usize,
        need: Need,
        attempt: Attempt,
    ) -> Result<(), Halt> {
        let Listed { index, identity: listed } = round.listed[entry];
        let shared = Arc::clone(round.shared);
        let abandoned = CancellationToken::new();
        let abandon_on_drop = abandoned.clone().drop_guard();
        let read = self
            .work(blocking(move || {
                let (source, modified) = shared.batch.files[index].open()?;
                let longest = listed.size + MAX_GROWTH;
                let (mut plain, identity) =
                    Blob::snapshot_until(source.take(longest + 1), abandoned)?;
                if identity.size > longest {
                    let why = "it has grown too much since it was listed; send it again";
                    return Err(io::Error::new(ErrorKind::FileTooLarge, why));
                }
                io::Result::Ok((
                    compression::likely_len(&mut plain)?,
                    plain,
                    identity,
                    modified.unwrap_or(0),
                ))
            }))
            .await?;
        let (member, body, size) = match read {
            Ok((packed, plain, Identity { size, md5, .. }, modified)) => {
                let plain = Offloaded::new(plain);
                let old = if let Need::Difference(old) = need { Some(old) } else { None };
                let shorter = match attempt {
                    Attempt::First => {
                        self.shorter_body(&plain, Candidate { entry, size, packed, old }).await?
                    }
                    Attempt::Whole => None,
                };
                let len = shorter.as_ref().map_or(packed, |(_, body)| body.len().min(packed));
                if round.bundle.as_ref().is_some_and(|bundle| bundle.is_too_small_for(len)) {
                    self.flush(round, attempt).await?;
                }
                let whole =
                    Member { entry, form: Form::Whole, modified, body_len: size, result: None };
                match shorter {
                    Some((form, body)) => (
                        Member { form, body_len: body.len(), result: Some((size, md5)), ..whole },
                        Offloaded::new(body),
                        Ok(size),
                    ),
                    None => (whole, plain, Ok(size)),
                }
            }
            Err(error) => (
                Member { entry, form: Form::Withdrawn, modified: 0, body_len: 0, result: None },
                Offloaded::new(Blob::new()),
                Err(error),
            ),
        };
        let mut bundle = round.bundle.take().unwrap_or_else(|| self.bundle());
        round.bundle = Some(
            self.work(
                body.with(move |body| bundle.add(&member, listed.size, body).map(|()| bundle)),
            )
            .await??,
        );
        round.members.push(size);
        abandon_on_drop.disarm();
        Ok(())
    }

    /// Sends the bundle, if it holds anything, and reports its files.
    async fn flush(&mut self, round: &mut ManifestRound<'_>, attempt: Attempt) -> Result<(), Halt> {
        let Some(bundle) = round.bundle.take() else { return Ok(()) };
        let entries = bundle.entries.clone();
        let members = std::mem::take(&mut round.members);
        let Fates { fates, reason } =
            self.send_bundle(bundle, members.iter().flatten().sum()).await?;
        for ((entry, size), fate) in entries.into_iter().zip(members).zip(fates) {
            let index = round.listed[entry].index;
            let result = match (size, fate) {
                (Err(error), _)
                    if error.kind() == ErrorKind::FileTooLarge
                        && !self.job.options.solicited
                        && round.shared.doubt(index) =>
                {
                    continue;
                }
                (Err(error), _) => Err(error.into()),
                (Ok(size), Fate::Saved) => Ok(self.receipt(size, false)),
                (Ok(size), Fate::Renamed(name)) => {
                    let renamed_to = Some(
                        name.map_or(UNTOLD_NAME.to_owned(), |name| Printable(name).to_string()),
                    );
                    Ok(Receipt { renamed_to, ..self.receipt(size, false) })
                }
                (Ok(size), Fate::Numbered(numbers)) => {
                    let path = numbers.apply(&round.shared.batch.files[index].name);
                    // As with a name that is told, a file that has stayed in its folder goes by its last part.
                    let name =
                        path.rsplit('/').next().filter(|_| numbers.folder == 0).unwrap_or(&path);
                    Ok(Receipt {
                        renamed_to: Some(Printable(name).to_string()),
                        ..self.receipt(size, false)
                    })
                }
                (_, Fate::Refused) => Err(TransferError::Refused(reason.clone())),
                (_, Fate::Undecodable) if attempt == Attempt::Whole => Err(BAD_ANSWER),
                (_, Fate::Undecodable) => {
                    info!(
                        "the receiver could not rebuild {}; sending it whole",
                        round.shared.batch.files[index].name
                    );
                    round.again.push(entry);
                    continue;
                }
            };
            self.settle(round.shared, index, result);
        }
        Ok(())
    }

    fn receipt(&self, size: u64, held: bool) -> Receipt {
        self.job.driver.session.reporter.receipt(size, held)
    }

    fn settle(
        &mut self,
        shared: &SharedBatch,
        index: usize,
        result: Result<Receipt, TransferError>,
    ) {
        let file = &shared.batch.files[index];
        let reporter = &mut self.job.driver.session.reporter;
        if shared.settle(index) && !(file.is_directory() && result.is_ok()) {
            reporter.note_file(&file.name, result);
        }
        self.done += file.size;
        reporter.begin_part(self.done..self.done);
    }
}

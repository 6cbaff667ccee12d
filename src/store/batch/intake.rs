//! The receiver's side of a transfer in parts: it answers each question, and saves each load of files.

use super::{
    MAX_FILES,
    placement::{Place, Placement, Rules},
};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{
            fast::offer::{Codec, Features},
            parts::{
                MAX_ANSWER_LEN, PartKind,
                blocks::{self, Basis, MAX_BLOCKS, MAX_QUESTIONS, Question},
                contents::{Fate, Fates, Form, Headers, MAX_HEADER_LEN, Member, Numbers},
                manifest::{self, Entry, Manifest, Need, Needs},
            },
        },
        reader::Reader,
        text::Printable,
    },
    store::{
        blob::{Blob, Identity},
        compression::UnpackError,
        delta::OldFile,
        destination::{Destination, Kept},
        naming::{FoundFile, Origin},
        recompress,
    },
};
use std::{
    ffi::OsStr,
    io::{self, ErrorKind},
    ops::Range,
    path::{Path, PathBuf},
};
use tracing::warn;

/// The longest manifest or question, before compression.
const MAX_QUESTION_LEN: u64 = 288 * 1024;
/// The most matching stretches of old copies that are remembered at one time. Beyond that, every question about
/// blocks is answered with "not found".
const MAX_STRETCHES: usize = 4 * MAX_QUESTIONS as usize * MAX_BLOCKS;

/// The most bytes that the printable paths of one batch may take, since they stay in memory until the batch ends.
const MAX_NAMES_LEN: usize = 8 * 1024 * 1024;
const MALFORMED: UnpackError = UnpackError::Corrupt("a part of the transfer makes no sense");

/// What has become of a file of the transfer.
#[derive(Debug)]
pub(crate) struct Settled {
    pub name: String,
    pub size: u64,
    pub result: Result<Kept, String>,
}

/// A file that the opening or the latest manifest has named.
struct Slot {
    name: String,
    size: u64,
    state: State,
}

enum State {
    Awaited(Box<Awaited>),
    /// The file is not wanted any more. If it is sent all the same, the sender gets this answer.
    Settled(Fate),
}

struct Awaited {
    destination: Destination,
    old: Option<OldFile>,
    questions: u32,
}

/// What an entry of a manifest that is not refused turns out to be.
enum Assessment {
    Directory,
    /// The same file is here already.
    Held {
        path: PathBuf,
        md5: [u8; 16],
    },
    Awaited(Box<Awaited>),
}

enum Kind {
    /// The opening has said what the file must be.
    Single(Identity),
    Batch {
        placement: Box<Placement>,
        /// What the sender has mixed into the fingerprints of its manifests.
        salt: u16,
    },
}

pub(crate) struct Intake {
    peer: Callsign,
    kind: Kind,
    features: Features,
    slots: Vec<Slot>,
    /// The entries of all the manifests so far, and the length of their paths.
    entries: usize,
    names_len: usize,
    /// No manifest is to come.
    all_listed: bool,
    /// The bytes of all the files that have been named.
    pub listed_bytes: u64,
    /// What has happened since this was last emptied.
    pub settled: Vec<Settled>,
}

impl Intake {
    /// `features` are those that the receiver has accepted.
    pub fn single(
        peer: Callsign,
        features: Features,
        destination: Destination,
        identity: Identity,
        old: Option<OldFile>,
    ) -> Self {
        let name = destination.name().to_owned();
        let size = identity.size;
        let slots = vec![Slot {
            name,
            size,
            state: State::Awaited(Box::new(Awaited { destination, old, questions: 0 })),
        }];
        Self {
            peer,
            kind: Kind::Single(identity),
            features,
            slots,
            entries: 0,
            names_len: 0,
            all_listed: true,
            listed_bytes: size,
            settled: Vec::new(),
        }
    }

    /// This blocks.
    pub fn batch(peer: Callsign, features: Features, rules: Rules, salt: u16) -> Self {
        let kind = Kind::Batch { placement: Box::new(Placement::new(rules, peer)), salt };
        Self {
            peer,
            kind,
            features,
            slots: Vec::new(),
            entries: 0,
            names_len: 0,
            all_listed: false,
            listed_bytes: 0,
            settled: Vec::new(),
        }
    }

    /// The longest that a part of this kind may be once it is unpacked.
    pub fn max_part_len(&self, kind: PartKind) -> u64 {
        /// A part can be longer than its listed files: a difference adds lengths, and a file may have grown since.
        const SLACK: u64 = 1024 * 1024;
        // A difference between expanded forms can be far longer than its file. Such a long body closes its part.
        let has_old = |slot: &Slot| matches!(&slot.state, State::Awaited(it) if it.old.is_some());
        let may_expand = self.features.has(Features::EXPANDED) && self.slots.iter().any(has_old);
        let slack = SLACK + if may_expand { recompress::MAX_EXPANDED } else { 0 };
        match kind {
            PartKind::Manifest | PartKind::Blocks => MAX_QUESTION_LEN,
            PartKind::Offered | PartKind::Contents => self.awaited_bytes().saturating_add(slack),
        }
    }

    /// The bytes of the files that have been named and are still to come.
    pub fn awaited_bytes(&self) -> u64 {
        self.awaited().map(|slot| slot.size).sum()
    }

    fn awaited(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| matches!(slot.state, State::Awaited(_)))
    }

    /// Whether the batch has named as much as one may.
    pub fn is_full(&self) -> bool {
        self.entries >= MAX_FILES || self.names_len >= MAX_NAMES_LEN
    }

    pub fn is_finished(&self) -> bool {
        self.all_listed && self.awaited().next().is_none()
    }

    /// Deals with a part that has arrived whole, and returns the answer to it.
    pub fn handle(&mut self, kind: PartKind, part: &mut Blob) -> Result<Vec<u8>, UnpackError> {
        let mut question = || part.read(0..MAX_QUESTION_LEN);
        match kind {
            PartKind::Manifest => {
                Ok(self.handle_manifest(Manifest::parse(&question()?).ok_or(MALFORMED)?)?.emit())
            }
            PartKind::Blocks => Ok(blocks::emit_found(
                &self.handle_question(&Question::parse(&question()?).ok_or(MALFORMED)?),
            )),
            PartKind::Contents => Ok(self.handle_contents(part)?.emit()),
            PartKind::Offered => Err(MALFORMED),
        }
    }

    fn handle_manifest(
        &mut self,
        Manifest { entries, last }: Manifest,
    ) -> Result<Needs, UnpackError> {
        let Kind::Batch { placement, salt } = &mut self.kind else { return Err(MALFORMED) };
        let mut answer = Needs { needs: Vec::new(), confirmation: None, reason: String::new() };
        let mut held = Vec::new();
        let mut room = placement.room;
        self.slots = Vec::new();
        self.all_listed = last;
        for Entry { path: name, size, fingerprint } in entries {
            self.entries += 1;
            self.names_len += Printable(&name).to_string().len();
            let assessed =
                placement.place(&name, size).and_then(|Place { destination, is_first }| {
                    if name.ends_with('/') {
                        return Ok(Assessment::Directory);
                    }
                    // If an earlier entry has the same path, it will take that name. The file that is there now is
                    // then neither this entry nor an old copy of it.
                    let is_it =
                        |found: Identity| manifest::fingerprint(*salt, found.md5) == fingerprint;
                    if is_first
                        && let Some(FoundFile { path, identity }) =
                            destination.find_such(self.peer, size, is_it)
                    {
                        return Ok(Assessment::Held { path, md5: identity.md5 });
                    }
                    room = placement.room_after(room, &destination, size)?;
                    let old = if is_first && self.features.has(Features::DELTA) {
                        OldFile::at(&destination, self.peer)
                    } else {
                        None
                    };
                    Ok(Assessment::Awaited(Box::new(Awaited { destination, old, questions: 0 })))
                });
            let mut settle = |need, result| {
                self.settled.push(Settled { name: name.clone(), size, result });
                (need, State::Settled(Fate::Refused))
            };
            let (need, state) = match assessed {
                Ok(Assessment::Awaited(awaited)) => {
                    let need = awaited
                        .old
                        .as_ref()
                        .map_or(Need::Whole, |old| Need::Difference(Some(old.described)));
                    (need, State::Awaited(awaited))
                }
                Ok(Assessment::Directory) => (Need::Held, State::Settled(Fate::Refused)),
                Ok(Assessment::Held { path, md5 }) => {
                    held.push(md5);
                    settle(Need::Held, Ok(Kept::held_at(path)))
                }
                Err(reason) => {
                    note_reason(&mut answer.reason, &reason);
                    settle(Need::Refused, Err(reason))
                }
            };
            if need != Need::Refused {
                self.listed_bytes += size;
            }
            answer.needs.push(need);
            self.slots.push(Slot { name, size, state });
        }
        if answer.needs.contains(&Need::Held) {
            answer.confirmation = Some(manifest::confirmation(held));
        }
        Ok(answer)
    }

    /// Returns which blocks the old copy has. If a limit is reached or the copy cannot be read, it reports none.
    fn handle_question(&mut self, question: &Question) -> Vec<bool> {
        let old_file = |slot: &Slot| match &slot.state {
            State::Awaited(awaited) => awaited.old.as_ref().map_or(0, OldFile::stretches),
            State::Settled(_) => 0,
        };
        let has_memory = self.slots.iter().map(old_file).sum::<usize>() < MAX_STRETCHES;
        let is_allowed = question.basis.is_allowed_by(self.features);
        for (entry, slot) in self.slots.iter_mut().enumerate() {
            if let State::Awaited(awaited) = &mut slot.state
                && entry != question.entry
            {
                awaited.old.iter_mut().for_each(OldFile::drop_expansion);
            }
        }
        let awaited = self.slots.get_mut(question.entry).and_then(|slot| match &mut slot.state {
            State::Awaited(awaited) => Some(&mut **awaited),
            State::Settled(_) => None,
        });
        match awaited {
            Some(Awaited { old: Some(old), questions, .. })
                if is_allowed && has_memory && *questions < MAX_QUESTIONS =>
            {
                *questions += 1;
                old.find(question)
                    .inspect_err(|error| warn!("cannot read the older copy: {error}"))
                    .ok()
            }
            _ => None,
        }
        .unwrap_or_else(|| vec![false; question.blocks.len()])
    }

    fn handle_contents(&mut self, part: &mut Blob) -> Result<Fates, UnpackError> {
        let mut answer = Fates::default();
        let mut headers = Headers::default();
        let mut at = 0;
        while at < part.len() {
            let header = part.read(at..at + MAX_HEADER_LEN as u64)?;
            let mut reader = Reader(&header);
            let member = headers
                .parse(&mut reader, |entry| Some(self.slots.get(entry)?.size))
                .ok_or(MALFORMED)?;
            let start = at + (header.len() - reader.0.len()) as u64;
            at = start
                .checked_add(member.body_len)
                .filter(|&end| end <= part.len())
                .ok_or(MALFORMED)?;
            let fate = self.handle_member(&member, part, start..at, &mut answer.reason)?;
            answer.fates.push(fate);
        }
        Ok(answer)
    }

    fn handle_member(
        &mut self,
        member: &Member,
        part: &mut Blob,
        body: Range<u64>,
        reasons: &mut String,
    ) -> Result<Fate, UnpackError> {
        let slot = &mut self.slots[member.entry];
        let awaited = match &mut slot.state {
            State::Awaited(awaited) => awaited,
            State::Settled(fate) => return Ok(fate.clone()),
        };
        let size = member.result.map_or(member.body_len, |(size, _)| size);
        let origin = Origin {
            from: self.peer,
            modified: if member.modified > 0 { Some(member.modified) } else { None },
        };
        let saved = match &mut self.kind {
            Kind::Single(identity) if size != identity.size => return Err(MALFORMED),
            Kind::Single(identity) => {
                save(awaited, member, self.features, part, body, Some(*identity), origin)?.map(Ok)
            }
            Kind::Batch { .. } if member.form == Form::Withdrawn => Some(Err(
                "its sender cannot read it, or it has outgrown its listed size".to_owned(),
            )),
            Kind::Batch { placement, .. } => {
                match placement.room_after(placement.room, &awaited.destination, size) {
                    Ok(room) => {
                        match save(awaited, member, self.features, part, body, None, origin) {
                            Ok(Some(kept)) => {
                                placement.room = room;
                                Some(Ok(kept))
                            }
                            Ok(None) => None,
                            Err(error) if spoils_every_file(&error) => return Err(error.into()),
                            Err(error) => Some(Err(format!("disk error: {}", error.kind()))),
                        }
                    }
                    Err(reason) => Some(Err(reason)),
                }
            }
        };
        let Some(result) = saved else {
            // A forged body can keep a decoder busy until its time limit. So after one failure the old copy is dropped,
            // and the form of repacking is no longer accepted.
            awaited.old = None;
            self.features = self.features.without(match member.form {
                Form::Recompressed(way) => way.feature(),
                Form::Difference(Basis::Expanded) => Features::EXPANDED,
                _ => Features::NONE,
            });
            return Ok(Fate::Undecodable);
        };
        let fate = match &result {
            Ok(Kept { path: Some(path), .. }) => fate_at(path, &slot.name, self.features),
            Ok(_) => Fate::Saved,
            Err(reason) => {
                note_reason(reasons, reason);
                Fate::Refused
            }
        };
        slot.state = State::Settled(fate.clone());
        self.settled.push(Settled { name: slot.name.clone(), size, result });
        Ok(fate)
    }
}

/// What to say of a file that was listed as `name`, and is now at `saved`.
fn fate_at(saved: &Path, name: &str, features: Features) -> Fate {
    if saved.ends_with(name) {
        return Fate::Saved;
    }
    let mut parts: Vec<_> =
        saved.iter().rev().take(name.split('/').count()).map(OsStr::to_string_lossy).collect();
    parts.reverse();
    if features.has(Features::NUMBERS)
        && let Some(numbers) = Numbers::between(name, &parts.join("/"))
    {
        return Fate::Numbered(numbers);
    }
    let is_in_place = saved
        .parent()
        .zip(Path::new(name).parent())
        .is_some_and(|(it, listed)| it.ends_with(listed));
    Fate::Renamed(Some(parts[if is_in_place { parts.len() - 1 } else { 0 }..].join("/")))
}

/// An answer has no room for a reason for each file, so it gives each different one once.
fn note_reason(reasons: &mut String, reason: &str) {
    if !reasons.contains(reason) && reasons.len() < MAX_ANSWER_LEN {
        if !reasons.is_empty() {
            reasons.push_str(", or ");
        }
        reasons.push_str(reason);
    }
}

fn spoils_every_file(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem
    )
}

/// Makes the file of a member's `body`, checks it and saves it. `None` if it is not the right file.
fn save(
    awaited: &Awaited,
    member: &Member,
    features: Features,
    part: &mut Blob,
    body: Range<u64>,
    announced: Option<Identity>,
    origin: Origin,
) -> io::Result<Option<Kept>> {
    let Awaited { destination, old, .. } = awaited;
    let (size, md5) = match member.result {
        Some(result) => result,
        None => (member.body_len, Identity::of(part.section(body.clone())?, false)?.md5),
    };
    let identity = announced.unwrap_or(Identity { size, md5, sha256: None });
    if let Some(path) = destination.find(origin.from, identity) {
        return Ok(Some(Kept::held_at(path)));
    }
    let mut made = destination.scratch_unchecked();
    let outcome = match (member.form, old) {
        (Form::Whole, _) => return deliver(destination, part.section(body)?, identity, origin),
        (Form::Appended, Some(old)) => old.append(part.section(body)?, &mut made),
        (Form::Difference(basis), Some(old)) if basis.is_allowed_by(features) => {
            old.patch(basis, part.section(body)?, size, &mut made)
        }
        (Form::Recompressed(way), _) if features.has(way.feature()) => {
            recompress::unpack(way, part.section(body)?, size).map(|file| made = file)
        }
        _ => Err(ErrorKind::Unsupported.into()),
    };
    match outcome {
        Ok(()) => deliver(destination, made.reader()?, identity, origin),
        Err(error) if spoils_every_file(&error) => Err(error),
        Err(error) => {
            warn!("cannot rebuild {} ({error}); asking for it whole", destination.name());
            Ok(None)
        }
    }
}

fn deliver(
    destination: &Destination,
    file: impl io::BufRead,
    identity: Identity,
    origin: Origin,
) -> io::Result<Option<Kept>> {
    match destination.deliver(file, Codec::Stored, identity, origin) {
        Ok(kept) => Ok(Some(kept)),
        Err(UnpackError::Io(error)) => Err(error),
        Err(UnpackError::Corrupt(flaw)) => {
            warn!("{} came out wrong ({flaw}); asking for it whole", destination.name());
            Ok(None)
        }
    }
}

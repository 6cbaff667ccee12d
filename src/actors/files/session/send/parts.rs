//! Sending in parts: asking what the receiver has, and sending only the rest.

use super::SendJob;
use crate::{
    actors::{
        Offloaded, blocking,
        files::{
            session::{driver::FileOrPart, payload::Payload},
            transfer::TransferError,
        },
        now,
        station::activity::Doing,
    },
    codec::{
        files::{
            fast::offer::{Features, Offer},
            parts::{
                OldCopy, Part, PartKind,
                blocks::{self, Basis, Question},
                contents::{Fate, Fates, Form, Member, Recompression},
            },
            proof::Subject,
        },
        text::size,
    },
    protocol::{
        delta::{Blocks, Search, Stakes},
        fast::{self, FastEnding, OfferedFile, Path},
        terms::Terms,
    },
    store::{
        batch::bundle::{Bundle, PartLen},
        blob::Blob,
        compression, delta, recompress,
    },
};
use bytes::Bytes;
use std::{io, ops::Range, time::Duration};
use tracing::info;

/// A byte takes less than this at 4800 bit/s and above. How parts are cut depends only on that comparison, not on
/// the exact speed, so that a second attempt makes the same parts and can resume them.
const FAST_BYTE: Duration = Duration::from_micros(2400);
/// The bytes that could be sent in the time of a turn, at 1200 bit/s and at 9600.
const SLOW_TURN: u64 = 280;
const FAST_TURN: u64 = 1900;
/// A body must be shorter than the packed file by this much, which pays for its header.
const LEAST_SAVING: u64 = 32;

pub(super) const BAD_ANSWER: TransferError =
    TransferError::Corrupt("the receiver's answer makes no sense");

/// Why the parts have stopped short of their end.
pub(super) enum Halt {
    /// The file is to be announced again.
    Ended(FastEnding),
    Failed(TransferError),
}

impl<E: Into<TransferError>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// What is known of a file whose body is to be chosen.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub entry: usize,
    pub size: u64,
    /// About what it would take if it were sent whole.
    pub packed: u64,
    /// Whether the receiver has an old copy, and what it has said of that.
    pub old: Option<Option<OldCopy>>,
}

pub(super) struct PartSender<'a, 'b> {
    pub(super) job: &'a mut SendJob<'b>,
    pub(super) opening: &'a OfferedFile,
    path: Path,
    features: Features,
    may_fall_back: bool,
    is_fast_channel: bool,
    /// The bytes of the files that have been dealt with.
    pub(super) done: u64,
}

impl<'a, 'b> PartSender<'a, 'b> {
    pub fn new(
        job: &'a mut SendJob<'b>,
        opening: &'a OfferedFile,
        path: Path,
        features: Features,
        may_fall_back: bool,
    ) -> Self {
        let is_fast_channel = path.airtime(1) < FAST_BYTE;
        Self { job, opening, path, features, may_fall_back, is_fast_channel, done: 0 }
    }

    /// Sends the file or the batch. Returns how that ended, and what has been learnt about the path.
    pub async fn run(
        mut self,
        old_copy: Option<OldCopy>,
    ) -> (Result<FastEnding, TransferError>, Path) {
        let sent = match self.job.batch.clone() {
            Some(batch) if self.features.has(Features::BATCH) => {
                self.send_batch(&batch).await.map(|()| Bytes::new())
            }
            _ => self.send_single(old_copy).await,
        };
        self.job.driver.session.reporter.end_parts();
        self.job.file.note = sent.as_ref().ok().cloned().unwrap_or_default();
        let ending = match sent {
            Ok(_) => Ok(FastEnding::Delivered { held: false }),
            Err(Halt::Ended(ending)) => Ok(ending),
            Err(Halt::Failed(error)) => Err(error),
        };
        (ending, self.path)
    }

    /// Returns the name that the file got, if that is not its own.
    async fn send_single(&mut self, old_copy: Option<OldCopy>) -> Result<Bytes, Halt> {
        let offer = &self.opening.offer;
        let payload = self.job.file.payload.clone();
        let candidate = Candidate {
            entry: 0,
            size: offer.size,
            packed: offer.packing.len,
            old: old_copy.map(Some),
        };
        if let Some((form, mut body)) = self.shorter_body(&payload, candidate).await? {
            let modified = offer.modified.unwrap_or(0);
            let result = Some((offer.size, offer.md5));
            let member = Member { entry: 0, form, modified, body_len: body.len(), result };
            let mut bundle = self.bundle();
            let bundle = self
                .work(blocking(move || {
                    bundle.add(&member, candidate.size, &mut body).map(|()| bundle)
                }))
                .await??;
            let Fates { fates, reason } = self.send_bundle(bundle, offer.size).await?;
            match fates.into_iter().next() {
                Some(Fate::Saved) => return Ok(Bytes::new()),
                Some(Fate::Renamed(name)) => return Ok(name.unwrap_or_default().into()),
                Some(Fate::Numbered(numbers)) => return Ok(numbers.apply(&offer.name).into()),
                Some(Fate::Undecodable) => {
                    info!("the receiver could not rebuild {}; sending it whole", offer.name)
                }
                Some(Fate::Refused) | None => return Err(TransferError::Refused(reason).into()),
            }
        }
        let terms = self.next_terms();
        let offered = OfferedFile { terms, ..self.opening.clone() };
        let content = FileOrPart::new(payload, terms.nonce, true);
        self.transfer(offered, content, PartKind::Offered, None, 0..offer.size).await
    }

    /// A body that is shorter than the packed file, if there is one. It may ask the receiver questions.
    pub(super) async fn shorter_body<S: AsMut<Blob> + Send + 'static>(
        &mut self,
        file: &Offloaded<S>,
        mut candidate: Candidate,
    ) -> Result<Option<(Form, Blob)>, Halt> {
        if let Some(old) = candidate.old.flatten() {
            let growth = move |file: &mut S| {
                let file = file.as_mut();
                let grown = old.size..candidate.size;
                delta::has_grown(file, old)?
                    .then(|| Ok(Blob::snapshot(file.section(grown)?)?.0))
                    .transpose()
            };
            let growth: io::Result<_> = self.work(file.with(growth)).await?;
            if let Some(growth) = growth? {
                return Ok(Some((Form::Appended, growth)));
            }
        }
        let features = self.features;
        let may_expand = candidate.old.is_some() && features.has(Features::EXPANDED);
        let repack = move |file: &mut S| {
            let file = file.as_mut();
            let is_document =
                may_expand && recompress::way_for(file)? == Some(Recompression::Preflate);
            let expanded = if is_document {
                recompress::expand(file.reader()?, candidate.size).ok()
            } else {
                None
            };
            recompress::pack(file, features).map(|packed| (packed, expanded))
        };
        let (recompressed, expanded) = self.work(file.with(repack)).await??;
        let recompressed =
            recompressed.filter(|(_, body)| body.len() + LEAST_SAVING < candidate.packed);
        candidate.packed = recompressed.as_ref().map_or(candidate.packed, |(_, body)| body.len());
        let difference = match expanded {
            Some(expanded) => {
                let size = expanded.len();
                self.difference(&Offloaded::new(expanded), Basis::Expanded, size, candidate).await?
            }
            None if candidate.old.is_some() => {
                self.difference(file, Basis::File, candidate.size, candidate).await?
            }
            None => None,
        };
        Ok(difference.or(recompressed.map(|(way, body)| (Form::Recompressed(way), body))))
    }

    /// Finds out which stretches of `new` the old copy lacks, and returns the body that sends just those, if that is
    /// shorter. `new` is the `basis` of the file, and has `size` bytes.
    async fn difference<S: AsMut<Blob> + Send + 'static>(
        &mut self,
        new: &Offloaded<S>,
        basis: Basis,
        size: u64,
        candidate: Candidate,
    ) -> Result<Option<(Form, Blob)>, Halt> {
        let Candidate { entry, packed, .. } = candidate;
        // The old copy is taken to expand as much as the file does.
        let expansion = size as f64 / candidate.size.max(1) as f64;
        let old_size =
            candidate.old.flatten().map_or(size, |old| (old.size as f64 * expansion) as u64);
        let turn = if self.is_fast_channel { FAST_TURN } else { SLOW_TURN };
        let has_fixed_parts = basis == Basis::Expanded;
        let mut search = Search::new(Stakes { size, old_size, packed, turn, has_fixed_parts });
        let mut shorter = None;
        while let Some(asked) = search.next_question() {
            let Blocks { block_len, hash_len, offsets } = asked.clone();
            let question = move |new: &mut S| {
                let blocks = delta::hash_blocks(new.as_mut(), &offsets, block_len, hash_len)?;
                Blob::of(&Question { entry, basis, block_len, hash_len, blocks }.emit())
            };
            let question = self.work(new.with(question)).await??;
            let answer = self.send_part(PartKind::Blocks, question, 0).await?;
            search.record(
                &asked,
                &blocks::parse_found(&answer, asked.offsets.len()).ok_or(BAD_ANSWER)?,
            );
            if search.has_narrowed() {
                let gaps = search.gaps().to_vec();
                let weigh = move |new: &mut S| {
                    let mut body = delta::difference(new.as_mut(), &gaps)?;
                    compression::likely_len(&mut body).map(|len| (body, len))
                };
                let (body, len) = self.work(new.with(weigh)).await??;
                search.weigh_gaps(len);
                shorter = (len + LEAST_SAVING < packed).then_some((Form::Difference(basis), body));
            }
        }
        Ok(shorter)
    }

    pub(super) fn bundle(&self) -> Bundle {
        Bundle::new(if self.is_fast_channel {
            PartLen::FAST_CHANNEL
        } else {
            PartLen::SLOW_CHANNEL
        })
    }

    /// `bytes` is the size of the files in the bundle.
    pub(super) async fn send_bundle(&mut self, bundle: Bundle, bytes: u64) -> Result<Fates, Halt> {
        let answer = self.send_part(PartKind::Contents, bundle.plain, bytes).await?;
        Ok(Fates::parse(&answer, bundle.entries.len()).ok_or(BAD_ANSWER)?)
    }

    /// Packs and sends a part that stands for `bytes` of the files, and returns the answer to it.
    pub(super) async fn send_part(
        &mut self,
        kind: PartKind,
        plain: Blob,
        bytes: u64,
    ) -> Result<Bytes, Halt> {
        let terms = self.next_terms();
        let options = self.job.options.clone();
        let station = self.job.station.clone();
        let permit = self.work(station.permit_to_pack(plain.len())).await?;
        let (payload, offered, identity) = self
            .work(blocking(move || {
                let _permit = permit;
                Payload::part(plain, terms, &options)
            }))
            .await??;
        if kind == PartKind::Contents && self.job.batch.is_none() {
            let part = offered.offer.packing.len;
            let whole = self.opening.offer.packing.len;
            info!(
                "{} needs only {} on the air, in place of {}",
                self.opening.offer.name,
                size(part),
                size(whole)
            );
        }
        let content = FileOrPart::new(Offloaded::new(payload), terms.nonce, false);
        self.transfer(offered, content, kind, identity.sha256, self.done..self.done + bytes).await
    }

    /// The terms of the next part, whose nonce is that of the opening plus its number.
    fn next_terms(&mut self) -> Terms {
        self.job.parts += 1;
        let SendJob { terms, parts, .. } = *self.job;
        Terms {
            nonce: terms.nonce.wrapping_add(parts as u16),
            seed: terms.seed.wrapping_add(parts.into()),
            ..terms
        }
    }

    /// Sends `content` as the next part, and returns the answer to it.
    async fn transfer(
        &mut self,
        mut offered: OfferedFile,
        mut content: FileOrPart,
        kind: PartKind,
        sha256: Option<[u8; 32]>,
        bytes: Range<u64>,
    ) -> Result<Bytes, Halt> {
        let driver = &mut self.job.driver;
        let number = self.job.parts;
        let subject = sha256.map(|sha256| Subject::Part { number, kind: kind as u8, sha256 });
        let proof = subject.and_then(|subject| {
            driver.signer.sign_part(&driver.session.outlet, offered.terms.id, subject)
        });
        offered.offer = Offer {
            nonce: content.nonce,
            features: Features::NONE,
            modified: None,
            part: Some(Part { number, kind, proof }),
            ..offered.offer
        };
        offered.opening = Some(self.opening.offer.clone());
        driver.session.mailbox.expect_part(content.nonce);
        driver.session.reporter.begin_part(bytes);
        driver.session.reporter.set_doing(match kind {
            PartKind::Manifest | PartKind::Blocks => Doing::Comparing,
            PartKind::Offered | PartKind::Contents => Doing::Sending,
        });

        let may_fall_back = std::mem::take(&mut self.may_fall_back);
        let mut sender = fast::Sender::new(offered, self.path.clone(), None, may_fall_back, now());
        let ending = driver.drive_fast(&mut sender, &mut content, self.job.station.streams()).await;
        self.path = sender.path().clone();
        match ending? {
            FastEnding::Delivered { .. } => Ok(content.note),
            ending => Err(Halt::Ended(ending)),
        }
    }

    pub(super) async fn work<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Halt> {
        Ok(self.job.driver.work(work).await?)
    }
}

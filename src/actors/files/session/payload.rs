//! A file made ready for the air, in either protocol or both. Only `prepare` does not block.

use super::symbols::Symbols;
use crate::{
    actors::{
        Offloaded, blocking,
        files::{
            options::{Carriage, Protocol, SendOptions},
            outgoing::{Opened, Outgoing},
            transfer::TransferError,
        },
        station::Station,
    },
    codec::{
        ax25::stuffing::{self, STRETCH},
        files::{
            classic::{Body, Header},
            command::header_name,
            fast::{
                self, Cue, TurnNumber,
                layout::{Layout, Run},
                offer::{Codec, Features, Offer, Packing},
            },
            file_id::FileId,
            framing::Framing,
            packet::Packet,
            parts::contents::Recompression,
            piece,
            proof::Sha256,
        },
    },
    protocol::{
        Transmit,
        classic::{Packets, chunks::Chunks},
        fast::OfferedFile,
        terms::Terms,
    },
    store::{
        blob::{Blob, Identity},
        compression::{self, Gain},
        recompress,
    },
};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::{
    io::{self, Read},
    iter,
};
use tokio_util::sync::CancellationToken;

/// What the state machines need to know of a [`Payload`]. At least one of `classic` and `fast` is set.
#[derive(Clone, Debug)]
pub(super) struct PreparedFile {
    pub name: String,
    pub size: u64,
    /// The file's digest, if there is a key to sign it with.
    pub sha256: Option<Sha256>,
    /// The header, which carries the offer if there is one, and the packets that follow it.
    pub classic: Option<(Header, Packets)>,
    pub fast: Option<OfferedFile>,
}

/// The file as it is, and as each codec that shrinks it packs it.
struct Packings {
    plain: Blob,
    zlib: Option<Blob>,
    brotli: Option<Blob>,
}

impl Packings {
    fn get(&mut self, codec: Codec) -> io::Result<&mut Blob> {
        let blob = match codec {
            Codec::Stored => Some(&mut self.plain),
            Codec::Zlib => self.zlib.as_mut(),
            Codec::Brotli => self.brotli.as_mut(),
        };
        blob.ok_or(io::ErrorKind::NotFound.into())
    }

    fn shortest(&mut self, codecs: &[Codec]) -> Codec {
        codecs
            .iter()
            .copied()
            .min_by_key(|&codec| self.get(codec).map_or(u64::MAX, |blob| blob.len()))
            .unwrap_or(Codec::Stored)
    }
}

/// A copy of a file, and all that is known about it.
pub(super) struct Snapshot {
    pub name: String,
    pub plain: Blob,
    pub identity: Identity,
    pub modified: Option<u64>,
}

impl AsMut<Blob> for Payload {
    fn as_mut(&mut self) -> &mut Blob {
        &mut self.packings.plain
    }
}

pub(super) struct Payload {
    packings: Packings,
    classic: Option<(Codec, Chunks)>,
    fast: Option<(Offer, Symbols)>,
}

impl Payload {
    /// Copies `file` and packs it. Dropping the future stops that work.
    pub async fn prepare(
        station: &Station,
        file: Outgoing,
        terms: Terms,
        options: &SendOptions,
    ) -> Result<(Offloaded<Self>, PreparedFile), TransferError> {
        let protocol =
            options.usable_protocol().map_err(|reason| TransferError::Unsuitable(reason.into()))?;
        let name =
            if options.solicited { header_name(file.name()) } else { file.name() }.to_owned();
        let abandoned = CancellationToken::new();
        let abandon_on_drop = abandoned.clone().drop_guard();
        let snapshot = blocking(move || {
            let Opened { reader, modified } = file.open()?;
            let (plain, identity) = Blob::snapshot_until(reader, abandoned)?;
            io::Result::Ok(Snapshot { name, plain, identity, modified })
        })
        .await?;
        let permit = station.permit_to_pack(snapshot.identity.size).await;
        let options = options.clone();
        let packed = blocking(move || {
            let _permit = permit;
            Self::pack(snapshot, protocol, terms, &options)
        })
        .await;
        abandon_on_drop.disarm();
        packed.map(|(payload, prepared)| (Offloaded::new(payload), prepared))
    }

    /// One part of a transfer. Its SHA-256 is worked out if there is a key to sign it with.
    pub fn part(
        mut plain: Blob,
        terms: Terms,
        options: &SendOptions,
    ) -> Result<(Self, OfferedFile, Identity), TransferError> {
        let identity = Identity::of(plain.reader()?, options.key.is_some())?;
        let brotli =
            if options.compress { compression::brotli_if_shorter(&mut plain)? } else { None };
        let mut payload =
            Self { packings: Packings { plain, zlib: None, brotli }, classic: None, fast: None };
        let offered = payload.fast_form("", identity, terms, options)?;
        Ok((payload, offered, identity))
    }

    /// The features that the opening offers.
    fn features(&mut self, packed: u64, options: &SendOptions) -> io::Result<Features> {
        /// A file that packs into this many bytes is quicker to send whole than to ask about a difference.
        const LEAST_FOR_DIFFERENCE: u64 = 256;
        let possible = if options.compress { recompress::features() } else { Features::NONE };
        let suitable =
            recompress::way_for(self.as_mut())?.map_or(Features::NONE, Recompression::features);
        let features = match options.leads_batch {
            true => possible.with(Features::OF_BATCH, true),
            false => {
                possible.shared_with(suitable).with(Features::DELTA, packed > LEAST_FOR_DIFFERENCE)
            }
        };
        let features = match options.carriage {
            Carriage::Own => features,
            Carriage::Parcel => Features::PARCEL,
            Carriage::Forwarded => features.with(Features::FORWARDED, true),
        };
        let features = features.with(Features::NET, true).with_priority(options.priority);
        Ok(features.with(Features::SOLICITED, options.solicited))
    }

    fn pack(
        Snapshot { name, mut plain, identity, modified }: Snapshot,
        protocol: Protocol,
        terms: Terms,
        options: &SendOptions,
    ) -> Result<(Self, PreparedFile), TransferError> {
        let sha256 =
            if options.key.is_some() { Identity::of(plain.reader()?, true)?.sha256 } else { None };
        let gain = if options.compress { Gain::of(&mut plain)? } else { None };
        let zlib = match gain.is_some() || identity.size == 0 {
            true => compression::zlib(&mut plain, gain, Chunks::MAX_DATA)?,
            false => None,
        };
        let brotli = match gain {
            Some(gain) if protocol != Protocol::Classic => {
                Some(compression::brotli(&mut plain, gain)?)
            }
            _ => None,
        };
        let packings = Packings { plain, zlib, brotli };
        let mut payload = Self { packings, classic: None, fast: None };

        let mut fast = (protocol != Protocol::Classic)
            .then(|| payload.fast_form(&name, identity, terms, options))
            .transpose()?;
        if let Some(offered) = &mut fast {
            offered.offer.features = payload.features(offered.offer.packing.len, options)?;
            offered.offer.modified = modified;
            // No listener to a broadcast can say that it reads pieces.
            let (framing, most) = match options.broadcast {
                Some(_) => (Framing::Plain, options.paclen.into()),
                None => (Framing::Checked, piece::longest_packet(options.paclen.into())),
            };
            let len =
                offered.offer_packet(TurnNumber::default(), Cue::Answer, 0).encoded_len(framing);
            if len > most && options.carriage == Carriage::Forwarded {
                return Err(TransferError::parcel_required());
            } else if len > most {
                return Err(TransferError::too_long(&opening_of(&name), options.paclen));
            }
        }
        let extension = fast.as_ref().map(|offered| offered.offer.extension());
        let classic = match (protocol != Protocol::Fast)
            .then(|| payload.classic_form(terms.id, name.clone(), identity, extension, options))
        {
            Some(Err(TransferError::Unsuitable(_))) if fast.is_some() => None,
            classic => classic.transpose()?,
        };
        // Without its offer in the header, a forwarded file could pass for the relay's own at any station.
        let is_marked = classic.as_ref().is_some_and(|(header, _)| header.extension.is_some());
        if options.carriage == Carriage::Forwarded && !is_marked {
            return Err(TransferError::parcel_required());
        }
        Ok((payload, PreparedFile { name, size: identity.size, sha256, classic, fast }))
    }

    fn fast_form(
        &mut self,
        name: &str,
        Identity { size, md5, .. }: Identity,
        terms: Terms,
        options: &SendOptions,
    ) -> Result<OfferedFile, TransferError> {
        let codec = self.packings.shortest(&[Codec::Stored, Codec::Zlib, Codec::Brotli]);
        let data = self.packings.get(codec)?;
        let crc = if codec == Codec::Stored { 0 } else { data.crc32()? };
        let packing = Packing { codec, len: data.len(), crc };
        let offer = Offer {
            name: name.to_owned(),
            size,
            md5,
            packing,
            nonce: terms.nonce,
            features: Features::NONE,
            modified: None,
            part: None,
        };
        let stuffing = stuffing_excess(data)?;
        let layout = offer.layout().ok_or_else(|| TransferError::too_large(Layout::MAX_LEN))?;
        self.fast = Some((offer.clone(), Symbols::new(layout)));
        let window = options.window.map(|window| window.max(1).into());
        let offered = OfferedFile {
            terms,
            offer,
            layout,
            paclen: options.paclen.into(),
            window,
            stuffing,
            opening: None,
        };
        Ok(offered)
    }

    fn classic_form(
        &mut self,
        id: FileId,
        name: String,
        Identity { size, md5, .. }: Identity,
        extension: Option<String>,
        options: &SendOptions,
    ) -> Result<(Header, Packets), TransferError> {
        // The original receiver saves nothing unless there is a data packet, so an empty file
        // always goes as an empty zlib stream.
        let codec = if size == 0 {
            Codec::Zlib
        } else {
            self.packings.shortest(&[Codec::Stored, Codec::Zlib])
        };
        let data = self.packings.get(codec)?;
        let chunks = cut(data, options)?.ok_or_else(|| {
            TransferError::Unsuitable(
                "the file is too large for the classic protocol's 65,534 \
             packets; split it, or use the fast protocol"
                    .into(),
            )
        })?;
        let stuffing = stuffing_excess(data)?;
        let mut header = Header {
            timeout_seconds: options.patience().timeout.as_secs() as u32,
            timeout_retries: options.retries,
            name,
            size,
            packed_size: data.len(),
            md5,
            base64: options.base64,
            compressed: codec == Codec::Zlib,
            last_seq: chunks.last_seq(),
            extension,
        };
        let fits = |header: &Header| {
            let framing =
                if header.extension.is_some() { Framing::Checked } else { Framing::Plain };
            match Packet::Classic(id, Body::Header(header.clone())).encoded_len(framing) {
                len if len <= options.paclen.into() => Ok(()),
                _ => Err(TransferError::too_long(&opening_of(&header.name), options.paclen)),
            }
        };
        if fits(&header).is_err() {
            header.extension = None;
            fits(&header)?;
        }
        let window = options.window.map(|window| window.max(1).into());
        let packets =
            Packets { last_seq: header.last_seq, len: chunks.packet_len(), window, stuffing };
        self.classic = Some((codec, chunks));
        Ok((header, packets))
    }

    /// Works out these symbols beforehand, for a broadcast that goes from block to block.
    pub fn spool(&mut self, runs: impl Iterator<Item = Run>) -> io::Result<()> {
        let (offer, symbols) = self.fast.as_mut().ok_or(io::ErrorKind::Unsupported)?;
        symbols.spool(self.packings.get(offer.packing.codec)?, runs)
    }

    pub fn render(&mut self, id: FileId, transmit: Transmit) -> io::Result<Packet> {
        let mut symbols = |run| {
            let (offer, symbols) = self.fast.as_mut().ok_or(io::ErrorKind::Unsupported)?;
            io::Result::Ok((
                offer.nonce,
                symbols.get(self.packings.get(offer.packing.codec)?, run)?.into(),
            ))
        };
        Ok(match transmit {
            Transmit::Packet(packet)
            | Transmit::Announcement(packet, _)
            | Transmit::Farewell(packet) => packet,
            Transmit::Data { run: run @ Run { block, index, .. }, countdown, turn, check } => {
                let (_, symbols) = symbols(run)?;
                Packet::Data(fast::Data {
                    tag: id.tag(),
                    countdown,
                    turn,
                    block,
                    index,
                    symbols,
                    check,
                })
            }
            Transmit::Broadcast(run @ Run { block, index, .. }) => {
                let (nonce, symbols) = symbols(run)?;
                Packet::Fast(id, fast::Body::Broadcast { nonce, block, index, symbols })
            }
            Transmit::Chunk { seq, burst_end } => {
                let (codec, chunks) = self.classic.as_ref().ok_or(io::ErrorKind::Unsupported)?;
                let chunk = self.packings.get(*codec)?.read(chunks.range(seq))?;
                let chunk = if chunks.is_base64() {
                    BASE64_STANDARD.encode(chunk).into()
                } else {
                    chunk.into()
                };
                Packet::Classic(id, Body::Data { seq, burst_end, chunk })
            }
        })
    }
}

/// How much longer than random data a stretch of `data` can take on the air because of bit stuffing, as a factor.
fn stuffing_excess(data: &mut Blob) -> io::Result<f64> {
    let mut reader = data.reader()?;
    stuffing::excess(iter::from_fn(|| {
        let mut stretch = Vec::with_capacity(STRETCH);
        let read = reader.by_ref().take(STRETCH as u64).read_to_end(&mut stretch);
        read.map(|len| (len > 0).then_some(stretch)).transpose()
    }))
}

/// How an error names the packet that announces the file `name`.
pub(super) fn opening_of(name: &str) -> String {
    format!("the opening for a name of {} bytes", name.len())
}

/// `None` if the data needs more packets than there are numbers.
fn cut(data: &mut Blob, options: &SendOptions) -> io::Result<Option<Chunks>> {
    if data.len() > Chunks::MAX_DATA {
        return Ok(None);
    }
    let mut chunks = Chunks::new(options.paclen.into(), options.base64);
    let mut at = 0;
    while at < data.len() {
        let Some(len) = chunks.cut(&data.read(at..at + chunks.size() as u64)?) else {
            return Ok(None);
        };
        at += len as u64;
    }
    Ok(Some(chunks))
}

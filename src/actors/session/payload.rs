//! A file made ready for the air. Everything here blocks.

use super::{Outgoing, SendOptions};
use crate::{
    actors::transfer::TransferError,
    codec::{
        classic::{Body, Header},
        file_id::FileId,
        packet::Packet,
    },
    protocol::{Transmit, classic::chunks::Chunks},
    store::{blob::Blob, compression},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::io;

pub(super) struct Payload {
    id: FileId,
    pub header: Header,
    pub chunks: Chunks,
    data: Blob,
}

impl Payload {
    pub fn prepare(
        file: Outgoing,
        id: FileId,
        options: &SendOptions,
    ) -> Result<Self, TransferError> {
        let unsuitable = |reason: String| Err(TransferError::Unsuitable(reason));
        if !SendOptions::PACLEN.contains(&options.paclen) {
            return unsuitable(format!(
                "paclen is {}, and must be from 128 to 1024",
                options.paclen
            ));
        }
        let name = file.name().to_owned();
        let (mut plain, identity) = Blob::snapshot(file.open()?)?;
        // The original receiver saves nothing unless there is a data packet, so an empty file
        // always goes as an empty zlib stream.
        let empty = identity.size == 0;
        let packed =
            if options.compress || empty { Some(compression::zlib(&mut plain)?) } else { None };
        let packed = packed.filter(|packed| empty || packed.len() < plain.len());
        let compressed = packed.is_some();
        let mut data = packed.unwrap_or(plain);

        let Some(chunks) = cut(&mut data, options)? else {
            return unsuitable(
                "the file is too large for the classic protocol's 65,534 packets; split it".into(),
            );
        };
        let header = Header {
            timeout_seconds: options.patience().timeout.as_secs() as u32,
            timeout_retries: options.retries,
            name,
            size: identity.size,
            packed_size: data.len(),
            md5: identity.md5,
            base64: options.base64,
            compressed,
            last_seq: chunks.last_seq(),
            extension: None,
        };
        let len = Packet::Classic(id, Body::Header(header.clone())).emit().len();
        match len.saturating_sub(options.paclen.into()) {
            0 => Ok(Self { id, header, chunks, data }),
            excess => unsuitable(format!(
                "the name is {excess} bytes too long to fit in a frame; shorten it"
            )),
        }
    }

    pub fn render(&mut self, transmit: Transmit) -> io::Result<Packet> {
        match transmit {
            Transmit::Packet(packet) => Ok(packet),
            Transmit::Chunk { seq, burst_end } => {
                let chunk = self.data.read(self.chunks.range(seq))?;
                let chunk = if self.header.base64 {
                    BASE64_STANDARD.encode(chunk).into()
                } else {
                    chunk.into()
                };
                Ok(Packet::Classic(self.id, Body::Data { seq, burst_end, chunk }))
            }
        }
    }
}

/// `None` if the data needs more packets than there are numbers.
fn cut(data: &mut Blob, options: &SendOptions) -> io::Result<Option<Chunks>> {
    let (mut chunks, mut at) = (Chunks::new(options.paclen.into(), options.base64), 0);
    while at < data.len() {
        let Some(len) = chunks.cut(&data.read(at..at + chunks.size() as u64)?) else {
            return Ok(None);
        };
        at += len as u64;
    }
    Ok(Some(chunks))
}

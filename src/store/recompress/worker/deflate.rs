//! Files that hold deflate streams: ZIP and all that is built on it, PDF and gzip.
//!
//! Each stream is replaced by its text and by Preflate's corrections, from which the very same
//! stream can be made again. Brotli then packs the whole.

use crate::{
    codec::reader::{Reader, put_varint},
    store::compression::{QUICK_QUALITY, brotli_decoder, brotli_encoder},
};
use flate2::bufread::DeflateDecoder;
use preflate_rs::{PreflateConfig, PreflateStreamProcessor, recreate_whole_deflate_stream};
use std::io::{self, Read};

const ZIP_MEMBER: &[u8] = b"PK\x03\x04";
const GZIP: &[u8] = &[0x1f, 0x8b, 8];
const PDF: &[u8] = b"%PDF-";
/// The most text that the streams of one file are expanded to. Those beyond it stay as they are.
pub(super) const MAX_TEXT: usize = 16 * 1024 * 1024;
/// A shorter stream gains less than its corrections take.
const LEAST_STREAM: usize = 64;
/// Brotli's best quality is slow, so it is used only up to this length of expanded file.
const BEST_QUALITY_LIMIT: usize = 1024 * 1024;
/// A second, slower pass is made only if the quick pass has saved a byte for every so many bytes of expanded file.
const BYTES_PER_BYTE_SAVED: usize = 50;
/// Up to this length the best quality takes only a moment and may gain where a quick pass would not, so it is always
/// used.
const ALWAYS_BEST: usize = 16 * 1024;
/// A stream that expands less than this holds a picture or an archive, which gains nothing.
const LEAST_EXPANSION: f64 = 1.03;
/// A file whose streams expand further than this takes longer to work on than it would to send.
const MOST_EXPANSION: usize = 32;

pub(super) fn may_hold_streams(start: &[u8]) -> bool {
    [ZIP_MEMBER, GZIP, PDF].iter().any(|magic| start.starts_with(magic))
}

/// Where deflate streams may start, in order. A wrong guess costs only a moment.
fn candidates(file: &[u8]) -> Vec<usize> {
    let after = |marker: &[u8], start: fn(&[u8]) -> Option<usize>| {
        let starts =
            memchr::memmem::find_iter(file, marker).filter_map(|at| Some(at + start(&file[at..])?));
        starts.collect()
    };
    if file.starts_with(GZIP) {
        gzip_start(file).into_iter().collect()
    } else if file.starts_with(PDF) {
        after(b"stream", pdf_start)
    } else {
        after(ZIP_MEMBER, zip_start)
    }
}

/// A member's data follows a header of 30 bytes, its name and its extra fields.
fn zip_start(member: &[u8]) -> Option<usize> {
    const DEFLATED: usize = 8;
    let field =
        |at: usize| Some(usize::from(u16::from_le_bytes(*member.get(at..)?.first_chunk()?)));
    if field(8)? != DEFLATED {
        return None;
    }
    Some(30 + field(26)? + field(28)?)
}

/// The data follows a header of ten bytes, and the file's name if a flag says so.
fn gzip_start(file: &[u8]) -> Option<usize> {
    const HAS_NAME: u8 = 8;
    Some(
        10 + if file.get(3)? & HAS_NAME == 0 { 0 } else { memchr::memchr(0, file.get(10..)?)? + 1 },
    )
}

/// The data follows the word `stream`, a line's end, and the two bytes of a zlib header.
fn pdf_start(stream: &[u8]) -> Option<usize> {
    let data = stream.strip_prefix(b"stream\r\n").or(stream.strip_prefix(b"stream\n"))?;
    let header = u16::from_be_bytes(*data.first_chunk()?);
    let is_zlib = header & 0x0f00 == 0x0800 && header % 31 == 0;
    if is_zlib { Some(stream.len() - data.len() + 2) } else { None }
}

/// The bytes of the file before a stream, and what gives the stream back.
#[derive(Debug, PartialEq, Eq)]
struct Stream<'a> {
    before: &'a [u8],
    text: &'a [u8],
    corrections: &'a [u8],
}

/// A file with its streams expanded.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Layout<'a> {
    streams: Vec<Stream<'a>>,
    rest: &'a [u8],
}

impl<'a> Layout<'a> {
    /// The count and three lengths for each stream come first. Then come all the corrections, all the
    /// texts, and the file's other bytes, since similar data compresses best together.
    pub fn emit(&self) -> Vec<u8> {
        let fields: [fn(&Stream<'a>) -> &'a [u8]; 3] =
            [|stream| stream.corrections, |stream| stream.text, |stream| stream.before];
        let pieces = fields.into_iter().flat_map(|field| self.streams.iter().map(field));
        let mut wire = Vec::new();
        put_varint(&mut wire, self.streams.len() as u64);
        pieces.clone().for_each(|piece| put_varint(&mut wire, piece.len() as u64));
        pieces.chain([self.rest]).for_each(|piece| wire.extend(piece));
        wire
    }

    pub fn parse(wire: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(wire);
        let count = usize::try_from(reader.varint()?).ok().filter(|&count| count <= wire.len())?;
        let lens: Vec<usize> =
            (0..3 * count).map(|_| reader.varint()?.try_into().ok()).collect::<Option<_>>()?;
        let pieces: Vec<&[u8]> =
            lens.into_iter().map(|len| reader.take(len)).collect::<Option<_>>()?;
        let stream = |at| Stream {
            corrections: pieces[at],
            text: pieces[count + at],
            before: pieces[2 * count + at],
        };
        Some(Self { streams: (0..count).map(stream).collect(), rest: reader.0 })
    }
}

/// Preflate is slow, so a plain inflate first checks that the stream fits in `room` and expands enough.
fn is_worth_expanding(stream: &[u8], room: usize) -> bool {
    let mut text = DeflateDecoder::new(stream).take(room as u64);
    let len = io::copy(&mut text, &mut io::sink()).unwrap_or(0);
    text.limit() > 0 && len as f64 >= text.get_ref().total_in() as f64 * LEAST_EXPANSION
}

/// The [`Layout`] of a file, unless it has no stream that is worth expanding.
pub(super) fn expand(file: &[u8]) -> Option<Vec<u8>> {
    let mut expanded = Vec::new();
    let mut end = 0;
    let mut room = MAX_TEXT.min(file.len() * MOST_EXPANSION);
    for start in candidates(file) {
        let Some(data) = file.get(start..) else { continue };
        if start < end || !is_worth_expanding(data, room) {
            continue;
        }
        let mut stream = PreflateStreamProcessor::new(&PreflateConfig {
            plain_text_limit: room,
            ..PreflateConfig::default()
        });
        if let Ok(found) = stream.decompress(data)
            && stream.is_done()
            && found.compressed_size >= LEAST_STREAM
        {
            let text = stream.plain_text().text().to_vec();
            room = room.saturating_sub(text.len());
            expanded.push((&file[end..start], text, found.corrections));
            end = start + found.compressed_size;
        }
    }
    if expanded.is_empty() {
        return None;
    }
    let streams = expanded
        .iter()
        .map(|(before, text, corrections)| Stream { before, text, corrections })
        .collect();
    Some(Layout { streams, rest: file.get(end..)? }.emit())
}

pub(super) fn encode(file: &[u8]) -> Option<Vec<u8>> {
    let plain = expand(file)?;
    let pack = |quality| {
        let mut packed = Vec::new();
        brotli_encoder(&plain[..], plain.len() as u64, quality)
            .read_to_end(&mut packed)
            .ok()
            .map(|_| packed)
    };
    if plain.len() <= ALWAYS_BEST {
        return pack(11);
    }
    let quick = pack(QUICK_QUALITY)?;
    let saved = file.len().checked_sub(quick.len())?;
    if saved * BYTES_PER_BYTE_SAVED < plain.len() {
        return Some(quick);
    }
    pack(if plain.len() <= BEST_QUALITY_LIMIT { 11 } else { 9 })
}

pub(super) fn decode(packed: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    brotli_decoder(packed).read_to_end(&mut plain).ok()?;
    restore(&plain)
}

pub(super) fn restore(expanded: &[u8]) -> Option<Vec<u8>> {
    let mut file = Vec::new();
    let Layout { streams, rest } = Layout::parse(expanded)?;
    for Stream { before, text, corrections } in streams {
        file.extend(before);
        file.extend(recreate_whole_deflate_stream(text, corrections).ok()?);
    }
    file.extend(rest);
    Some(file)
}

//! Gathering files into one part, so that they are compressed together.

use crate::{
    codec::files::parts::contents::{Headers, Member},
    store::blob::Blob,
};
use flate2::{Compression, write::DeflateEncoder};
use std::io::{self, Write};

/// Up to this length a part gets Brotli's best quality.
const MAX_PLAIN: u64 = 240 * 1024;

/// No file of a part can be saved before all of the part has arrived. So a part is closed at a
/// length that takes about a minute, or else one long burst, and an interrupted batch loses little.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PartLen(u64);

impl PartLen {
    pub const SLOW_CHANNEL: Self = Self(8 * 1024);
    pub const FAST_CHANNEL: Self = Self(28 * 1024);
}

/// The bodies of a part, each after its header.
pub(crate) struct Bundle {
    pub plain: Blob,
    /// The places of the members in the manifest.
    pub entries: Vec<usize>,
    headers: Headers,
    limit: u64,
    /// A quick compressor whose output is only counted. It estimates the part's packed length.
    gauge: DeflateEncoder<io::Sink>,
    /// The bytes given to the gauge since its last flush, which its count may not include yet.
    ungauged: u64,
}

impl Bundle {
    pub fn new(PartLen(limit): PartLen) -> Self {
        let gauge = DeflateEncoder::new(io::sink(), Compression::default());
        Self {
            plain: Blob::new(),
            entries: Vec::new(),
            headers: Headers::default(),
            limit,
            gauge,
            ungauged: 0,
        }
    }

    /// Whether a body that packs to this length had better start a part of its own.
    pub fn is_too_small_for(&self, packed: u64) -> bool {
        !self.entries.is_empty() && packed > self.limit
    }

    /// `listed` is the size that the receiver has been told.
    pub fn add(&mut self, member: &Member, listed: u64, body: &mut Blob) -> io::Result<()> {
        self.entries.push(member.entry);
        self.plain.write_all(&self.headers.emit(member, listed))?;
        io::copy(&mut body.reader()?, &mut self.plain)?;
        if self.plain.len() < MAX_PLAIN {
            self.ungauged += io::copy(&mut body.reader()?, &mut self.gauge)?;
        }
        // Each flush makes the estimate longer, so there is one only when the limit may have been reached.
        if self.gauge.total_out() + self.ungauged >= self.limit {
            self.gauge.flush()?;
            self.ungauged = 0;
        }
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.plain.len() >= MAX_PLAIN || self.gauge.total_out() >= self.limit
    }
}

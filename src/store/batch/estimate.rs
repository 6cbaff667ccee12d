//! What a batch would take on the air if the other station had none of it.

use super::{
    Batch, BatchFile,
    bundle::{Bundle, PartLen},
};
use crate::{
    codec::files::parts::{
        contents::{Form, Member},
        manifest::{self, Entry, Manifest},
    },
    store::{
        blob::{Blob, Identity},
        compression, recompress,
    },
};
use std::io::{self, Read, Write};

/// A quick estimate packs only the starts of some files, spread evenly over the batch. These limit how many files
/// and how many bytes it reads.
const SAMPLED_FILES: usize = 64;
const SAMPLED_BYTES: u64 = 256 * 1024;

/// Estimates the packed length from samples alone. The estimate tends to be too long.
pub(crate) fn quick(batch: &Batch) -> io::Result<u64> {
    let files: Vec<_> = batch.files.iter().filter(|file| file.size > 0).collect();
    let sampled: Vec<_> =
        files.iter().step_by(files.len().div_ceil(SAMPLED_FILES).max(1)).collect();
    let share =
        SAMPLED_BYTES as f64 / sampled.iter().map(|file| file.size).sum::<u64>().max(1) as f64;
    let mut sample = Blob::new();
    for file in sampled {
        // A file that cannot be read is reported when it is sent, so it is only skipped here.
        let Ok((source, _)) = file.open() else { continue };
        let mut start = Vec::new();
        if source
            .take((file.size as f64 * share).min(SAMPLED_BYTES as f64) as u64)
            .read_to_end(&mut start)
            .is_ok()
        {
            sample.write_all(&start)?;
        }
    }
    Ok((batch.size() as f64 * compression::likely_len(&mut sample)? as f64
        / sample.len().max(1) as f64) as u64)
}

/// How one file would be packed by itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packed {
    pub size: u64,
    pub len: u64,
}

/// Packs a batch as a transfer would.
pub(crate) struct Trial {
    compress: bool,
    /// Whether the files are packed together, and their own compression is undone.
    in_parts: bool,
    bundle: Bundle,
    listed: Vec<Entry>,
    /// The packed length of the manifests and bundles that have been closed.
    together: u64,
    /// The packed length of the files if each is packed by itself.
    apart: u64,
    files: usize,
}

impl Trial {
    pub fn new(compress: bool, in_parts: bool) -> Self {
        let bundle = Bundle::new(PartLen::SLOW_CHANNEL);
        Self { compress, in_parts, bundle, listed: Vec::new(), together: 0, apart: 0, files: 0 }
    }

    pub fn add(&mut self, file: &BatchFile) -> io::Result<Packed> {
        let (source, modified) = file.open()?;
        self.add_read(&file.name, source, modified)
    }

    pub fn add_read(
        &mut self,
        name: &str,
        source: impl Read,
        modified: Option<u64>,
    ) -> io::Result<Packed> {
        let (mut body, Identity { size, md5, .. }) = Blob::snapshot(source)?;
        let mut len = self.packed_len(&mut body)?;
        if self.compress
            && self.in_parts
            && let Some((_, packed)) = recompress::pack(&mut body, recompress::features())?
            && packed.len() < len
        {
            len = packed.len();
            body = packed;
        }
        if self.listed.len() == manifest::MAX_ENTRIES {
            self.close_manifest()?;
        } else if self.bundle.is_full() || self.bundle.is_too_small_for(len) {
            self.close_bundle()?;
        }
        let member = Member {
            entry: self.listed.len(),
            form: Form::Whole,
            modified: modified.unwrap_or(0),
            body_len: body.len(),
            result: None,
        };
        self.listed.push(Entry {
            path: name.to_owned(),
            size,
            fingerprint: manifest::fingerprint(0, md5),
        });
        self.bundle.add(&member, size, &mut body)?;
        self.apart += len;
        self.files += 1;
        Ok(Packed { size, len })
    }

    /// The packed length of all the files.
    pub fn finish(mut self) -> io::Result<u64> {
        if self.files <= 1 || !self.in_parts {
            return Ok(self.apart);
        }
        self.close_manifest().map(|()| self.together)
    }

    fn packed_len(&self, plain: &mut Blob) -> io::Result<u64> {
        let packed = if self.compress { compression::brotli_if_shorter(plain)? } else { None };
        Ok(packed.map_or(plain.len(), |packed| packed.len()))
    }

    fn close_bundle(&mut self) -> io::Result<()> {
        let mut bundle = std::mem::replace(&mut self.bundle, Bundle::new(PartLen::SLOW_CHANNEL));
        self.together += self.packed_len(&mut bundle.plain)?;
        Ok(())
    }

    fn close_manifest(&mut self) -> io::Result<()> {
        let manifest = Manifest { entries: std::mem::take(&mut self.listed), last: false };
        self.together += self.packed_len(&mut Blob::of(&manifest.emit())?)?;
        self.close_bundle()
    }
}

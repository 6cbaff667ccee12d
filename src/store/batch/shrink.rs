//! Putting smaller photos in place of those in a batch.

use super::{Batch, BatchFile, Source};
use crate::{codec::text::size, store::photo};
use std::{
    collections::HashSet,
    io::{self, BufRead, BufReader, Write},
    sync::Arc,
};
use tempfile::NamedTempFile;
use tracing::info;

impl Batch {
    /// Puts the best JPEG of at most `limit` bytes in place of each larger JPEG or PNG. This blocks.
    pub(crate) fn shrink_photos(&mut self, limit: u64) {
        let mut names = self.files.iter().map(|file| file.name.to_lowercase()).collect();
        for file in self.files.iter_mut().filter(|file| file.size > limit && file.is_photo()) {
            if let Err(error) = file.shrink(limit, &mut names) {
                file.source =
                    Source::Unreadable(error.kind(), format!("cannot shrink it: {error}"));
            }
        }
    }
}

impl BatchFile {
    pub fn is_photo(&self) -> bool {
        let starts_so = |(file, _)| BufReader::new(file).fill_buf().is_ok_and(photo::is_photo);
        !self.is_stream() && self.open().is_ok_and(starts_so)
    }

    /// `names` holds the names of all the files in the batch, in lower case.
    fn shrink(&mut self, limit: u64, names: &mut HashSet<String>) -> io::Result<()> {
        let (original, modified) = self.open()?;
        let jpeg = photo::shrink(BufReader::new(original), limit)?;
        let mut kept = NamedTempFile::new()?;
        kept.write_all(&jpeg)?;
        let name = jpeg_name(&self.name, names);
        info!(
            "shrank {} from {} to {}, to be sent as {name}",
            self.name,
            size(self.size),
            size(jpeg.len() as u64)
        );
        *self = Self {
            name,
            size: jpeg.len() as u64,
            source: Source::Shrunk { jpeg: Arc::new(kept.into_temp_path()), modified },
        };
        Ok(())
    }
}

/// `name` if it is a JPEG's already. Otherwise a name with `.jpg` that is not yet in `names`, to which it is added.
fn jpeg_name(name: &str, names: &mut HashSet<String>) -> String {
    let stem = match name.rsplit_once('.') {
        Some((_, extension)) if ["jpg", "jpeg"].contains(&extension.to_lowercase().as_str()) => {
            return name.to_owned();
        }
        Some((stem, extension)) if !extension.contains('/') => stem,
        _ => name,
    };
    let numbered = (1..).map(|number| format!("{stem}_{number}.jpg"));
    let mut candidates = std::iter::once(format!("{stem}.jpg")).chain(numbered);
    candidates.find(|name| names.insert(name.to_lowercase())).unwrap_or_default()
}

//! Putting smaller photos in place of those in a batch.

use super::{Batch, BatchFile, Source, temporary_copy};
use crate::{
    codec::text::size,
    store::photo::{self, Format, Shrink},
};
use std::{collections::HashSet, io, sync::Arc};
use tracing::{info, warn};

impl Batch {
    /// Puts the best JPEG within the limit in place of each larger picture. One that cannot be shrunk is not sent at
    /// all, since it would take far longer than the operator has allowed. Returns the names of those, each with why.
    /// This blocks.
    pub(crate) fn shrink_photos(&mut self, shrink: Shrink) -> Vec<(String, io::Error)> {
        let mut refused = Vec::new();
        let mut names = self.files.iter().map(|file| file.name.to_lowercase()).collect();
        for file in self.files.iter_mut().filter(|file| file.size > shrink.limit) {
            let Some(format) = file.picture_format() else { continue };
            if let Err(error) = file.shrink(format, shrink, &mut names) {
                file.size = 0;
                file.source =
                    Source::Unreadable(error.kind(), format!("cannot shrink it: {error}"));
                refused.push((file.name.clone(), error));
            }
        }
        refused
    }
}

impl BatchFile {
    pub fn picture_format(&self) -> Option<Format> {
        if self.is_stream() {
            return None;
        }
        Format::read(self.open().ok()?.0).ok()?
    }

    /// Whether it is a shrunk photo that says where it was taken.
    pub fn has_kept_location(&self) -> bool {
        self.is_shrunk() && self.open().is_ok_and(|(jpeg, _)| photo::has_location(jpeg))
    }

    /// `names` holds the names of all the files in the batch, in lower case.
    fn shrink(
        &mut self,
        format: Format,
        shrink: Shrink,
        names: &mut HashSet<String>,
    ) -> io::Result<()> {
        if let Some(unreadable) = format.unreadable() {
            return Err(io::Error::other(unreadable));
        }
        let (original, modified) = self.open()?;
        let mut jpeg = photo::shrink(original, shrink)?;
        let source = Source::Shrunk { jpeg: Arc::new(temporary_copy(jpeg.reader()?)?), modified };
        // A file beside the original may be sent at another time, and must not be replaced by this one.
        let is_beside = |name: &str| match &self.source {
            Source::Path { path, .. } => {
                path.with_file_name(name.rsplit('/').next().unwrap_or(name)).exists()
            }
            _ => false,
        };
        let name =
            jpeg_name(&self.name, |name| !is_beside(name) && names.insert(name.to_lowercase()));
        info!(
            "shrank {} from {} to {}, to be sent as {name}",
            self.name,
            size(self.size),
            size(jpeg.len())
        );
        *self = Self { name, size: jpeg.len(), source };
        if shrink.keep_location && !self.has_kept_location() {
            warn!("{} does not say where it was taken, so it goes without a location", self.name);
        }
        Ok(())
    }
}

/// `name` if it is a JPEG's already. Otherwise the first name with `.jpg` that `is_free`.
fn jpeg_name(name: &str, mut is_free: impl FnMut(&str) -> bool) -> String {
    let stem = match name.rsplit_once('.') {
        Some((_, extension)) if ["jpg", "jpeg"].contains(&extension.to_lowercase().as_str()) => {
            return name.to_owned();
        }
        Some((stem, extension)) if !extension.contains('/') => stem,
        _ => name,
    };
    let numbered = (1..).map(|number| format!("{stem}_{number}.jpg"));
    let mut candidates = std::iter::once(format!("{stem}.jpg")).chain(numbered);
    candidates.find(|name| is_free(name)).unwrap_or_default()
}

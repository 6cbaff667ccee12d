//! Showing a file that has just been saved as a message, if it is a note.

use super::ReceiveJob;
use crate::{
    actors::blocking,
    codec::{
        files::{note, priority::Priority},
        text::Printable,
    },
    store::disk,
};
use std::{io::Read, path::Path};
use tracing::{info, warn};

impl ReceiveJob {
    /// Logs the text of the file that has come as `name` and is at `path`, and returns it, unless the file is no note.
    pub(super) async fn read_note(&self, name: &str, path: &Path) -> Option<String> {
        let from = self.session.reporter.originator();
        if !note::is_name(name, from) {
            return None;
        }
        let path = path.to_owned();
        let read = move || {
            let mut bytes = Vec::new();
            let file = disk::open_regular(&path).ok()?;
            file.take(note::MAX_LEN as u64 + 1).read_to_end(&mut bytes).ok()?;
            note::text(&bytes).ok().map(str::to_owned)
        };
        let text = blocking(read).await?;
        let line = Printable(note::in_one_line(&text));
        match self.announcement.priority() {
            Priority::Urgent => warn!("URGENT note from {from}: {line}"),
            _ => info!("note from {from}: {line}"),
        }
        Some(text)
    }
}

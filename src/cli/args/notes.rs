//! What there is to say about the command line, kept until the log has started.

use crate::actors::lock;
use std::{
    path::{Path, PathBuf},
    sync::Mutex,
};
use tracing::{info, warn};

/// The parsers of flags run before the log starts, some more than once, and have no state to put this in.
static NOTES: Mutex<Vec<Note>> = Mutex::new(Vec::new());

#[derive(PartialEq, Eq)]
enum Note {
    /// What a file held, and where it is.
    Loaded(&'static str, PathBuf),
    Remark(String),
}

fn add(note: Note) {
    let mut notes = lock(&NOTES);
    if !notes.contains(&note) {
        notes.push(note);
    }
}

pub(super) fn loaded(contents: &'static str, path: &Path) {
    add(Note::Loaded(contents, path.to_owned()));
}

pub(super) fn remark(text: String) {
    add(Note::Remark(text));
}

pub(crate) fn log() {
    for note in lock(&NOTES).iter() {
        match note {
            Note::Loaded(contents, path) => info!("read {contents} in {}", path.display()),
            Note::Remark(text) => info!("{text}"),
        }
    }
}

/// Warns of each loaded file in `directory`, where `flag` lets other stations replace files.
pub(crate) fn warn_if_replaceable(directory: &Path, flag: &str) {
    let Ok(directory) = directory.canonicalize() else { return };
    for note in lock(&NOTES).iter() {
        if let Note::Loaded(contents, path) = note
            && path.canonicalize().is_ok_and(|path| path.starts_with(&directory))
        {
            warn!(
                "{flag} lets another station replace {contents} in {}; keep that file elsewhere",
                path.display()
            );
        }
    }
}

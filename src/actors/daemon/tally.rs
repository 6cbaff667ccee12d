//! What has become of the files of one job, as its record will tell it.

use super::history::{FileRecord, MAX_FILES_OF_ONE, Totals};
use crate::actors::files::transfer::{FileOutcome, Receipt, TransferError, UNTOLD_NAME};
use std::path::{self, Path, PathBuf};

/// Names and reasons can come from the air at any length, so they are cut to this, which is more than anyone reads.
const MAX_TEXT_LEN: usize = 300;

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub files: Vec<FileRecord>,
    /// How many more there are than `files` names.
    pub more_files: usize,
    pub totals: Totals,
    /// The name of the first file that has failed, and why it has.
    first_failure: Option<(String, String)>,
}

impl Tally {
    /// Counts `file`, of which the receiver had `reused` bytes before.
    pub fn add(&mut self, file: FileRecord, reused: u64) {
        self.totals.size += file.size;
        self.totals.reused += reused;
        self.totals.held_files += usize::from(file.was_held);
        if let Some(error) = &file.error {
            self.totals.failed_files += 1;
            self.first_failure.get_or_insert_with(|| (file.name.clone(), error.clone()));
        }
        if self.files.len() < MAX_FILES_OF_ONE {
            return self.files.push(file);
        }
        self.more_files += 1;
        // A record that cannot name every file names those that have failed, and then those that were new.
        let interest = |file: &FileRecord| (file.error.is_some(), !file.was_held);
        if let Some(dullest) = self.files.iter_mut().rev().min_by_key(|named| interest(named))
            && interest(dullest) < interest(&file)
        {
            *dullest = file;
        }
    }

    /// Which file has failed, and why. `None` if none has.
    pub fn failure(&self) -> Option<String> {
        let (name, cause) = self.first_failure.as_ref()?;
        Some(match self.totals.failed_files {
            1 => format!("the file {name}: {cause}"),
            count => format!("{count} files have failed, and first {name}: {cause}"),
        })
    }

    /// `error` in words, with the name of the file that has caused it, if one has.
    pub fn explain(&self, error: &TransferError) -> String {
        let text = cut(&error.to_string());
        let is_about_files = self.first_failure.as_ref().is_some_and(|(_, cause)| {
            *cause == text
                || (matches!(error, TransferError::Unsuitable(_)) && !cause.contains(&text))
        });
        self.failure().filter(|_| is_about_files).unwrap_or(text)
    }
}

impl FileRecord {
    pub(super) fn of(FileOutcome { name, result }: &FileOutcome) -> Self {
        let name = cut(name);
        match result {
            Ok(Receipt { size, saved_as, renamed_to, was_held, kept_as, .. }) => {
                let absolute = |path: &Option<PathBuf>| {
                    Some(path::absolute(path.as_ref()?).ok()?.to_str()?.to_owned())
                };
                let there = renamed_to.as_deref().filter(|&name| name != UNTOLD_NAME).map(cut);
                let is_renamed = renamed_to.is_some()
                    || saved_as
                        .as_ref()
                        .is_some_and(|path| path.file_name() != Path::new(&name).file_name());
                Self {
                    name,
                    size: *size,
                    was_held: *was_held,
                    saved_as: absolute(saved_as).or(there),
                    older_version: absolute(kept_as),
                    is_renamed,
                    ..Self::default()
                }
            }
            Err(error) => Self { name, error: Some(cut(&error.to_string())), ..Self::default() },
        }
    }
}

pub(super) fn cut(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_LEN)].to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_batch_is_counted_whole_and_names_what_was_new_or_has_failed() {
        let mut tally = Tally::default();
        let file = |name: &str| FileRecord { name: name.into(), size: 10, ..FileRecord::default() };
        for _ in 0..600 {
            tally.add(FileRecord { was_held: true, ..file("old") }, 10);
        }
        tally.add(file("new"), 0);
        tally.add(FileRecord { size: 0, error: Some("no".into()), ..file("bad") }, 0);
        let Totals { size, reused, held_files, .. } = tally.totals;
        assert_eq!((size, reused, held_files, tally.more_files), (6010, 6000, 600, 102));
        assert!(
            ["new", "bad"].iter().all(|name| tally.files.iter().any(|file| file.name == *name))
        );
        let summary = TransferError::Unsuitable("1 of 602 files were not delivered".into());
        assert_eq!(
            [tally.explain(&summary), tally.explain(&TransferError::Cancelled)],
            ["the file bad: no", "cancelled"]
        );
    }
}

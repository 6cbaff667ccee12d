//! Where the files of a batch may go. Every path here has come from the air.

use super::MAX_DEPTH;
use crate::{
    codec::{ax25::callsign::Callsign, files::command::Denial},
    store::{destination::Destination, folder::Folder, path::RemotePath, provenance, walk},
};
use std::{collections::HashMap, hash::BuildHasher, io};
use wildmatch::WildMatch;

/// The most bytes that one batch may save, unless the limit for one file is higher. A file of zeros packs into a few
/// bytes, so air time alone would not keep a sender from filling the disk.
const MAX_TOTAL: u64 = 1024 * 1024 * 1024;

/// Empty files and directories also take disk space, but count as no bytes. So a quota also limits the entries: to
/// one for each `QUOTA_PER_ENTRY` bytes of it, or to `LEAST_ENTRIES` if that is more.
const QUOTA_PER_ENTRY: u64 = 1024;
const LEAST_ENTRIES: u64 = 256;

/// Which directories a batch may write in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Directories {
    /// Only those that were made for the sending station. If something else has the name, a numbered name is used.
    Own,
    /// Any, and those that are missing are made.
    Any,
    /// Only those that exist.
    Existing,
}

/// Which paths a batch may name.
#[derive(Clone, Debug)]
pub(crate) enum Scope {
    /// Any. A name is made safe as that of a single file is.
    Receiver,
    /// Those that a PUT could, within this directory.
    Upload(Option<RemotePath>),
    /// Those in the directory that the operator has asked for.
    Directory(String),
    /// The names that match the pattern that the operator has asked for.
    Names(String),
}

/// What a station allows a batch.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub folder: Folder,
    pub replace: bool,
    pub directories: Directories,
    pub scope: Scope,
    pub max_file_size: u64,
    /// The bytes that the folder may hold.
    pub quota: Option<u64>,
}

impl Rules {
    /// Whether a single file would be the wrong answer to the command that came before.
    pub fn is_required(&self) -> bool {
        !matches!(self.scope, Scope::Receiver)
    }

    /// A batch has no path of its own, but its partial files are named and placed by a destination. This is that one.
    pub fn destination(&self) -> Destination {
        let path = RemotePath::file_name("batch");
        Destination::File { folder: self.folder.clone(), path, replace: self.replace }
    }
}

/// Whether `name` matches a pattern with `*` and `?`, in any case.
pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    WildMatch::new_case_insensitive(pattern).matches(name)
}

/// The directory in `folder` that was made for `peer` under `name`, or under a numbered name if something else
/// has `name`. It is made if there is none.
pub(crate) fn own_folder(
    folder: &Folder,
    peer: Callsign,
    name: &RemotePath,
) -> io::Result<RemotePath> {
    let root = folder.dir()?;
    for candidate in (0..u32::MAX).map(|number| name.numbered(number)) {
        let name = candidate.as_str();
        match root.create_dir(name) {
            Ok(()) => {
                return provenance::mark_folder(&root.open_dir(name)?, peer).map(|()| candidate);
            }
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            Err(_) if !root.symlink_metadata(name)?.is_dir() => {}
            Err(_) if root.open_dir(name).is_ok_and(|it| provenance::is_folder_of(&it, peer)) => {
                return Ok(candidate);
            }
            Err(_) => {}
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

/// The bytes that a batch may still save.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    total: u64,
    quota: Option<u64>,
}

/// Where an entry goes.
pub(super) struct Place {
    pub destination: Destination,
    /// No earlier entry of the batch has the same path.
    pub is_first: bool,
}

/// Applies the rules to one batch. An error is the reason to give its sender.
pub(super) struct Placement {
    rules: Rules,
    peer: Callsign,
    pub room: Room,
    /// How many more entries a server's folder can take, and still be listed. Other folders have no such limit.
    vacancies: Option<usize>,
    /// The hashes of the paths that have been given out, and of the first entry that has got each.
    taken: HashMap<u64, u64>,
    /// What each folder of the batch is called here.
    own_folders: HashMap<String, RemotePath>,
}

impl Placement {
    /// Measures what the folder holds, which may have grown since the command. This blocks.
    pub fn new(rules: Rules, peer: Callsign) -> Self {
        let used = || rules.folder.usage(None).unwrap_or(u64::MAX);
        let room = Room {
            total: MAX_TOTAL.max(rules.max_file_size),
            quota: rules.quota.map(|quota| quota.saturating_sub(used())),
        };
        let vacancies = if matches!(rules.scope, Scope::Upload(_)) {
            let allowed =
                rules.quota.map_or(u64::MAX, |quota| (quota / QUOTA_PER_ENTRY).max(LEAST_ENTRIES));
            let most = allowed.min(walk::MAX_ENTRIES as u64) as usize;
            Some(rules.folder.list(None).map_or(0, |entries| most.saturating_sub(entries.len())))
        } else {
            None
        };
        Self { rules, peer, room, vacancies, taken: HashMap::new(), own_folders: HashMap::new() }
    }

    /// Chooses the path for the entry `text`, and makes the directories above it. If the entry is an empty directory,
    /// that is made too.
    pub fn place(&mut self, text: &str, size: u64) -> Result<Place, String> {
        self.check_size(size)?;
        let mut path = self.safe_path(text)?;
        let depth = path.parts().count() - usize::from(!text.ends_with('/'));
        if depth > 0 && self.rules.directories == Directories::Own {
            path = self.within_own_folder(&path)?;
        }
        self.take_vacancies(&path)?;
        if depth > 0 {
            self.provide(&path.parts().take(depth).collect::<Vec<_>>().join("/"))?;
        }
        if !text.ends_with('/') && self.rules.replace {
            self.rules.folder.check_upload(&path).map_err(|_| "a directory has that name")?;
        }
        // Most other systems take two names that differ only in case for one.
        let name =
            if cfg!(target_os = "linux") { path.to_string() } else { path.as_str().to_lowercase() };
        let [name, listed] = [&name, text].map(|path| self.taken.hasher().hash_one(path));
        let is_first = !self.taken.contains_key(&name);
        let is_namesake = *self.taken.entry(name).or_insert(listed) == listed;
        // Files that are sent under the very same name, outside any folder, replace each other as they would if they
        // came one by one. Any others that get the same path here were distinct at the sender, so they are numbered.
        let replace = self.rules.replace && (is_first || (is_namesake && depth == 0));
        let folder = self.rules.folder.clone();
        Ok(Place { destination: Destination::File { folder, path, replace }, is_first })
    }

    /// Counts each part of `path` that is not there yet.
    fn take_vacancies(&mut self, path: &RemotePath) -> Result<(), String> {
        let (Some(vacancies), Ok(root)) = (&mut self.vacancies, self.rules.folder.dir()) else {
            return Ok(());
        };
        let ancestors = std::path::Path::new(path.as_str()).ancestors().take(path.parts().count());
        let new = ancestors.take_while(|path| !root.exists(path)).count();
        *vacancies = vacancies.checked_sub(new).ok_or("the server holds too many files")?;
        Ok(())
    }

    fn check_size(&self, size: u64) -> Result<(), String> {
        let limit = self.rules.max_file_size;
        if size > limit {
            return Err(format!("the file is over the limit of {limit} bytes"));
        }
        Ok(())
    }

    /// What is left of `room` once a file of `size` is saved at `destination`.
    pub fn room_after(
        &self,
        room: Room,
        destination: &Destination,
        size: u64,
    ) -> Result<Room, String> {
        self.check_size(size)?;
        let freed = match destination {
            Destination::File { folder, path, replace: true } => {
                folder.copies(path, true).first().map_or(0, |copy| copy.size)
            }
            _ => 0,
        };
        let quota = room.quota.map(|quota| {
            (quota + freed).checked_sub(size).ok_or_else(|| Denial::Quota.to_string())
        });
        Ok(Room {
            total: room.total.checked_sub(size).ok_or("the batch is too large")?,
            quota: quota.transpose()?,
        })
    }

    fn safe_path(&self, text: &str) -> Result<RemotePath, String> {
        let parts: Vec<_> = text.strip_suffix('/').unwrap_or(text).split('/').collect();
        if parts.len() > MAX_DEPTH {
            return Err(format!("a path may have {MAX_DEPTH} parts"));
        }
        let asked_for = match &self.rules.scope {
            Scope::Upload(base) => {
                let path =
                    base.as_ref().map_or_else(|| text.to_owned(), |base| format!("{base}/{text}"));
                return RemotePath::parse_new(&path)
                    .and_then(RemotePath::unless_listing)
                    .map_err(|denial| denial.to_string());
            }
            Scope::Receiver => true,
            Scope::Directory(name) => {
                text.strip_prefix(name.as_str()).is_some_and(|rest| rest.starts_with('/'))
            }
            Scope::Names(pattern) => !text.contains('/') && matches(pattern, text),
        };
        if !asked_for {
            return Err("it was not asked for".to_owned());
        }
        if text.contains('/')
            && parts
                .iter()
                .any(|part| part.is_empty() || part.starts_with('.') || part.contains('\\'))
        {
            return Err("a folder may hold no hidden name".to_owned());
        }
        let safe: Vec<_> =
            parts.into_iter().map(|part| RemotePath::file_name(part).to_string()).collect();
        RemotePath::parse(&safe.join("/")).map_err(|denial| denial.to_string())
    }

    /// Replaces the first part of `path` with the folder that was made under that name for the sending station.
    fn within_own_folder(&mut self, path: &RemotePath) -> Result<RemotePath, String> {
        let (top, rest) = path.as_str().split_once('/').unwrap_or((path.as_str(), ""));
        if !self.own_folders.contains_key(top) {
            let own = own_folder(&self.rules.folder, self.peer, &RemotePath::file_name(top))
                .map_err(|error| format!("disk error: {}", error.kind()))?;
            self.own_folders.insert(top.to_owned(), own);
        }
        RemotePath::parse(&format!("{}/{rest}", self.own_folders[top]))
            .map_err(|denial| denial.to_string())
    }

    /// Makes sure that a directory exists.
    fn provide(&self, directory: &str) -> Result<(), String> {
        let path = RemotePath::parse(directory).map_err(|denial| denial.to_string())?;
        if self.rules.directories == Directories::Existing {
            if !self.rules.folder.has_directory(&path) {
                return Err(Denial::NoDirectory.to_string());
            }
            return Ok(());
        }
        self.rules.folder.make_directory(&path).map_err(|denial| denial.to_string())?;
        Ok(())
    }
}

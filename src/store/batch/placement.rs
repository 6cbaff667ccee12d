//! Where the files of a batch may go. Every path here has come from the air.

use super::MAX_DEPTH;
use crate::{
    codec::{ax25::callsign::Callsign, files::command::Denial},
    store::{
        destination::Destination,
        folder::Folder,
        naming::{Policy, Spellings, Target, directories::Wanted},
        path::RemotePath,
        walk,
    },
};
use std::{
    collections::{HashMap, HashSet},
    hash::BuildHasher,
    io,
};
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
    pub policy: Policy,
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
        Destination::File(Target::named(self.folder.clone(), "batch", self.policy))
    }
}

/// Whether `name` matches a pattern with `*` and `?`, in any case.
pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    WildMatch::new_case_insensitive(pattern).matches(name)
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
    /// No earlier entry of the batch will be saved in the same place.
    pub is_first: bool,
}

/// A directory of the batch, and where it is here.
struct Directory {
    sent: String,
    path: RemotePath,
}

/// Applies the rules to one batch. An error is the reason to give its sender.
pub(super) struct Placement {
    rules: Rules,
    peer: Callsign,
    pub room: Room,
    /// How many more entries a server's folder can take, and still be listed. Other folders have no such limit.
    vacancies: Option<usize>,
    /// How often each path has been listed, by its hash.
    listed: HashMap<u64, u32>,
    /// The sender's own directory, once it has been needed, if the policy gives it one.
    home: Option<RemotePath>,
    /// The directories above the latest entry, from the top down. The next entry is likely to share them.
    above: Vec<Directory>,
    /// The directories that stand for one of another name in this batch.
    substitutes: HashSet<RemotePath>,
    spellings: Spellings,
}

impl Placement {
    /// Measures what the folder holds, which may have grown since the command. This blocks.
    pub fn new(rules: Rules, peer: Callsign) -> Self {
        let used = || rules.folder.usage().unwrap_or(u64::MAX);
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
        Self {
            rules,
            peer,
            room,
            vacancies,
            listed: HashMap::new(),
            home: None,
            above: Vec::new(),
            substitutes: HashSet::new(),
            spellings: Spellings::default(),
        }
    }

    /// Chooses the path for the entry `text`, and makes the directories above it. If the entry is an empty directory,
    /// that is made too.
    pub fn place(&mut self, text: &str, size: u64) -> Result<Place, String> {
        self.check_size(size)?;
        let mut names = self.names(text)?;
        let file = if text.ends_with('/') { None } else { names.pop() };
        let parent = self.provide(&names)?;
        let Some(mut sent) = file else {
            return Ok(Place { destination: self.rules.destination(), is_first: true });
        };
        let path = RemotePath::file_name(&sent).under(parent.as_ref());
        if self.vacancies.is_some()
            && !self.rules.folder.dir().is_ok_and(|it| it.exists(path.as_str()))
        {
            self.take_vacancy()?;
        }
        let hash = self.listed.hasher().hash_one((&parent, &sent));
        let count = self.listed.entry(hash).and_modify(|count| *count += 1).or_insert(1);
        // Files that are sent under the very same name, outside any folder, replace each other as they would if they
        // came one by one. Any others were distinct at the sender, so each is known by its place among its namesakes.
        let is_first = *count == 1 || !self.rules.policy.replaces() || !names.is_empty();
        if is_first && *count > 1 {
            sent = format!("{sent}/{count}");
        }
        // The path already starts with the sender's directory.
        let policy = Policy { by_sender: false, ..self.rules.policy };
        let target = Target::at(self.rules.folder.clone(), path, policy);
        Ok(Place {
            destination: Destination::File(target.in_batch(&sent, &self.spellings)),
            is_first,
        })
    }

    fn take_vacancy(&mut self) -> Result<(), String> {
        if let Some(vacancies) = &mut self.vacancies {
            *vacancies = vacancies.checked_sub(1).ok_or("the server holds too many files")?;
        }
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
            Destination::File(target) if room.quota.is_some() => target.replaced_size(),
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

    fn names(&self, text: &str) -> Result<Vec<String>, String> {
        let parts: Vec<_> = text.strip_suffix('/').unwrap_or(text).split('/').collect();
        if parts.len() > MAX_DEPTH {
            return Err(format!("a path may have {MAX_DEPTH} parts"));
        }
        let asked_for = match &self.rules.scope {
            Scope::Upload(base) => {
                let path =
                    base.as_ref().map_or_else(|| text.to_owned(), |base| format!("{base}/{text}"));
                let path = RemotePath::parse_new(&path)
                    .and_then(RemotePath::unless_listing)
                    .map_err(|denial| denial.to_string())?;
                return Ok(path.parts().map(str::to_owned).collect());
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
        Ok(parts.into_iter().map(str::to_owned).collect())
    }

    /// Finds or makes each of these directories within the one before, and returns the last.
    fn provide(&mut self, names: &[String]) -> Result<Option<RemotePath>, String> {
        if self.rules.policy.by_sender && self.home.is_none() {
            let home = Wanted::of_sender(&self.rules.folder, self.peer, &self.spellings);
            self.home = Some(home.provide().map_err(disk_error)?);
        }
        let shared = self.above.iter().zip(names).take_while(|(it, name)| it.sent == **name);
        self.above.truncate(shared.count());
        for name in names.iter().skip(self.above.len()) {
            let path = self.provide_next(name)?;
            if path.name() != name {
                self.substitutes.insert(path.clone());
            }
            self.above.push(Directory { sent: name.clone(), path });
        }
        Ok(self.innermost().cloned())
    }

    fn innermost(&self) -> Option<&RemotePath> {
        self.above.last().map(|directory| &directory.path).or(self.home.as_ref())
    }

    fn provide_next(&mut self, sent: &str) -> Result<RemotePath, String> {
        let Rules { folder, directories, policy, .. } = self.rules.clone();
        let wanted = Wanted {
            folder: &folder,
            path: RemotePath::file_name(sent).under(self.innermost()),
            sent: sent.to_owned(),
            from: self.peer,
            must_be_own: directories == Directories::Own && self.above.is_empty(),
            spellings: &self.spellings.clone(),
        };
        // A client sees a server's directories under the names that they have there, whatever those once stood for.
        if matches!(self.rules.scope, Scope::Upload(_))
            && !self.substitutes.contains(&wanted.path)
            && wanted.is_there()
            && wanted.find().is_none()
        {
            return Ok(wanted.path);
        }
        if directories == Directories::Existing {
            // Where nothing is replaced, it does no harm to use a directory that the disk takes for this one.
            let alike = || {
                (!policy.replaces() && folder.has_directory(&wanted.path))
                    .then(|| wanted.path.clone())
            };
            return wanted.find().or_else(alike).ok_or_else(|| Denial::NoDirectory.to_string());
        }
        if self.vacancies.is_some() && wanted.find().is_none() {
            self.take_vacancy()?;
        }
        wanted.provide().map_err(disk_error)
    }
}

fn disk_error(error: io::Error) -> String {
    format!("disk error: {}", error.kind())
}

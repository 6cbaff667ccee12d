//! Checking a command against the rules, and doing its disk work.

use super::ServeOptions;
use crate::{
    actors::files::outgoing::Outgoing,
    codec::{
        ax25::callsign::Callsign,
        files::{
            command::{Command, Denial, LISTING_NAME},
            listing,
            parts::manifest::MAX_PATH_LEN,
        },
    },
    store::{
        batch::{
            Batch,
            placement::{self, Directories, Rules, Scope},
        },
        destination::Destination,
        folder::Folder,
        naming::{Policy, Target},
        path::RemotePath,
    },
};
use std::io::{self, Write};
use tracing::warn;

/// What follows a successful response.
pub(super) enum FollowUp {
    Nothing,
    Send(Outgoing),
    SendBatch(Batch),
    Receive(Upload),
}

#[derive(Clone)]
pub(super) struct Upload {
    pub destination: Destination,
    pub max_size: u64,
    /// The rules for placing its files, if it is a batch.
    pub batch: Option<Rules>,
}

pub(super) fn authorise(
    options: &ServeOptions,
    peer: Callsign,
    command: Command,
) -> Result<(), Denial> {
    let allowed = match command {
        // Answer as a server that does not know the command, so that the client goes on file by file.
        Command::GetBatch(_) | Command::PutBatch(_) if !options.takes_batches() => {
            return Err(Denial::Unknown);
        }
        Command::List(_) | Command::Get(_) | Command::GetBatch(_) => &options.readers,
        Command::Put(_) | Command::PutBatch(_) => &options.writers,
        Command::Delete(_) | Command::Rename(..) | Command::MakeDirectory(_) => &options.admins,
    };
    allowed.contains(peer).then_some(()).ok_or(Denial::Callsign)
}

/// Does the command's disk work, and returns the text of the response and what follows it. Blocks.
pub(super) fn carry_out(
    options: &ServeOptions,
    peer: Callsign,
    command: Command,
) -> Result<(&'static str, FollowUp), Denial> {
    let (served, uploads) = if options.per_callsign {
        let home = home(options, peer);
        (home.clone(), home)
    } else {
        (Folder::new(&options.directory), Folder::new(options.uploads()))
    };
    let done = |text| (text, FollowUp::Nothing);
    Ok(match command {
        Command::List(text) => {
            let within = RemotePath::parse_directory(text)?.map(|path| served.resolve(path));
            let entries = served.list(within.as_ref()).inspect_err(|error| {
                warn!("cannot list {}: {error}", served.path().join(text).display())
            });
            let listing = listing::emit(&entries.map_err(|_| Denial::CannotList)?);
            ("LIST OK", FollowUp::Send(Outgoing::bytes(LISTING_NAME, listing)))
        }
        Command::Get(text) => {
            // A hidden file gets the same refusal as a missing one, so that the refusal does not show that it exists.
            if RemotePath::parse(text) == Err(Denial::NameNotAllowed) {
                return Err(Denial::CannotRead);
            }
            let path = served.resolve(existing_path(text)?);
            let file = served.open(&path)?;
            ("GET OK", FollowUp::Send(Outgoing::open_file(path.as_str(), file)))
        }
        Command::Put(path) => {
            let upload = upload(options, uploads, new_path(path)?)?;
            ("PUT OK - WAITING FOR FILE", FollowUp::Receive(upload))
        }
        Command::GetBatch(text) => ("GET OK", FollowUp::SendBatch(batch(served, text)?)),
        Command::PutBatch(text) => (
            "PUT OK - WAITING FOR FILE",
            FollowUp::Receive(batch_upload(options, uploads, peer, text)?),
        ),
        Command::Delete(path) => served.delete(&existing_path(path)?).map(|()| done("DEL OK"))?,
        Command::Rename(from, to) => {
            served.rename(&existing_path(from)?, &new_path(to)?).map(|()| done("REN OK"))?
        }
        Command::MakeDirectory(path) => match served.make_directory(&new_path(path)?)? {
            true => done("MKD OK"),
            false => done("DIRECTORY ALREADY EXISTS"),
        },
    })
}

fn existing_path(text: &str) -> Result<RemotePath, Denial> {
    RemotePath::parse(text).and_then(RemotePath::unless_listing)
}

fn new_path(text: &str) -> Result<RemotePath, Denial> {
    RemotePath::parse_new(text).and_then(RemotePath::unless_listing)
}

fn upload(options: &ServeOptions, folder: Folder, path: RemotePath) -> Result<Upload, Denial> {
    let target = Target::at(folder, path, Policy::replacing(options.replace));
    target.check_upload()?;
    let mut max_size = options.max_file_size;
    if let Some(quota) = options.quota {
        let used = target
            .folder
            .usage()
            .map_or(u64::MAX, |all| all.saturating_sub(target.replaced_size()));
        max_size =
            quota.checked_sub(used).filter(|&room| room > 0).ok_or(Denial::Quota)?.min(max_size);
    }
    Ok(Upload { destination: Destination::File(target), max_size, batch: None })
}

/// Directories are made only for a station that could make them with MKD.
fn batch_upload(
    options: &ServeOptions,
    folder: Folder,
    peer: Callsign,
    base: &str,
) -> Result<Upload, Denial> {
    if options.quota.is_some_and(|quota| folder.usage().unwrap_or(u64::MAX) >= quota)
        && !options.replace
    {
        return Err(Denial::Quota);
    }
    let rules = Rules {
        quota: options.quota,
        folder,
        policy: Policy::replacing(options.replace),
        directories: if options.admins.contains(peer) {
            Directories::Any
        } else {
            Directories::Existing
        },
        scope: Scope::Upload(RemotePath::parse_directory(base)?),
        max_file_size: options.max_file_size,
    };
    Ok(Upload {
        destination: rules.destination(),
        max_size: options.max_file_size,
        batch: Some(rules),
    })
}

/// The directory that `text` names, under the name that the client has typed. Or, if its last part
/// has wildcards, the files that match that.
fn batch(served: Folder, text: &str) -> Result<Batch, Denial> {
    let (directory, last) = text.rsplit_once('/').unwrap_or(("", text));
    let is_pattern = last.contains(['*', '?']);
    let within = RemotePath::parse_directory(if is_pattern { directory } else { text })
        .map_err(|_| Denial::CannotRead)?;
    let within = within.map(|path| served.resolve(path));
    let mut entries = served.list(within.as_ref()).map_err(|_| Denial::CannotRead)?;
    let prefix = within.map(|path| format!("{path}/")).unwrap_or_default();
    let relative = |path: &str| path.strip_prefix(&prefix).map(str::to_owned);
    entries.retain(|entry| match relative(&entry.path) {
        Some(name) if is_pattern => {
            entry.size.is_some() && !name.contains('/') && placement::matches(last, &name)
        }
        name => name.is_some() && !prefix.is_empty(),
    });
    // Refuse rather than send part of the directory, which the client would take for all of it.
    if entries.is_empty()
        || entries
            .iter()
            .any(|entry| entry.incomplete || entry.path.len() + last.len() >= MAX_PATH_LEN)
    {
        return Err(Denial::CannotRead);
    }
    let top = if is_pattern { String::new() } else { format!("{last}/") };
    Ok(Batch::served(served, &entries, |path| {
        format!("{top}{}", relative(path).unwrap_or_default())
    }))
}

/// A station's own directory, made on its first visit. A failure is only logged here, since the command then fails too.
fn home(options: &ServeOptions, peer: Callsign) -> Folder {
    let name = RemotePath::file_name(&peer.to_string());
    let base = Folder::new(&options.directory);
    let home = base.child(&name);
    let welcome = format!(
        "Welcome, {peer}.\n\nThis directory is yours: LIST, GET, PUT, DEL, REN and MKD all work here.\n"
    );
    let made = base.make_directory(&name).map_err(io::Error::other).and_then(|new| match new {
        true => home.write("README.txt", |file| file.write_all(welcome.as_bytes())),
        false => Ok(()),
    });
    if let Err(error) = made {
        warn!("cannot set up {}: {error}", home.path().display());
    }
    home
}

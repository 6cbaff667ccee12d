//! Watches a directory, and yields each new or changed file once it has stopped changing.

mod source;

use crate::actors::{Offloaded, blocking, now, sleep_until};
use notify::{
    EventKind,
    event::{AccessKind, AccessMode, CreateKind, ModifyKind},
};
use source::{Found, SEES_WRITERS, Source, Version, is_open_anywhere, is_temporary, version};
use std::{
    collections::{HashMap, HashSet},
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};

/// How long a file must stay unchanged.
const SETTLE: Duration = Duration::from_secs(2);
/// How long a file that its writer still has open must stay unchanged. An empty one is held until it has content.
const SETTLE_OPEN: Duration = Duration::from_secs(60);

/// How often the directory is read, for the changes that raise no event: those after a remount, and
/// those on a network share or WSL's view of a Windows drive. A file that is found so must stay
/// unchanged for as long again, since nothing tells of its writer.
const RESCAN: Duration = Duration::from_secs(10);
/// Files that settle within this time of each other, as from one copy, are sent together.
const GATHER: Duration = Duration::from_millis(250);
const EVENT_BACKLOG: usize = 4096;

/// Which files are wanted, beside the new and changed ones in the directory itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Watching {
    /// Those that are there already.
    pub existing: bool,
    /// Those in its subdirectories.
    pub recursive: bool,
}

type Reply = oneshot::Sender<Vec<PathBuf>>;

pub(crate) struct Watcher(mpsc::Sender<Reply>);

impl Watcher {
    pub async fn start(
        directory: &Path,
        Watching { existing, recursive }: Watching,
    ) -> io::Result<Self> {
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        let mut actor = Actor {
            directory: std::path::absolute(directory)?,
            watch: Offloaded::new(Source::new(sender)?),
            recursive,
            skipped: HashSet::new(),
            problem: None,
            next_scan: now() + RESCAN,
            changing: HashMap::new(),
            handled: HashMap::new(),
        };
        let files = actor.scan().await?;
        if existing {
            files
                .into_iter()
                .for_each(|(path, version)| actor.note_found(path, version, Writer::Gone));
        } else {
            actor.handled = files;
        }
        let (requests, inbox) = mpsc::channel(1);
        tokio::spawn(actor.run(events, inbox));
        Ok(Self(requests))
    }

    /// All the files that have settled, by their paths within the directory. A file is judged when it
    /// is asked for, so changes during a long transfer yield it once.
    pub async fn next(&self) -> Option<Vec<PathBuf>> {
        let (reply, path) = oneshot::channel();
        self.0.send(reply).await.ok()?;
        path.await.ok()
    }
}

/// What is known of the program that writes a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Gone,
    /// The file has just been made, so whoever opens it next is its writer. A new link is never opened, and stays
    /// in this state.
    Expected,
    Present,
    /// The file has raised no event, and may be written by another computer.
    Unknown,
}

/// A file that has changed, and may go on changing.
#[derive(Clone, Copy)]
struct Change {
    settles_at: Instant,
    writer: Writer,
    /// What a scan saw, if no event has told of the file. It must still be that when it settles.
    seen: Option<Version>,
}

struct Actor {
    directory: PathBuf,
    watch: Offloaded<Source>,
    recursive: bool,
    /// The subdirectories that the operator knows to be skipped.
    skipped: HashSet<PathBuf>,
    /// Why the last scan failed, so that each cause is logged once.
    problem: Option<String>,
    next_scan: Instant,
    changing: HashMap<PathBuf, Change>,
    handled: HashMap<PathBuf, Version>,
}

impl Actor {
    async fn run(
        mut self,
        mut events: mpsc::Receiver<notify::Event>,
        mut requests: mpsc::Receiver<Reply>,
    ) {
        let mut asking = None;
        loop {
            let due = self.changing.values().map(|change| change.settles_at + GATHER).min();
            tokio::select! {
                biased;
                Some(event) = events.recv() => self.handle(event),
                request = requests.recv() => match request {
                    Some(reply) => asking = Some(reply),
                    None => return,
                },
                () = sleep_until(due), if asking.is_some() => self.offer(&mut asking).await,
                () = sleep_until(Some(self.next_scan)) => self.rescan(None).await,
            }
        }
    }

    /// Hands the files that have settled to whoever is `asking`, apart from versions that have been handled.
    async fn offer(&mut self, asking: &mut Option<Reply>) {
        let mut due: Vec<_> = self
            .changing
            .iter()
            .filter(|(_, change)| change.settles_at <= now())
            .map(|(path, _)| path.clone())
            .collect();
        due.sort();
        let mut ready = Vec::new();
        for path in due {
            let owned = path.clone();
            let is_nested = path.parent() != Some(&self.directory);
            if blocking(move || owned.is_dir() || (is_nested && owned.is_symlink())).await {
                self.changing.remove(&path);
                self.rescan(Some(&path)).await;
            } else if self.is_ready(&path).await {
                ready.extend(path.strip_prefix(&self.directory).map(Path::to_owned));
            }
        }
        if !ready.is_empty()
            && let Some(reply) = asking.take()
        {
            let _ = reply.send(ready);
        }
    }

    /// Watches whichever directory now has the path, and returns the files that are there.
    async fn scan(&mut self) -> io::Result<HashMap<PathBuf, Version>> {
        let directory = self.directory.clone();
        let recursive = self.recursive;
        let Found { files, skipped } =
            self.watch.with(move |source| source.read(directory, recursive)).await?;
        for (path, why) in skipped.iter().filter(|(path, _)| !self.skipped.contains(path)) {
            let what = if path.is_dir() { "the subdirectory " } else { "" };
            warn!("skipping {what}{}: {why}", path.display());
        }
        self.skipped = skipped.into_iter().map(|(path, _)| path).collect();
        Ok(files)
    }

    /// Scans, and notes each file that no event has told of. The files in a directory that has just `appeared`
    /// raise no events of their own, so they settle as quickly as files that do.
    async fn rescan(&mut self, appeared: Option<&Path>) {
        let scanned = self.scan().await;
        let directory = self.directory.display();
        let problem = scanned.as_ref().err().map(io::Error::to_string);
        match &problem {
            _ if problem == self.problem => {}
            Some(_) if !self.directory.exists() => {
                warn!("{directory} is gone; waiting for it to come back")
            }
            Some(cause) => warn!("cannot watch {directory}: {cause}; waiting for it to come back"),
            None => info!("watching {directory} again"),
        }
        self.next_scan = now() + if problem.is_some() { SETTLE } else { RESCAN };
        self.problem = problem;
        for (path, version) in scanned.unwrap_or_default() {
            if self.handled.get(&path) != Some(&version) && !self.changing.contains_key(&path) {
                let writer = if appeared.is_some_and(|appeared| path.starts_with(appeared)) {
                    Writer::Gone
                } else {
                    Writer::Unknown
                };
                self.note_found(path, version, writer);
            }
        }
    }

    fn handle(&mut self, event: notify::Event) {
        let moved =
            matches!(event.kind, EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)));
        if event.need_rescan() || (moved && event.paths.contains(&self.directory)) {
            self.next_scan = now();
        }
        for path in event.paths {
            let before = self.changing.get(&path).map_or(Writer::Gone, |change| change.writer);
            let writer = match event.kind {
                EventKind::Create(CreateKind::Folder) => Writer::Gone,
                EventKind::Create(_) => Writer::Expected,
                EventKind::Access(AccessKind::Open(_)) if before == Writer::Expected => {
                    Writer::Present
                }
                EventKind::Modify(ModifyKind::Data(_)) if SEES_WRITERS => Writer::Present,
                EventKind::Access(AccessKind::Close(AccessMode::Write)) => Writer::Gone,
                EventKind::Access(_) => continue,
                _ if moved => Writer::Gone,
                _ => before,
            };
            if moved {
                self.handled.remove(&path);
            }
            let settle = if writer == Writer::Present { SETTLE_OPEN } else { SETTLE };
            self.note(path, Change { settles_at: now() + settle, writer, seen: None });
        }
    }

    fn note_found(&mut self, path: PathBuf, version: Version, writer: Writer) {
        let settle = if writer == Writer::Unknown { RESCAN } else { SETTLE };
        self.note(path, Change { settles_at: now() + settle, writer, seen: Some(version) });
    }

    fn note(&mut self, path: PathBuf, change: Change) {
        if path.file_name().is_some_and(|name| !is_temporary(&name.to_string_lossy())) {
            self.changing.insert(path, change);
        }
    }

    /// Whether a file whose time has come is whole and new. It then counts as handled.
    async fn is_ready(&mut self, path: &Path) -> bool {
        let change = self.changing.remove(path);
        let owned = path.to_owned();
        let Some((change, found)) = change.zip(blocking(move || version(&owned)).await) else {
            return false;
        };
        if change.seen.is_some_and(|seen| seen != found) {
            self.note_found(path.to_owned(), found, Writer::Unknown);
            return false;
        }
        let is_new = self.handled.insert(path.to_owned(), found) != Some(found);
        let owned = path.to_owned();
        let unknown_or_present = matches!(change.writer, Writer::Present | Writer::Unknown);
        if is_new
            && found.size == 0
            && (unknown_or_present || blocking(move || is_open_anywhere(&owned)).await)
        {
            info!(
                "{} is empty and may still be written; it is sent once it has content",
                path.display()
            );
            return false;
        }
        is_new
    }
}

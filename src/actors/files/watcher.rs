//! Watches a directory, and yields each new or changed file once it has stopped changing.

use crate::actors::{Offloaded, blocking, now, sleep_until};
use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, AccessMode, ModifyKind},
};
use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};
use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};

/// How long a file must stay unchanged.
const SETTLE: Duration = Duration::from_secs(2);
/// The same for a file that its writer still has open. An empty one waits for content however long.
const SETTLE_OPEN: Duration = Duration::from_secs(60);
/// Only Linux reports that a file is opened and closed.
const SEES_WRITERS: bool = cfg!(target_os = "linux");
/// How often the directory is read, for the changes that raise no event: those after a remount, and
/// those on a network share or WSL's view of a Windows drive. A file that is found so must stay
/// unchanged for as long again, since nothing tells of its writer.
const RESCAN: Duration = Duration::from_secs(10);
const EVENT_BACKLOG: usize = 4096;

/// Size and modification time: what tells one version of a file from the next.
type Version = (u64, Option<SystemTime>);

pub(crate) struct Watcher(mpsc::Sender<oneshot::Sender<PathBuf>>);

impl Watcher {
    /// With `existing`, the files that are there already count as new.
    pub async fn start(directory: &Path, existing: bool) -> io::Result<Self> {
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        let mut actor = Actor {
            directory: std::path::absolute(directory)?,
            watch: Offloaded::new((notifier(sender)?, false)),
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

    /// A file is judged when it is asked for, so changes during a long transfer yield it once.
    pub async fn next(&self) -> Option<PathBuf> {
        let (reply, path) = oneshot::channel();
        self.0.send(reply).await.ok()?;
        path.await.ok()
    }
}

/// The system's source of events. One that is lost to a full queue is made up for by the next scan.
fn notifier(events: mpsc::Sender<notify::Event>) -> io::Result<RecommendedWatcher> {
    let forward = move |event: notify::Result<notify::Event>| match event {
        Ok(event) => drop(events.try_send(event)),
        Err(error) => {
            warn!("the watch on the directory reports: {error}; new files may be seen late")
        }
    };
    let kinds = EventKindMask::CORE | EventKindMask::ACCESS_OPEN | EventKindMask::ACCESS_CLOSE;
    RecommendedWatcher::new(forward, notify::Config::default().with_event_kinds(kinds))
        .map_err(io::Error::other)
}

/// What is known of the program that writes a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Gone,
    /// The file has just been made. If it is opened next, that is its writer. A link is not opened.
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
    /// With whether the operator has been told that it does not work.
    watch: Offloaded<(RecommendedWatcher, bool)>,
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
        mut requests: mpsc::Receiver<oneshot::Sender<PathBuf>>,
    ) {
        let mut asking = None;
        loop {
            let due = self
                .changing
                .iter()
                .map(|(path, change)| (change.settles_at, path))
                .min()
                .filter(|_| asking.is_some());
            let (due, path) = due.map(|(at, path)| (at, path.clone())).unzip();
            tokio::select! {
                biased;
                Some(event) = events.recv() => self.handle(event),
                request = requests.recv() => match request {
                    Some(reply) => asking = Some(reply),
                    None => return,
                },
                () = sleep_until(due) => self.offer(path, &mut asking).await,
                () = sleep_until(Some(self.next_scan)) => self.rescan().await,
            }
        }
    }

    /// Hands a file that has settled to whoever is `asking`, unless this version has been handled.
    async fn offer(
        &mut self,
        path: Option<PathBuf>,
        asking: &mut Option<oneshot::Sender<PathBuf>>,
    ) {
        if let Some(path) = path
            && self.is_ready(&path).await
            && let Some(reply) = asking.take()
        {
            let _ = reply.send(path);
        }
    }

    /// Watches whichever directory now has the path, and returns the files that are there.
    async fn scan(&self) -> io::Result<HashMap<PathBuf, Version>> {
        let directory = self.directory.clone();
        self.watch
            .with(move |(watch, warned)| {
                // The plain error names the cause better than the watcher's.
                fs::read_dir(&directory)?;
                let refusal = watch.watch(&directory, RecursiveMode::NonRecursive).err();
                if let Some(error) = refusal
                    && !std::mem::replace(warned, true)
                {
                    warn!(
                        "the system will not report changes ({error}), so new files are seen late"
                    );
                }
                let paths = fs::read_dir(&directory)?
                    .map(|entry| Ok(entry?.path()))
                    .collect::<io::Result<Vec<_>>>()?;
                Ok(paths
                    .into_iter()
                    .filter_map(|path| Some((path.clone(), version(&path)?)))
                    .collect())
            })
            .await
    }

    async fn rescan(&mut self) {
        let scanned = self.scan().await;
        let (directory, problem) =
            (self.directory.display(), scanned.as_ref().err().map(io::Error::to_string));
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
                self.note_found(path, version, Writer::Unknown);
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
        let (change, owned) = (self.changing.remove(path), path.to_owned());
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
            && found.0 == 0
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

/// Whether a process that we may look into has the file open. Only Linux shows that.
fn is_open_anywhere(path: &Path) -> bool {
    let children = |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten();
    let Some(path) = path.canonicalize().ok().filter(|_| SEES_WRITERS) else { return false };
    let mut descriptors =
        children("/proc".into()).flat_map(|process| children(process.path().join("fd")));
    descriptors
        .any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|target| target == path))
}

fn version(path: &Path) -> Option<Version> {
    fs::metadata(path)
        .ok()
        .filter(fs::Metadata::is_file)
        .map(|file| (file.len(), file.modified().ok()))
}

/// Dot files, and what editors and downloaders leave while they work.
fn is_temporary(name: &str) -> bool {
    const ENDINGS: [&str; 10] = [
        "~",
        ".swp",
        ".swo",
        ".swx",
        ".tmp",
        ".part",
        ".partial",
        ".crdownload",
        ".filepart",
        ".kate-swp",
    ];
    let name = name.to_ascii_lowercase();
    name.starts_with('.')
        || name.starts_with("~$")
        || (name.starts_with('#') && name.ends_with('#'))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn working_files_are_skipped() {
        for name in
            [".hidden", "notes.txt~", "a.swp", "#a#", "~$report.docx", "A.TMP", "a.zip.part"]
        {
            assert!(is_temporary(name), "{name}");
        }
        for name in ["notes.txt", "#1 of 2.txt", "counterpart", "a.tmpl"] {
            assert!(!is_temporary(name), "{name}");
        }
    }
}

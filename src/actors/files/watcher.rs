//! Watches a directory, and yields each new or changed file once it has stopped changing.

use crate::actors::{blocking, now, sleep_until};
use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, AccessMode, ModifyKind},
};
use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};
use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};

/// How long a file must stay unchanged.
const SETTLE: Duration = Duration::from_secs(2);
/// The same for a file that its writer still has open, which only Linux reports.
const SETTLE_OPEN: Duration = Duration::from_secs(if cfg!(target_os = "linux") { 60 } else { 2 });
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
            sender,
            overflowed: Arc::default(),
            watch: None,
            retry_watch: now(),
            changing: HashMap::new(),
            handled: HashMap::new(),
        };
        let files = actor.attach().await?;
        if existing {
            files.into_keys().for_each(|path| actor.touch(path, SETTLE));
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

struct Actor {
    directory: PathBuf,
    sender: mpsc::Sender<notify::Event>,
    overflowed: Arc<AtomicBool>,
    /// `None` while the directory is missing.
    watch: Option<RecommendedWatcher>,
    retry_watch: Instant,
    /// When each changed file will have settled.
    changing: HashMap<PathBuf, Instant>,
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
                .map(|(path, &at)| (at, path))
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
                () = sleep_until(self.watch.is_none().then_some(self.retry_watch)) => self.reattach().await,
                () = sleep_until(due) => self.offer(path, &mut asking).await,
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
            && self.is_new(&path).await
            && let Some(reply) = asking.take()
        {
            let _ = reply.send(path);
        }
    }

    /// Starts watching, and returns the files that are there.
    async fn attach(&mut self) -> io::Result<HashMap<PathBuf, Version>> {
        let (directory, sender, overflowed) =
            (self.directory.clone(), self.sender.clone(), self.overflowed.clone());
        let forward = move |event: notify::Result<notify::Event>| {
            if event.is_ok_and(|event| sender.try_send(event).is_err()) {
                overflowed.store(true, Ordering::Relaxed);
            }
        };
        let (watch, files) = blocking(move || {
            // The plain error names the cause better than the watcher's.
            fs::read_dir(&directory)?;
            let config = notify::Config::default()
                .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
            let mut watch = RecommendedWatcher::new(forward, config).map_err(io::Error::other)?;
            watch.watch(&directory, RecursiveMode::NonRecursive).map_err(io::Error::other)?;
            let paths = fs::read_dir(&directory)?.flatten().map(|entry| entry.path());
            io::Result::Ok((
                watch,
                paths.filter_map(|path| Some((path.clone(), version(&path)?))).collect(),
            ))
        })
        .await?;
        self.watch = Some(watch);
        Ok(files)
    }

    async fn reattach(&mut self) {
        self.retry_watch = now() + SETTLE;
        if let Ok(files) = self.attach().await {
            info!("watching {} again", self.directory.display());
            files.into_keys().for_each(|path| self.touch(path, SETTLE));
        }
    }

    fn handle(&mut self, event: notify::Event) {
        let moved =
            matches!(event.kind, EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)));
        if moved && event.paths.contains(&self.directory) && self.watch.take().is_some() {
            warn!("{} is gone; waiting for it to come back", self.directory.display());
        }
        if event.need_rescan() || self.overflowed.swap(false, Ordering::Relaxed) {
            self.watch = None;
        }
        let settle = match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => SETTLE_OPEN,
            EventKind::Access(kind) if kind != AccessKind::Close(AccessMode::Write) => return,
            _ => SETTLE,
        };
        for path in event.paths {
            if moved {
                self.handled.remove(&path);
            }
            self.touch(path, settle);
        }
    }

    fn touch(&mut self, path: PathBuf, settle: Duration) {
        if path.file_name().is_some_and(|name| !is_temporary(&name.to_string_lossy())) {
            self.changing.insert(path, now() + settle);
        }
    }

    async fn is_new(&mut self, path: &Path) -> bool {
        self.changing.remove(path);
        let owned = path.to_owned();
        let found = blocking(move || version(&owned)).await;
        found.is_some_and(|found| self.handled.insert(path.to_owned(), found) != Some(found))
    }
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

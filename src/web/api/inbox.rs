//! The files of the inbox, singly and by the folder.

use super::{Answer, Shared, files};
use crate::actors::{
    blocking,
    daemon::{Daemon, DaemonError},
};
use axum::{
    extract::{Path, Query, State},
    http::StatusCode,
    response::Response,
};
use jiff::{Timestamp, tz::TimeZone};
use serde::Deserialize;
use std::{
    fs::File,
    io::{self, Seek},
    path::{self, PathBuf},
};
use zip::{DateTime, ZipWriter, write::SimpleFileOptions};

fn find(daemon: &Daemon, id: u64) -> Answer<(PathBuf, Option<PathBuf>)> {
    daemon.history.inbox(|inbox| inbox.find(id)).ok_or(DaemonError::NotFound("file in the inbox"))
}

fn folder_of(daemon: &Daemon, id: u64) -> Answer<PathBuf> {
    find(daemon, id)?.1.ok_or(DaemonError::NotFound("folder; the file came by itself"))
}

pub(super) async fn download(State(daemon): Shared, Path(id): Path<u64>) -> Answer<Response> {
    files::download_saved(find(&daemon, id)?.0).await
}

pub(super) async fn preview(State(daemon): Shared, Path(id): Path<u64>) -> Answer<Response> {
    files::preview_saved(find(&daemon, id)?.0).await
}

/// The folder that a file came in, as a ZIP archive.
pub(super) async fn download_folder(
    State(daemon): Shared,
    Path(id): Path<u64>,
) -> Answer<Response> {
    let folder = folder_of(&daemon, id)?;
    let paths = daemon.history.inbox(|inbox| inbox.within(&folder));
    let name = format!("{}.zip", folder.file_name().unwrap_or_default().to_string_lossy());
    // A Pi's directory for temporary files may be in its memory.
    let archive =
        blocking(move || archive(&folder, &paths, tempfile::tempfile_in(daemon.state.path())?));
    files::attachment(archive.await?, &name).await
}

/// Writes those of `paths` that are still there to `file`, without compression, which a local network does not need.
fn archive(folder: &path::Path, paths: &[PathBuf], file: File) -> Answer<File> {
    let mut archive = ZipWriter::new(file);
    let mut is_empty = true;
    for path in paths {
        let mut source = match files::open_saved(path) {
            Err(DaemonError::NotFound(_)) => continue,
            source => source?,
        };
        let metadata = source.metadata()?;
        let options = SimpleFileOptions::default()
            .large_file(metadata.len() >= u32::MAX.into())
            .last_modified_time(local_time(&metadata).unwrap_or_default());
        let name = path.strip_prefix(folder.parent().unwrap_or(folder)).unwrap_or(path);
        archive.start_file_from_path(name, options).map_err(io::Error::from)?;
        io::copy(&mut source, &mut archive)?;
        is_empty = false;
    }
    if is_empty {
        return Err(DaemonError::NotFound("folder any more; it has been moved or deleted"));
    }
    let mut file = archive.finish().map_err(io::Error::from)?;
    file.rewind()?;
    Ok(file)
}

fn local_time(metadata: &std::fs::Metadata) -> Option<DateTime> {
    let time = TimeZone::system().to_datetime(Timestamp::try_from(metadata.modified().ok()?).ok()?);
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(i8::unsigned_abs);
    DateTime::from_date_and_time(time.year().unsigned_abs(), month, day, hour, minute, second).ok()
}

pub(super) async fn mark_read(State(daemon): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    find(&daemon, id)?;
    daemon.history.mark_read(|_, file| file.id == id);
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn mark_folder_read(
    State(daemon): Shared,
    Path(id): Path<u64>,
) -> Answer<StatusCode> {
    let folder = folder_of(&daemon, id)?;
    daemon.history.mark_read(|path, _| path.starts_with(&folder));
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Through {
    /// The latest file that the client has seen, so that one which has just come stays unread.
    through: Option<u64>,
    /// Notes stay unread, for a client that shows them elsewhere.
    #[serde(default)]
    files_only: bool,
}

pub(super) async fn mark_all_read(
    State(daemon): Shared,
    Query(Through { through, files_only }): Query<Through>,
) -> StatusCode {
    daemon.history.mark_read(|_, file| {
        through.is_none_or(|through| file.id <= through) && !(files_only && file.note.is_some())
    });
    StatusCode::NO_CONTENT
}

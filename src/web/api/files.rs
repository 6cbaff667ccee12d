//! Giving out files that strangers have made. None is ever served as something that a browser would run.

use super::{Answer, Shared, parameters::Packing};
use crate::actors::{
    blocking,
    daemon::{Daemon, DaemonError},
};
use axum::{
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::{IntoResponse, Response},
};
use image::ImageFormat;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use std::{
    fs::File,
    io::{self, Read, Seek},
    path::PathBuf,
};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

/// Even if a browser took it for a page, that would have no script and an origin of its own.
const FILE_POLICY: &str = "sandbox; default-src 'none'";
/// A preview of text is its first few screens.
const TEXT_PREVIEW_LEN: u64 = 16 * 1024;

pub(super) async fn download(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
) -> Answer<Response> {
    let (file, path) = received(&daemon, id, place).await?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let disposition =
        format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
    Ok((
        [(header::CONTENT_DISPOSITION, disposition)],
        stream(file, "application/octet-stream").await?,
    )
        .into_response())
}

pub(super) async fn preview_received(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
) -> Answer<Response> {
    preview(received(&daemon, id, place).await?.0).await
}

pub(super) async fn preview_draft(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
    Query(packing): Query<Packing>,
) -> Answer<Response> {
    preview(daemon.drafts.open(id, place, packing.shrink()).await?).await
}

async fn received(daemon: &Daemon, id: u64, place: usize) -> Answer<(File, PathBuf)> {
    let path =
        daemon.history.received_file(id, place).ok_or(DaemonError::NotFound("received file"))?;
    blocking(move || match path.symlink_metadata().is_ok_and(|found| found.is_file()) {
        true => Ok((File::open(&path)?, path)),
        false => Err(DaemonError::NotFound("file any more; it has been moved or deleted")),
    })
    .await
}

/// A picture or plain text, as its content shows. Its name counts for nothing.
async fn preview(mut file: File) -> Answer<Response> {
    let (file, start) = blocking(move || {
        let mut start = Vec::new();
        file.by_ref().take(TEXT_PREVIEW_LEN).read_to_end(&mut start)?;
        file.rewind().map(|()| (file, start))
    })
    .await?;
    match image::guess_format(&start) {
        Ok(
            format @ (ImageFormat::Jpeg | ImageFormat::Png | ImageFormat::Gif | ImageFormat::WebP),
        ) => Ok(stream(file, format.to_mime_type()).await?),
        _ if start.contains(&0) => {
            Err(DaemonError::Invalid("it is neither a picture nor text".into()))
        }
        _ => Ok((inert("text/plain; charset=utf-8"), String::from_utf8_lossy(&start).into_owned())
            .into_response()),
    }
}

async fn stream(file: File, kind: &'static str) -> io::Result<Response> {
    let file = tokio::fs::File::from_std(file);
    let len = file.metadata().await?.len();
    Ok((
        inert(kind),
        [(header::CONTENT_LENGTH, len)],
        Body::from_stream(ReaderStream::new(file.take(len))),
    )
        .into_response())
}

fn inert(kind: &'static str) -> [(header::HeaderName, &'static str); 2] {
    [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, FILE_POLICY)]
}

//! Giving out files that strangers have made. None is ever served as something that a browser would run.

use super::{Answer, Shared, parameters::Packing};
use crate::{
    actors::{blocking, daemon::DaemonError},
    codec::text::text_of,
    store::disk,
};
use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::{IntoResponse, Response},
};
use image::ImageFormat;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use std::{
    fs::File,
    io::{self, Read, Seek},
    path::{self, PathBuf},
};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

/// Even if a browser took it for a page, that would have no script and an origin of its own.
const FILE_POLICY: &str = "sandbox; default-src 'none'";
/// A preview of text is its first few screens.
const TEXT_PREVIEW_LEN: usize = 16 * 1024;

pub(super) async fn download(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
) -> Answer<Response> {
    download_saved(daemon.history.received_file(id, place)?).await
}

pub(super) async fn list_queued(State(daemon): Shared, Path(id): Path<u64>) -> Answer<Json<Value>> {
    let files = daemon.outbox.files(id)?.into_iter();
    Ok(Json(files.map(|(item, _)| json!({ "name": item.name, "size": item.size })).collect()))
}

pub(super) async fn download_queued(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
) -> Answer<Response> {
    let file = daemon.outbox.files(id)?.into_iter().nth(place);
    let (item, path) = file.ok_or(DaemonError::NotFound("file in the entry"))?;
    let name = item.name.rsplit('/').next().unwrap_or_default();
    attachment(blocking(move || open_saved(&path)).await?, name).await
}

pub(super) async fn download_saved(path: PathBuf) -> Answer<Response> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    attachment(blocking(move || open_saved(&path)).await?, &name).await
}

pub(super) async fn attachment(file: File, name: &str) -> Answer<Response> {
    let content = stream(file, "application/octet-stream").await?;
    Ok(([(header::CONTENT_DISPOSITION, disposition(name))], content).into_response())
}

/// Some clients, such as `curl -J`, read only the plain form of the name.
fn disposition(name: &str) -> String {
    let plain = name.replace(|c: char| !(' '..='~').contains(&c) || "\"\\%;".contains(c), "_");
    let encoded = utf8_percent_encode(name, NON_ALPHANUMERIC);
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}")
}

pub(super) async fn preview_received(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
) -> Answer<Response> {
    preview_saved(daemon.history.received_file(id, place)?).await
}

pub(super) async fn preview_saved(path: PathBuf) -> Answer<Response> {
    preview(blocking(move || open_saved(&path)).await?).await
}

pub(super) async fn preview_draft(
    State(daemon): Shared,
    Path((id, place)): Path<(u64, usize)>,
    Query(packing): Query<Packing>,
) -> Answer<Response> {
    let air = daemon.servers.air_time(&packing.handling());
    preview(daemon.drafts.open(id, place, packing.shrink()?, air).await?).await
}

/// This blocks.
pub(super) fn open_saved(path: &path::Path) -> Answer<File> {
    match path.symlink_metadata().is_ok_and(|found| found.is_file()) {
        true => Ok(disk::open_regular(path)?),
        false => Err(DaemonError::NotFound("file any more; it has been moved or deleted")),
    }
}

/// A picture or plain text, as its content shows. Its name counts for nothing.
async fn preview(mut file: File) -> Answer<Response> {
    let (file, mut start) = blocking(move || {
        let mut start = Vec::new();
        file.by_ref().take(TEXT_PREVIEW_LEN as u64 + 1).read_to_end(&mut start)?;
        file.rewind().map(|()| (file, start))
    })
    .await?;
    match image::guess_format(&start) {
        Ok(
            format @ (ImageFormat::Jpeg | ImageFormat::Png | ImageFormat::Gif | ImageFormat::WebP),
        ) => Ok(stream(file, format.to_mime_type()).await?),
        _ => {
            let is_cut = start.len() > TEXT_PREVIEW_LEN;
            start.truncate(TEXT_PREVIEW_LEN);
            let text = text_of(&start, is_cut)
                .ok_or(DaemonError::Invalid("it is neither a picture nor text".into()))?;
            let cut = is_cut.then_some([("kissferry-preview-cut", "true")]);
            Ok((inert("text/plain; charset=utf-8"), cut, text).into_response())
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_has_a_plain_name_too() {
        let expected = "attachment; filename=\"a_o _.txt\"; filename*=UTF-8''a%C3%B1o%20%22%2Etxt";
        assert_eq!(disposition("año \".txt"), expected);
    }
}

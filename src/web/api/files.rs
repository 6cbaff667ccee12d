//! Giving out files that strangers have made. None is ever served as something that a browser would run.

use super::{Answer, Shared, parameters::Packing};
use crate::{
    actors::{blocking, daemon::DaemonError},
    store::disk,
};
use axum::{
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::{IntoResponse, Response},
};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use image::ImageFormat;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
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

/// The text in `bytes`, in whichever of the usual encodings they are. If they are `cut` short, a character that has
/// been cut is left out.
fn text_of(bytes: &[u8], is_cut: bool) -> Option<String> {
    // In UTF-16, most characters of Latin text have a zero for their high byte.
    let is_wide = |high: usize| {
        let zeros = |at: usize| bytes.chunks_exact(2).filter(|unit| unit[at] == 0).count();
        zeros(high) > bytes.len() / 4 && zeros(1 - high) == 0
    };
    let encoding = match Encoding::for_bom(bytes) {
        Some((encoding, _)) => encoding,
        None if is_wide(1) => UTF_16LE,
        None if is_wide(0) => UTF_16BE,
        None if str::from_utf8(bytes)
            .is_err_and(|error| !is_cut || error.error_len().is_some()) =>
        {
            WINDOWS_1252
        }
        None => UTF_8,
    };
    let mut decoder = encoding.new_decoder();
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len())?);
    let _ = decoder.decode_to_string(bytes, &mut text, !is_cut);
    Some(text).filter(|text| !text.contains('\0'))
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
    fn text_is_read_in_its_own_encoding() {
        for (bytes, is_cut, text) in [
            (&b"caf\xc3\xa9"[..], false, Some("café")),
            (b"\xef\xbb\xbfa", false, Some("a")),
            (b"caf\xc3\xa9\xc3", true, Some("café")),
            (b"caf\xe9", false, Some("café")),
            (b"\x80 5\xb0", true, Some("€ 5°")),
            (b"\xff\xfea\0\xe9\0", false, Some("aé")),
            (b"\xfe\xff\0a\0\xe9\xd8\x3d", true, Some("aé")),
            (b"a\0b\0\xac\x20", false, Some("ab€")),
            (b"\0a\0b", false, Some("ab")),
            (b"", false, Some("")),
            (b"PK\x03\x04\0\0", false, None),
        ] {
            assert_eq!(text_of(bytes, is_cut).as_deref(), text, "{bytes:?}");
        }
    }

    #[test]
    fn a_download_has_a_plain_name_too() {
        let expected = "attachment; filename=\"a_o _.txt\"; filename*=UTF-8''a%C3%B1o%20%22%2Etxt";
        assert_eq!(disposition("año \".txt"), expected);
    }
}

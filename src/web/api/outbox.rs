//! Handing files to the station, and managing what is queued.

use super::{
    Answer, Shared,
    parameters::{Calls, Delivery, Key, Packing, Upload},
};
use crate::{
    actors::{
        daemon::{Daemon, DaemonError, drafts::Estimate, outbox::view::EntryView},
        services::http_server::STALL,
    },
    codec::files::note::{self, NoteError},
};
use axum::{
    Json,
    body::{Body, Bytes, HttpBody},
    extract::{Path, Query, State},
    http::StatusCode,
};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use std::{io, pin::pin};
use tokio::time::timeout;

type Created = (StatusCode, Json<Value>);

fn created(id: u64) -> Created {
    (StatusCode::CREATED, Json(json!({ "id": id })))
}

/// One file, from a draft of its own straight into the outbox.
pub(super) async fn send(
    State(daemon): Shared,
    Path((to, name)): Path<(Calls, String)>,
    Query(delivery): Query<Delivery>,
    Key(key): Key,
    body: Body,
) -> Answer<Created> {
    if delivery.to.is_some() {
        return Err(DaemonError::Invalid(
            "here the path names the station, so leave out `to`".into(),
        ));
    }
    let draft = Passing(&daemon, daemon.drafts.create().await?);
    store(&daemon, draft.1, &name, delivery.modified, body).await?;
    let (shrink, address) = delivery.bound_for(&daemon, to)?;
    daemon.drafts.queue(draft.1, shrink, address, key).await.map(created)
}

/// A draft that must not outlast its request, however that ends.
struct Passing<'a>(&'a Daemon, u64);

impl Drop for Passing<'_> {
    fn drop(&mut self) {
        // It is gone already if it has been queued.
        let _ = self.0.drafts.discard(self.1);
    }
}

async fn store(
    daemon: &Daemon,
    draft: u64,
    name: &str,
    modified: Option<u64>,
    body: Body,
) -> Answer<()> {
    let least_len = body.size_hint().lower();
    daemon.drafts.add(draft, name, modified, least_len, chunks(body)).await
}

/// A client that stalls gets an error, so that it does not hold its connection for ever.
fn chunks(body: Body) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold(body.into_data_stream(), async |mut chunks| {
        let chunk = timeout(STALL, chunks.next()).await?.transpose().map_err(io::Error::other)?;
        Ok(chunk.map(|chunk| (chunk, chunks)))
    })
}

/// The whole of a short body. Of one that is longer than `limit`, only as much is read as shows that.
pub(super) async fn gather(body: Body, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut body = pin!(chunks(body));
    while bytes.len() <= limit
        && let Some(chunk) = body.try_next().await?
    {
        bytes.extend(chunk);
    }
    Ok(bytes)
}

pub(super) async fn send_note(
    State(daemon): Shared,
    Query(mut delivery): Query<Delivery>,
    Key(key): Key,
    body: Body,
) -> Answer<Created> {
    let to = delivery.to.take().ok_or_else(no_station)?;
    let has_time = delivery.modified.is_some();
    let (shrink, address) = delivery.bound_for(&daemon, to)?;
    if has_time || shrink.is_some() || address.handling.directory.is_some() {
        return Err(DaemonError::Invalid(
            "a note takes only `to`, `via`, `through`, `priority` and `broadcast`".into(),
        ));
    }
    let bytes = gather(body, note::MAX_LEN).await?;
    let text = note::text(&bytes).map_err(|error| match error {
        NoteError::TooLong => DaemonError::TooLarge(error.to_string()),
        _ => DaemonError::Invalid(error.to_string()),
    })?;
    let from = daemon.station.callsign();
    daemon.outbox.queue_note(from, text.to_owned(), address, key).await.map(created)
}

fn no_station() -> DaemonError {
    DaemonError::Invalid(
        "name the station with `to`, or for a broadcast a label such as QST".into(),
    )
}

pub(super) async fn create_draft(State(daemon): Shared) -> Answer<Created> {
    daemon.drafts.create().await.map(created)
}

pub(super) async fn add_file(
    State(daemon): Shared,
    Path((id, name)): Path<(u64, String)>,
    Query(upload): Query<Upload>,
    body: Body,
) -> Answer<StatusCode> {
    store(&daemon, id, &name, upload.modified, body).await.map(done)
}

pub(super) async fn estimate(
    State(daemon): Shared,
    Path(id): Path<u64>,
    Query(packing): Query<Packing>,
) -> Answer<Json<Estimate>> {
    let air = daemon.servers.air_time(&packing.handling());
    daemon.drafts.estimate(id, packing.shrink()?, air).await.map(Json)
}

pub(super) async fn discard_draft(
    State(daemon): Shared,
    Path(id): Path<u64>,
) -> Answer<StatusCode> {
    daemon.drafts.discard(id).map(done)
}

pub(super) async fn queue(
    State(daemon): Shared,
    Path(id): Path<u64>,
    Query(mut delivery): Query<Delivery>,
    Key(key): Key,
) -> Answer<Created> {
    if delivery.modified.is_some() {
        return Err(DaemonError::Invalid("give `modified` with each file".into()));
    }
    let to = delivery.to.take().ok_or_else(no_station)?;
    let (shrink, address) = delivery.bound_for(&daemon, to)?;
    daemon.drafts.queue(id, shrink, address, key).await.map(created)
}

pub(super) async fn show(State(daemon): Shared, Path(id): Path<u64>) -> Answer<Json<EntryView>> {
    daemon.outbox.get(id).map(Json)
}

pub(super) async fn cancel(State(daemon): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    daemon.outbox.cancel(id).await.map(done)
}

pub(super) async fn retry(State(daemon): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    daemon.outbox.retry(id).await.map(done)
}

pub(super) async fn remove(State(daemon): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    daemon.outbox.remove(id).await.map(done)
}

fn done((): ()) -> StatusCode {
    StatusCode::NO_CONTENT
}

//! Handing files to the station, and managing what is queued.

use super::{
    Answer, Shared,
    parameters::{Call, Delivery, Packing, Upload},
};
use crate::actors::{
    files::airtime::AirTime,
    services::http_server::STALL,
    shack::{Shack, ShackError, drafts::Estimate, outbox::queue::EntryView},
};
use axum::{
    Json,
    body::{Body, HttpBody},
    extract::{Path, Query, State},
    http::StatusCode,
};
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use std::io;
use tokio::time::timeout;

type Created = (StatusCode, Json<Value>);

fn created(id: u64) -> Created {
    (StatusCode::CREATED, Json(json!({ "id": id })))
}

/// One file, from a draft of its own straight into the outbox.
pub(super) async fn send(
    State(shack): Shared,
    Path((to, name)): Path<(Call, String)>,
    Query(delivery): Query<Delivery>,
    body: Body,
) -> Answer<Created> {
    if delivery.to.is_some() {
        return Err(ShackError::Invalid(
            "here the path names the station, so leave out `to`".into(),
        ));
    }
    let draft = Passing(&shack, shack.drafts.create().await?);
    store(&shack, draft.1, &name, delivery.modified, body).await?;
    let (shrink, address) = delivery.bound_for(to);
    shack.drafts.queue(draft.1, shrink, address).await.map(created)
}

/// A draft that must not outlast its request, however that ends.
struct Passing<'a>(&'a Shack, u64);

impl Drop for Passing<'_> {
    fn drop(&mut self) {
        // It is gone already if it has been queued.
        let _ = self.0.drafts.discard(self.1);
    }
}

async fn store(
    shack: &Shack,
    draft: u64,
    name: &str,
    modified: Option<u64>,
    body: Body,
) -> Answer<()> {
    shack.drafts.check_size(body.size_hint().lower())?;
    let content = stream::try_unfold(body.into_data_stream(), async |mut chunks| {
        let chunk = timeout(STALL, chunks.next()).await?.transpose().map_err(io::Error::other)?;
        Ok(chunk.map(|chunk| (chunk, chunks)))
    });
    shack.drafts.add(draft, name, modified, content).await
}

pub(super) async fn create_draft(State(shack): Shared) -> Answer<Created> {
    shack.drafts.create().await.map(created)
}

pub(super) async fn add_file(
    State(shack): Shared,
    Path((id, name)): Path<(u64, String)>,
    Query(upload): Query<Upload>,
    body: Body,
) -> Answer<StatusCode> {
    store(&shack, id, &name, upload.modified, body).await.map(done)
}

pub(super) async fn estimate(
    State(shack): Shared,
    Path(id): Path<u64>,
    Query(packing): Query<Packing>,
) -> Answer<Json<Estimate>> {
    let link = shack.station.link();
    let air = AirTime::new(
        link.likely_bitrate(),
        link.port().limits.duty_cycle,
        &shack.servers.options(&packing.via),
    );
    shack.drafts.estimate(id, packing.shrink(), air).await.map(Json)
}

pub(super) async fn discard_draft(State(shack): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    shack.drafts.discard(id).map(done)
}

pub(super) async fn queue(
    State(shack): Shared,
    Path(id): Path<u64>,
    Query(delivery): Query<Delivery>,
) -> Answer<Created> {
    let (shrink, address) = match delivery {
        Delivery { modified: Some(_), .. } => {
            return Err(ShackError::Invalid("give `modified` with each file".into()));
        }
        Delivery { to: None, .. } => {
            return Err(ShackError::Invalid("name the station with `to`".into()));
        }
        Delivery { to: Some(to), .. } => delivery.bound_for(to),
    };
    shack.drafts.queue(id, shrink, address).await.map(created)
}

pub(super) async fn show(State(shack): Shared, Path(id): Path<u64>) -> Answer<Json<EntryView>> {
    shack.outbox.get(id).map(Json)
}

pub(super) async fn cancel(State(shack): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    shack.outbox.cancel(id).await.map(done)
}

pub(super) async fn retry(State(shack): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    shack.outbox.retry(id).await.map(done)
}

pub(super) async fn remove(State(shack): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    shack.outbox.remove(id).await.map(done)
}

fn done((): ()) -> StatusCode {
    StatusCode::NO_CONTENT
}

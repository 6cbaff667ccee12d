//! Pinging other stations, and using their file servers. Only a POST goes on the air.

use super::{
    Answer, Shared,
    parameters::{Calls, Fetch, Key, Route},
    views::Server,
};
use crate::{
    actors::{daemon::DaemonError, now, station::explain},
    codec::text::Printable,
    protocol::terms::nearest_usual_bitrate,
    store::state::entry::{Address, Handling},
};
use axum::{
    Json,
    extract::{Path, Query, State},
    http::StatusCode,
};
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(super) struct Echo {
    is_answered: bool,
    round_trip_seconds: Option<f64>,
    bitrate: Option<f64>,
    description: String,
}

pub(super) async fn ping(
    State(daemon): Shared,
    Path(peer): Path<Calls>,
    Query(route): Query<Route>,
) -> Answer<Json<Echo>> {
    let peer = peer.peer(&daemon)?;
    let began = now();
    let echo = daemon.servers.ping(peer, &route.via).await?;
    let silence = || explain::silence(daemon.station.link(), peer, began);
    Ok(Json(Echo {
        is_answered: echo.is_some(),
        round_trip_seconds: echo.map(|echo| echo.round_trip.as_secs_f64()),
        bitrate: echo.and_then(|echo| echo.frame).map(|it| nearest_usual_bitrate(it.bitrate())),
        description: echo.map_or_else(silence, |echo| echo.dialect.to_string()),
    }))
}

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(super) struct Listing {
    #[serde(flatten)]
    server: Server,
    is_incomplete: bool,
    entries: Vec<Row>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(super) struct Row {
    path: String,
    modified: String,
    size: Option<u64>,
}

pub(super) async fn show(
    State(daemon): Shared,
    Path(server): Path<Calls>,
) -> Answer<Json<Listing>> {
    let server = server.peer(&daemon)?;
    let known = daemon
        .servers
        .known()
        .remove(&server)
        .ok_or(DaemonError::NotFound("listing; ask the server for one"))?;
    let listing = known.latest.as_ref().map(|latest| &latest.listing);
    let entries = listing.map_or(&[][..], |listing| &listing.entries);
    let rows = entries.iter().filter(|entry| entry.path != "./").map(|entry| Row {
        path: Printable(&entry.path).to_string(),
        modified: Printable(&entry.modified).to_string(),
        size: entry.size,
    });
    Ok(Json(Listing {
        server: Server::of(server, &known),
        is_incomplete: listing.is_some_and(|listing| listing.bad_rows > 0)
            || entries.iter().any(|entry| entry.incomplete),
        entries: rows.collect(),
    }))
}

pub(super) async fn list(
    State(daemon): Shared,
    Path(server): Path<Calls>,
    Query(route): Query<Route>,
) -> Answer<StatusCode> {
    let server = server.peer(&daemon)?;
    daemon.servers.list(server, &route.via).map(|()| StatusCode::ACCEPTED)
}

pub(super) async fn fetch(
    State(daemon): Shared,
    Path(server): Path<Calls>,
    Query(Fetch { via, path }): Query<Fetch>,
    Key(key): Key,
) -> Answer<(StatusCode, Json<Value>)> {
    let server = server.peer(&daemon)?;
    let handling = Handling { via, fetch: Some(path), ..Handling::default() };
    let id =
        daemon.outbox.fetch(Address { to: vec![server], through: None, handling }, key).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id }))))
}

//! Changing the roster.

use super::{Answer, Shared, outbox::gather, parameters::Call};
use crate::{
    actors::daemon::DaemonError,
    store::roster::{Edit, MAX_LEN},
};
use axum::{
    body::Body,
    extract::{Path, Query, State},
    http::StatusCode,
};

pub(super) async fn replace(State(daemon): Shared, body: Body) -> Answer<StatusCode> {
    let csv = gather(body, MAX_LEN).await?;
    if csv.len() > MAX_LEN {
        return Err(DaemonError::TooLarge(format!("a roster may have {MAX_LEN} bytes")));
    }
    daemon.contacts.replace(csv).await.map(|()| StatusCode::NO_CONTENT)
}

pub(super) async fn set(
    State(daemon): Shared,
    Path(Call(station)): Path<Call>,
    Query(edit): Query<Edit>,
) -> Answer<StatusCode> {
    daemon.contacts.set(station, edit).await.map(|()| StatusCode::NO_CONTENT)
}

pub(super) async fn remove(
    State(daemon): Shared,
    Path(Call(station)): Path<Call>,
) -> Answer<StatusCode> {
    daemon.contacts.remove(station).await.map(|()| StatusCode::NO_CONTENT)
}

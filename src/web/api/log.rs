//! Searching the log.

use super::{Answer, Shared};
use crate::actors::daemon::{
    DaemonError,
    history::log::{Filter, Row},
};
use axum::{
    Json,
    extract::{Query, State},
};
use jiff::Timestamp;
use serde::Deserialize;

/// So many rows fill a few screens.
const USUAL_ROWS: usize = 100;
/// An answer is put together in memory, and so many rows take under a megabyte unless they are large folders.
const MAX_ROWS: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Search {
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    #[serde(default)]
    search: String,
    /// The ID of the oldest row that the client has.
    before: Option<u64>,
    limit: Option<usize>,
}

pub(super) async fn search(
    State(daemon): Shared,
    Query(Search { since, until, search: words, before, limit }): Query<Search>,
) -> Answer<Json<Vec<Row>>> {
    let limit = limit.unwrap_or(USUAL_ROWS);
    if !(1..=MAX_ROWS).contains(&limit) {
        return Err(DaemonError::Invalid(format!(
            "`limit` is 1 to {MAX_ROWS}; ask for earlier rows with `before`"
        )));
    }
    let filter = Filter { since, until, words };
    Ok(Json(daemon.history.log.search(filter, before.unwrap_or(u64::MAX), limit).await?))
}

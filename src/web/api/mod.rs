//! Version 1 of the API, as `docs/api.md` describes it.

mod contacts;
mod error;
mod events;
mod files;
mod inbox;
mod log;
mod outbox;
mod parameters;
mod servers;
#[cfg(test)]
mod types;
mod views;

use crate::actors::daemon::{Daemon, DaemonError, changes::Topic};
use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    middleware,
    routing::{delete, get, post, put},
};
use std::sync::Arc;

type Shared = State<Arc<Daemon>>;
type Answer<T> = Result<T, DaemonError>;

pub(super) fn routes(daemon: Arc<Daemon>) -> Router {
    let topics = Topic::ALL.into_iter().fold(Router::new(), |routes, topic| {
        let show = async move |State(daemon): Shared| {
            ([("content-type", "application/json")], views::View::of(&daemon, topic).into_json())
        };
        routes.route(&format!("/{}", views::name(topic)), get(show))
    });
    topics
        .route("/events", events::route())
        .route("/stop", post(async |State(daemon): Shared| set_stopped(&daemon, true).await))
        .route("/resume", post(async |State(daemon): Shared| set_stopped(&daemon, false).await))
        .route("/transfers/{id}", delete(cancel_transfer))
        .route("/send/{to}/{*name}", put(outbox::send))
        .route(
            "/send/{to}",
            put(async || {
                DaemonError::Invalid(
                    "the path needs a name after the callsign; curl adds one after a final /"
                        .into(),
                )
            }),
        )
        .route("/notes", post(outbox::send_note))
        .route("/log", get(log::search))
        .route("/drafts", post(outbox::create_draft))
        .route("/drafts/{id}", get(outbox::estimate).delete(outbox::discard_draft))
        .route("/drafts/{id}/files/{*name}", put(outbox::add_file))
        .route("/drafts/{id}/previews/{place}", get(files::preview_draft))
        .route("/drafts/{id}/queue", post(outbox::queue))
        .route("/outbox/{id}", get(outbox::show).delete(outbox::remove))
        .route("/outbox/{id}/files", get(files::list_queued))
        .route("/outbox/{id}/files/{place}", get(files::download_queued))
        .route("/outbox/{id}/cancel", post(outbox::cancel))
        .route("/outbox/{id}/retry", post(outbox::retry))
        .route("/history/{id}/files/{place}", get(files::download))
        .route("/history/{id}/previews/{place}", get(files::preview_received))
        .route("/inbox/read", post(inbox::mark_all_read))
        .route("/inbox/{id}/read", post(inbox::mark_read))
        .route("/inbox/{id}/file", get(inbox::download))
        .route("/inbox/{id}/preview", get(inbox::preview))
        .route("/inbox/{id}/folder", get(inbox::download_folder))
        .route("/inbox/{id}/folder/read", post(inbox::mark_folder_read))
        .route("/contacts", put(contacts::replace))
        .route("/contacts/{callsign}", put(contacts::set).delete(contacts::remove))
        .route("/ping/{callsign}", post(servers::ping))
        .route("/servers/{callsign}", get(servers::show))
        .route("/servers/{callsign}/list", post(servers::list))
        .route("/servers/{callsign}/fetch", post(servers::fetch))
        .fallback(async || DaemonError::NotFound("path in the API"))
        .layer(middleware::map_response(error::as_json))
        .with_state(daemon)
}

async fn set_stopped(daemon: &Daemon, stopped: bool) -> StatusCode {
    daemon.set_stopped(stopped).await;
    StatusCode::NO_CONTENT
}

async fn cancel_transfer(State(daemon): Shared, Path(id): Path<u64>) -> Answer<StatusCode> {
    daemon
        .jobs
        .cancel(id)
        .then_some(StatusCode::NO_CONTENT)
        .ok_or(DaemonError::NotFound("transfer"))
}

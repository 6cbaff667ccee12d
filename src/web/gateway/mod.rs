//! A web server whose pages are a file server's files, fetched over the air as a browser asks for them.

mod access;
mod cache;
mod listing;

use super::guard::{self, Hosts};
use crate::{
    actors::{
        files::{
            client::Client,
            transfer::{Transfer, TransferError},
        },
        link::Link,
        lock, now,
        services::http_server::{Lifetime, serve},
        station::{activity::Question, explain},
    },
    codec::files::{
        command::{Command, Denial},
        proof::BAD_SIGNATURE,
    },
    store::path::RemotePath,
    telemetry::Direction,
};
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri, header},
    middleware,
    response::{IntoResponse, Response},
    routing::get,
};
use cache::{Cache, Page};
use percent_encoding::percent_decode_str;
use std::{
    fs::File,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

/// A page may use its own server's files, and may reach no other server, such as a station's page.
const POLICY: &str = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; \
    form-action 'self'; worker-src 'none'; frame-ancestors 'self'";
/// A file is held in memory. This much takes four hours at 9600 bit/s.
const MAX_FILE_SIZE: u64 = 16 * 1024 * 1024;

/// The refusals that are about who asks, and those that are about the path.
const FORBIDDEN: [Denial; 1] = [Denial::Callsign];
const NOT_FOUND: [Denial; 7] = [
    Denial::CannotRead,
    Denial::NoFile,
    Denial::IsDirectory,
    Denial::Path,
    Denial::NameNotAllowed,
    Denial::NameCharacters,
    Denial::NameTooLong,
];

#[derive(Debug)]
pub(crate) struct GatewayOptions {
    /// Further names by which browsers reach it.
    pub names: Vec<String>,
    /// How many requests may wait for the air.
    pub queue: usize,
    pub max_request_time: Duration,
    pub max_file_size: u64,
    /// Zero for no cache.
    pub cache_time: Duration,
    pub caches_refusals: bool,
    pub caches_listing: bool,
    pub ignores_cache_control: bool,
    pub refuses_favicon: bool,
    pub disallows_robots: bool,
    pub needs_callsign: bool,
    pub log: Option<Arc<File>>,
}

struct Gateway {
    client: Client,
    /// Whoever else uses the client takes it too, since a server takes one command at a time.
    turn: Arc<tokio::sync::Mutex<()>>,
    options: GatewayOptions,
    hosts: Hosts,
    link: Link,
    places: Arc<Semaphore>,
    cache: Mutex<Cache>,
    /// When the server last failed to answer at all, and what the browser was told.
    silence: Mutex<Option<(Instant, Page)>>,
}

/// What a path stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Wanted {
    Listing,
    File(RemotePath),
}

/// Serves until the link closes. Returns the address.
pub(crate) async fn start(
    link: &Link,
    address: SocketAddr,
    client: Client,
    turn: Arc<tokio::sync::Mutex<()>>,
    options: GatewayOptions,
) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address).await?;
    let hosts = Hosts::new(address.ip(), &options.names);
    let places = Arc::new(Semaphore::new(options.queue));
    let gateway = Arc::new(Gateway {
        link: link.clone(),
        client,
        turn,
        options,
        hosts,
        places,
        cache: Mutex::default(),
        silence: Mutex::default(),
    });
    let routes = Router::new()
        .fallback(get(answer))
        .layer(middleware::from_fn_with_state(Arc::clone(&gateway), access::admit_and_log));
    let address = listener.local_addr()?;
    link.spawn_until_closed(serve(listener, routes.with_state(gateway), Lifetime::KeepAlive));
    Ok(address)
}

async fn answer(State(gateway): State<Arc<Gateway>>, uri: Uri, headers: HeaderMap) -> Response {
    let path = percent_decode_str(uri.path().trim_start_matches('/')).decode_utf8_lossy();
    let options = &gateway.options;
    let wanted = match path.to_ascii_lowercase().as_str() {
        "favicon.ico" if options.refuses_favicon => return StatusCode::NOT_FOUND.into_response(),
        "robots.txt" if options.disallows_robots => {
            return "User-agent: *\nDisallow: /\n".into_response();
        }
        "list" | "list.txt" => Ok(Wanted::Listing),
        _ if path.is_empty() || path.ends_with('/') => {
            RemotePath::parse(&format!("{path}index.html")).map(Wanted::File)
        }
        _ => RemotePath::parse(&path).map(Wanted::File),
    };
    let Ok(wanted) = wanted else {
        return (StatusCode::NOT_FOUND, "No server has such a path.\n").into_response();
    };
    let must_be_fresh = !options.ignores_cache_control
        && guard::text(&headers, "cache-control").is_some_and(|value| value.contains("no-cache"));
    let cached = lock(&gateway.cache).get(&wanted);
    let page = match (cached, Arc::clone(&gateway.places).try_acquire_owned()) {
        (Some(page), _) if !must_be_fresh => page,
        (_, Err(_)) => Page::text(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{} requests are waiting for the radio already.", options.queue),
        ),
        (_, Ok(place)) => {
            // It goes on if the browser leaves, so that the air time is not wasted.
            let fetching = Arc::clone(&gateway);
            let task = tokio::spawn(async move {
                (fetching.obtain(wanted, must_be_fresh).await, drop(place)).0
            });
            task.await.unwrap_or_else(|error| {
                Page::text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
            })
        }
    };
    let Page { status, kind, content } = page;
    let caching = if status.is_success() { "private, no-cache" } else { "no-store" };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, caching),
    ];
    (status, headers, content).into_response()
}

impl Gateway {
    async fn obtain(&self, wanted: Wanted, must_be_fresh: bool) -> Page {
        let asked = now();
        let _turn = self.turn.lock().await;
        // It may have come for a request that was ahead of this one.
        if let Some(page) = lock(&self.cache).get(&wanted)
            && !must_be_fresh
        {
            return page;
        }
        // Each of the requests that have waited for a silent server would call it for minutes more.
        if let Some((_, page)) = lock(&self.silence).clone().filter(|&(at, _)| at > asked) {
            return page;
        }
        /// Time for a TNC that is just connecting.
        const TNC_PATIENCE: Duration = Duration::from_secs(3);
        if timeout(TNC_PATIENCE, self.link.up()).await.is_err() {
            return Page::text(StatusCode::SERVICE_UNAVAILABLE, "The TNC is not connected.".into());
        }
        let began = now();
        let (page, may_keep) = match timeout(self.options.max_request_time, self.fetch(&wanted))
            .await
        {
            Ok(Ok(page)) => (page, wanted != Wanted::Listing || self.options.caches_listing),
            Ok(Err(error @ TransferError::NoAnswer(server))) => {
                let cause = explain::silence_after(&self.link, server, Question::Command, began);
                let page = Page::text(status_of(&error), format!("{error}: {cause}"));
                *lock(&self.silence) = Some((now(), page.clone()));
                (page, false)
            }
            Ok(Err(error)) => {
                let status = status_of(&error);
                (
                    Page::text(status, error.to_string()),
                    status.is_client_error() && self.options.caches_refusals,
                )
            }
            Err(_) => (
                Page::text(
                    StatusCode::GATEWAY_TIMEOUT,
                    "The file has not come in the time allowed.".into(),
                ),
                false,
            ),
        };
        if may_keep {
            lock(&self.cache).put(wanted, page.clone(), self.options.cache_time);
        }
        page
    }

    async fn fetch(&self, wanted: &Wanted) -> Result<Page, TransferError> {
        let (kind, content) = match wanted {
            Wanted::Listing => {
                let (transfer, listing) = self.client.start_list("").await?;
                finish(transfer).await?;
                (
                    "text/html; charset=utf-8",
                    listing::html(self.client.server(), &listing()?).into_bytes(),
                )
            }
            Wanted::File(path) => {
                let (transfer, content) = self
                    .client
                    .fetch(
                        Command::Get(path.as_str()),
                        self.options.max_file_size.min(MAX_FILE_SIZE),
                    )
                    .await?;
                finish(transfer).await?;
                let content = content();
                (media_type(path.name(), &content), content)
            }
        };
        Ok(Page { status: StatusCode::OK, kind, content: content.into() })
    }
}

fn status_of(error: &TransferError) -> StatusCode {
    let is_any = |reason: &str, denials: &[Denial]| {
        denials.iter().any(|it| reason.starts_with(&it.to_string()))
    };
    match error {
        TransferError::NoAnswer(_) | TransferError::Silence(_) => StatusCode::GATEWAY_TIMEOUT,
        TransferError::KeyRequired(_) => StatusCode::FORBIDDEN,
        TransferError::Refused(_) if error.is_passing() => StatusCode::SERVICE_UNAVAILABLE,
        TransferError::Refused(reason) if reason == BAD_SIGNATURE || is_any(reason, &FORBIDDEN) => {
            StatusCode::FORBIDDEN
        }
        TransferError::Refused(reason) if is_any(reason, &NOT_FOUND) => StatusCode::NOT_FOUND,
        _ => StatusCode::BAD_GATEWAY,
    }
}

/// A page may name its own encoding, which plain text cannot.
fn media_type(name: &str, content: &[u8]) -> &'static str {
    match mime_guess::from_path(name).first_raw() {
        Some("text/plain") if str::from_utf8(content).is_ok() => "text/plain; charset=utf-8",
        kind => kind.unwrap_or("application/octet-stream"),
    }
}

async fn finish(transfer: Transfer) -> Result<(), TransferError> {
    let cancel = transfer.cancel_on_drop();
    transfer.log_end(Direction::Received).await?;
    cancel.disarm();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_says_whether_the_file_the_right_or_the_server_is_missing() {
        let server = "W1AW".parse().unwrap();
        let refused = |denial: Denial| TransferError::Refused(denial.to_string());
        for (error, status) in [
            (refused(Denial::CannotRead), 404),
            (refused(Denial::Callsign), 403),
            (TransferError::KeyRequired(server), 403),
            (refused(Denial::Busy), 503),
            (TransferError::Refused("disk error".into()), 502),
            (TransferError::NoAnswer(server), 504),
            (TransferError::Silence(server), 504),
        ] {
            assert_eq!(status_of(&error).as_u16(), status, "{error}");
        }
    }
}

//! The page's own files, which are built into the program.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../page/src/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "api.js",
    "dom.js",
    "draft.js",
    "format.js",
    "state.js",
    "contact.js",
    "stop.js",
    "parts.js",
    "send.js",
    "transfers.js",
    "history.js",
    "inbox.js",
    "remote.js",
    "channel.js",
    "plot.js",
    "ping.js",
    "roster.js",
    "alerts.js",
    "notes.js",
    "net.js",
    "rollcall.js",
    "contacts.js",
    "log.js",
    "route.js",
    "standing.js",
    "carried.js",
];

pub(super) fn routes() -> Router {
    FILES.iter().fold(Router::new(), |routes, &(name, content)| {
        let kind = format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
        routes.route(
            &format!("/{}", name.trim_end_matches("index.html")),
            get(([(CONTENT_TYPE, kind)], content)),
        )
    })
}

//! What has been fetched lately.

use super::Wanted;
use crate::actors::now;
use axum::http::StatusCode;
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Past either limit the oldest go.
const MAX_PAGES: usize = 1024;
const MAX_BYTES: usize = 32 * 1024 * 1024;

#[derive(Clone, Debug)]
pub(super) struct Page {
    pub status: StatusCode,
    pub kind: &'static str,
    pub content: Bytes,
}

impl Page {
    pub fn text(status: StatusCode, line: String) -> Self {
        Self { status, kind: "text/plain; charset=utf-8", content: (line + "\n").into() }
    }
}

/// Oldest first, each with when it expires.
#[derive(Debug, Default)]
pub(super) struct Cache(VecDeque<(Wanted, Page, Instant)>);

impl Cache {
    pub fn get(&mut self, wanted: &Wanted) -> Option<Page> {
        self.0.retain(|(_, _, expires)| now() < *expires);
        self.0.iter().find(|(its, ..)| its == wanted).map(|(_, page, _)| page.clone())
    }

    pub fn put(&mut self, wanted: Wanted, page: Page, life: Duration) {
        self.0.retain(|(its, ..)| *its != wanted);
        self.0.push_back((wanted, page, now() + life));
        while self.0.len() > MAX_PAGES
            || self.0.iter().map(|(_, page, _)| page.content.len()).sum::<usize>() > MAX_BYTES
        {
            self.0.pop_front();
        }
    }
}

//! Server-sent events: every topic at once, and then each whenever it changes.

use super::{
    Answer, Shared,
    views::{self, View},
};
use crate::actors::daemon::{
    Daemon, DaemonError,
    changes::{Revisions, Topic},
};
use axum::{
    extract::{Query, State},
    response::{IntoResponse, Sse, sse::Event},
    routing::{MethodRouter, get},
};
use futures::{StreamExt, stream};
use serde::Deserialize;
use std::{
    collections::HashMap,
    convert::Infallible,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{Instant, sleep, timeout_at},
};

/// More pages than one operator has open, and few enough to leave connections for the stop button.
const MAX_STREAMS: usize = 16;
/// Changes are gathered for this long, so that a fast channel costs a small board little.
const GATHER: Duration = Duration::from_millis(250);
/// The station's own state comes this often in any case, by which a page knows that it is still there.
const HEARTBEAT: Duration = Duration::from_secs(5);

/// Other parameters are ignored here, since clients of event streams add their own to defeat caches.
#[derive(Deserialize)]
struct Form {
    /// Send only the rows of a list that have changed.
    #[serde(default)]
    changes: bool,
}

pub(super) fn route() -> MethodRouter<Arc<Daemon>> {
    let places = Arc::new(Semaphore::new(MAX_STREAMS));
    get(async move |State(daemon): Shared, Query(form): Query<Form>| open(daemon, places, form))
}

fn open(daemon: Arc<Daemon>, places: Arc<Semaphore>, form: Form) -> Answer<impl IntoResponse> {
    let place = places
        .try_acquire_owned()
        .map_err(|_| DaemonError::Busy(format!("{MAX_STREAMS} pages are open already")))?;
    let feed = Feed {
        changes: daemon.changes.watch(),
        daemon,
        sent: None,
        form,
        rows: Default::default(),
        hasher: RandomState::new(),
        heartbeat: Instant::now(),
        _place: place,
    };
    let batches =
        stream::unfold(feed, async |mut feed| Some((stream::iter(feed.next().await), feed)));
    // Without this header nginx holds events back until it has a buffer full.
    Ok(([("x-accel-buffering", "no")], Sse::new(batches.flatten().map(Ok::<_, Infallible>))))
}

/// It holds no queue: a slow reader skips to the latest state.
struct Feed {
    daemon: Arc<Daemon>,
    changes: watch::Receiver<Revisions>,
    sent: Option<Revisions>,
    form: Form,
    /// For each list that has been sent in changes, the hashes of the rows that the client has, by their IDs.
    rows: [Option<HashMap<u64, u64>>; Topic::ALL.len()],
    hasher: RandomState,
    heartbeat: Instant,
    _place: OwnedSemaphorePermit,
}

impl Feed {
    async fn next(&mut self) -> Vec<Event> {
        if self.sent.is_some() {
            sleep(GATHER).await;
            // Either a change or the time ends the wait.
            let _ = timeout_at(self.heartbeat, self.changes.changed()).await;
        }
        let revisions = *self.changes.borrow_and_update();
        let is_due = Instant::now() >= self.heartbeat;
        if is_due {
            self.heartbeat = Instant::now() + HEARTBEAT;
        }
        let before = self.sent.replace(revisions);
        let is_news = |&topic: &Topic| {
            before.is_none_or(|before| before[topic as usize] != revisions[topic as usize])
                || (is_due && topic == Topic::Station)
        };
        // The inbox is too long to be sent whole at each change.
        let has_inbox = self.form.changes;
        Topic::ALL
            .into_iter()
            .filter(|&topic| has_inbox || topic != Topic::Inbox)
            .filter(is_news)
            .map(|topic| self.event(topic))
            .collect()
    }

    fn event(&mut self, topic: Topic) -> Event {
        let data = match View::of(&self.daemon, topic) {
            View::Rows(rows) if self.form.changes || topic == Topic::Monitor => {
                self.changes(topic, rows)
            }
            view => view.into_json(),
        };
        Event::default().event(views::name(topic)).data(data)
    }

    /// What has changed in a list since it was last sent. In the plain form, that is just the monitor's new lines.
    fn changes(&mut self, topic: Topic, rows: Vec<(u64, String)>) -> String {
        let hashes: HashMap<_, _> =
            rows.iter().map(|(id, row)| (*id, self.hasher.hash_one(row))).collect();
        let sent = &mut self.rows[topic as usize];
        let is_whole = sent.is_none();
        let before = sent.take().unwrap_or_default();
        let changed = rows.into_iter().filter(|(id, _)| before.get(id) != hashes.get(id));
        let changed = views::list(changed.map(|(_, row)| row));
        let removed =
            views::list(before.keys().filter(|id| !hashes.contains_key(id)).map(u64::to_string));
        *sent = Some(hashes);
        match self.form.changes {
            true => format!(r#"{{"is_whole":{is_whole},"changed":{changed},"removed":{removed}}}"#),
            false => changed,
        }
    }
}

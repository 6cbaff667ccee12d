//! Server-sent events: every topic at once, and then each whenever it changes.

use super::{Answer, Shared, views};
use crate::actors::daemon::{
    Daemon, DaemonError,
    changes::{Revisions, Topic},
};
use axum::{
    extract::State,
    response::{IntoResponse, Sse, sse::Event},
    routing::{MethodRouter, get},
};
use futures::{StreamExt, stream};
use std::{convert::Infallible, sync::Arc, time::Duration};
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

pub(super) fn route() -> MethodRouter<Arc<Daemon>> {
    let places = Arc::new(Semaphore::new(MAX_STREAMS));
    get(async move |State(daemon): Shared| open(daemon, places))
}

fn open(daemon: Arc<Daemon>, places: Arc<Semaphore>) -> Answer<impl IntoResponse> {
    let place = places
        .try_acquire_owned()
        .map_err(|_| DaemonError::Busy(format!("{MAX_STREAMS} pages are open already")))?;
    let feed = Feed {
        changes: daemon.changes.watch(),
        daemon,
        sent: None,
        last_line: 0,
        heartbeat: Instant::now(),
        _place: place,
    };
    let batches =
        stream::unfold(feed, async |mut feed| Some((stream::iter(feed.next().await), feed)));
    Ok(Sse::new(batches.flatten().map(Ok::<_, Infallible>)))
}

/// It holds no queue: a slow reader skips to the latest state.
struct Feed {
    daemon: Arc<Daemon>,
    changes: watch::Receiver<Revisions>,
    sent: Option<Revisions>,
    last_line: u64,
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
        Topic::ALL.into_iter().filter(is_news).map(|topic| self.event(topic)).collect()
    }

    /// That of the monitor has only the new lines.
    fn event(&mut self, topic: Topic) -> Event {
        let data = match topic {
            Topic::Monitor => {
                let lines = self.daemon.channel_monitor.lines_after(self.last_line);
                self.last_line = lines.last().map_or(self.last_line, |line| line.id);
                views::text(&lines)
            }
            _ => views::json(&self.daemon, topic),
        };
        Event::default().event(views::name(topic)).data(data)
    }
}

//! Telling any number of watchers what has changed, at no cost while there are none.

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Station,
    Transfers,
    Outbox,
    History,
    Heard,
    Channel,
    Monitor,
    Servers,
    Inbox,
    Contacts,
}

impl Topic {
    pub const ALL: [Self; 10] = [
        Self::Station,
        Self::Transfers,
        Self::Outbox,
        Self::History,
        Self::Heard,
        Self::Channel,
        Self::Monitor,
        Self::Servers,
        Self::Inbox,
        Self::Contacts,
    ];
}

/// How often each topic has changed.
pub(crate) type Revisions = [u64; Topic::ALL.len()];

#[derive(Clone, Debug, Default)]
pub(crate) struct Changes(watch::Sender<Revisions>);

impl Changes {
    pub fn note(&self, topic: Topic) {
        self.0.send_modify(|revisions| revisions[topic as usize] += 1);
    }

    pub fn watch(&self) -> watch::Receiver<Revisions> {
        self.0.subscribe()
    }
}

//! A whole station in one long-running process: what comes in, what is to go
//! out, what has happened, and who has been heard.

pub(crate) mod arrivals;
pub(crate) mod changes;
pub(crate) mod channel_monitor;
pub(crate) mod contacts;
pub(crate) mod drafts;
mod error;
pub(crate) mod history;
mod ids;
pub(crate) mod jobs;
pub(crate) mod outbox;
pub(crate) mod servers;
mod stored;
mod tally;
#[cfg(test)]
mod tests;

pub(crate) use error::DaemonError;

use crate::{
    actors::{
        blocking,
        files::{
            inbox::{Inbox, ReceiveOptions},
            options::SendOptions,
            transfer::Transfer,
        },
        station::Station,
    },
    store::{
        roster::RosterFile,
        state::{StateDirectory, outbox::Spool},
    },
    telemetry::Direction,
};
use changes::{Changes, Topic};
use channel_monitor::ChannelMonitor;
use contacts::Contacts;
use drafts::Drafts;
use history::History;
use jobs::Jobs;
use outbox::{Outbox, RelayPolicy};
use servers::Servers;
use std::{io, sync::Arc, time::Duration};
use stored::{RETRY, Saver};
use tokio::{sync::mpsc, time::sleep};
use tracing::{info, warn};

/// What a daemon needs to know beyond its station.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// For the outbox and for commands to servers. Its digipeater path is unused, since each request names its own.
    pub send: SendOptions,
    /// For what is fetched from servers.
    pub downloads: ReceiveOptions,
    /// An entry of the outbox is given up at this age.
    pub max_age: Duration,
    pub relaying: RelayPolicy,
    /// The roster, unless it is the one in the state directory.
    pub contacts: Option<RosterFile>,
    /// Where the TNC is, and whether files are served. The page shows both, and nothing else reads them.
    pub tnc: String,
    pub serves: bool,
    /// What the page tells a newcomer to the demo.
    pub introduction: Option<String>,
}

pub(crate) struct Daemon {
    pub station: Station,
    pub settings: Settings,
    pub changes: Changes,
    pub history: Arc<History>,
    pub jobs: Arc<Jobs>,
    pub servers: Arc<Servers>,
    pub contacts: Arc<Contacts>,
    pub outbox: Arc<Outbox>,
    pub drafts: Drafts,
    pub channel_monitor: Arc<ChannelMonitor>,
    pub state: Arc<StateDirectory>,
    stop_saver: Arc<Saver>,
}

impl Daemon {
    /// Call this before anything else can transmit on the link. If the last run ended with transmitting stopped, the
    /// link is stopped only here.
    pub async fn start(
        station: Station,
        state: Arc<StateDirectory>,
        settings: Settings,
    ) -> io::Result<Arc<Self>> {
        let link = station.link();
        let changes = Changes::default();
        let marker = state.stop_marker();
        if blocking(move || marker.try_exists()).await? {
            link.tnc().set_stopped(true);
            warn!(
                "transmitting is stopped, as it was left; resume it on the page, or delete {}",
                state.stop_marker().display()
            );
        }
        let contacts = Contacts::open(settings.contacts.clone(), &state, changes.clone()).await;
        let history = Arc::new(History::open(&station, &state, &contacts, changes.clone()).await?);
        let jobs = Arc::new(Jobs::new(link.clone(), Arc::clone(&history), changes.clone()));
        let servers = Arc::new(Servers::new(
            station.clone(),
            &settings,
            Arc::clone(&contacts),
            Arc::clone(&jobs),
            changes.clone(),
        ));
        let outbox = Outbox::start(
            &state,
            &settings,
            Arc::clone(&servers),
            Arc::clone(&jobs),
            changes.clone(),
        )
        .await?;
        let channel_monitor =
            ChannelMonitor::start(&station, &state, Arc::clone(&outbox), changes.clone()).await?;
        let drafts = Drafts::new(
            Spool::new(state.path()),
            Arc::clone(&outbox),
            settings.downloads.max_file_size,
        );
        let daemon = Arc::new(Self {
            station,
            settings,
            changes,
            history,
            jobs,
            servers,
            contacts,
            outbox,
            drafts,
            channel_monitor,
            state,
            stop_saver: Arc::default(),
        });
        daemon.station.link().spawn_until_closed(Arc::clone(&daemon).keep_stop_saved());
        Ok(daemon)
    }

    /// Takes the files that `inbox` is offered, until the link closes.
    pub fn receive_from(&self, mut inbox: Inbox) {
        inbox.depot = Some(self.outbox.clone());
        let jobs = Arc::clone(&self.jobs);
        let link = self.station.link().clone();
        self.station.link().spawn(async move {
            while let Some(transfer) = inbox.next().await {
                info!("receiving {} from {}", transfer.name(), transfer.far_end);
                let logged = transfer.clone().log_end(Direction::Received);
                let recorded = jobs.observe(transfer, Direction::Received);
                link.spawn(async move { drop(tokio::join!(logged, recorded)) });
            }
        });
    }

    /// Shows and records the `transfers` of a file server.
    pub fn observe(&self, mut transfers: mpsc::Receiver<(Transfer, Direction)>) {
        let jobs = Arc::clone(&self.jobs);
        let link = self.station.link().clone();
        self.station.link().spawn_until_closed(async move {
            while let Some((transfer, direction)) = transfers.recv().await {
                link.spawn(jobs.observe(transfer, direction));
            }
        });
    }

    /// Ends all transmitting at once, or allows it again. The outbox keeps what was under way.
    pub async fn set_stopped(&self, stopped: bool) {
        if self.station.link().tnc().set_stopped(stopped) != stopped {
            info!("transmitting is {}", if stopped { "stopped" } else { "allowed again" });
        }
        if stopped {
            self.jobs.interrupt_all();
        }
        self.outbox.wake();
        self.changes.note(Topic::Station);
        self.save_stop().await;
    }

    /// Tries again after a save that has failed, so that the problem does not outlast its cause.
    async fn keep_stop_saved(self: Arc<Self>) {
        loop {
            sleep(RETRY).await;
            if self.stop_saver.problem().is_some() {
                self.save_stop().await;
            }
        }
    }

    async fn save_stop(&self) {
        let state = Arc::clone(&self.state);
        let saver = Arc::clone(&self.stop_saver);
        let link = self.station.link().clone();
        let write = move || state.mark_stopped(link.tnc().is_stopped());
        blocking(move || saver.save("the stop button", write)).await;
    }

    /// Why something cannot be saved at present, as on a full disk.
    pub fn storage_problem(&self) -> Option<String> {
        [
            self.stop_saver.problem(),
            self.history.problem(),
            self.channel_monitor.problem(),
            self.outbox.problem(),
        ]
        .into_iter()
        .flatten()
        .next()
    }

    /// Saves what is still unsaved. Call it once the link has closed.
    pub async fn close(&self) {
        self.outbox.note_ages();
        tokio::join!(
            self.history.save(),
            self.channel_monitor.save(),
            self.outbox.save(),
            self.save_stop()
        );
    }
}

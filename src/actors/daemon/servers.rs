//! What the station asks of others: pings, listings, downloads and deliveries.

use super::{
    DaemonError, Settings,
    changes::{Changes, Topic},
    contacts::Contacts,
    history::Way,
    jobs::{Job, Jobs},
};
use crate::{
    actors::{
        files::{
            airtime::AirTime,
            client::Client,
            group::{GroupError, check_group},
            inbox::ReceiveOptions,
            options::{Broadcast, Protocol, SendOptions},
            outgoing::Outgoing,
            parcel::new_label,
            ping::{Echo, LONG_PADDING, Pinger, Probe},
            transfer::{FileOutcome, Transfer, TransferError},
        },
        link::Link,
        lock, now,
        station::{
            Station,
            activity::{Doing, Phase},
        },
    },
    codec::{
        ax25::{Via, callsign::Callsign},
        files::{command::LISTING_NAME, listing::Listing},
    },
    store::{
        batch::Batch,
        path::within,
        state::{
            entry::{Address, Handling, Recipient},
            relayed::Relayed,
        },
    },
    telemetry::Direction,
};
use jiff::Timestamp;
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit, Semaphore, watch};
use tracing::info;

/// The most servers whose listings are remembered. A further one replaces the server that was asked longest ago.
const MAX_SERVERS: usize = 8;
/// The most pings and listings that may wait for their turn.
const MAX_REQUESTS: usize = 32;
/// Asking a busy server costs air time, so an entry of the outbox is put off after this long.
const OUTBOX_BUSY_PATIENCE: Duration = Duration::from_secs(300);
/// A ping gets past a transfer three times in four, and this is the time for three tries.
const CROWDED_PING_PATIENCE: Duration = Duration::from_secs(180);

/// What is known of one server's files.
#[derive(Clone, Debug, Default)]
pub(crate) struct Known {
    pub asked: Timestamp,
    pub is_asking: bool,
    /// Why the latest request for its listing has failed.
    pub error: Option<String>,
    pub latest: Option<ReceivedListing>,
}

#[derive(Clone, Debug)]
pub(crate) struct ReceivedListing {
    pub time: Timestamp,
    pub listing: Arc<Listing>,
}

pub(crate) struct Servers {
    station: Station,
    send: SendOptions,
    downloads: ReceiveOptions,
    known: Mutex<BTreeMap<Callsign, Known>>,
    places: Arc<Semaphore>,
    /// A new command makes a server end the one before it. So the requests for each server take turns by these locks.
    turns: Mutex<BTreeMap<Callsign, Weak<tokio::sync::Mutex<()>>>>,
    pinging: tokio::sync::Mutex<()>,
    contacts: Arc<Contacts>,
    jobs: Arc<Jobs>,
    changes: Changes,
}

impl Servers {
    pub(super) fn new(
        station: Station,
        settings: &Settings,
        contacts: Arc<Contacts>,
        jobs: Arc<Jobs>,
        changes: Changes,
    ) -> Self {
        Self {
            station,
            send: settings.send.clone(),
            downloads: settings.downloads.clone(),
            known: Mutex::default(),
            places: Arc::new(Semaphore::new(MAX_REQUESTS)),
            turns: Mutex::default(),
            pinging: tokio::sync::Mutex::default(),
            contacts,
            jobs,
            changes,
        }
    }

    pub(super) fn station(&self) -> &Station {
        &self.station
    }

    pub(super) fn link(&self) -> &Link {
        self.station.link()
    }

    pub fn known(&self) -> BTreeMap<Callsign, Known> {
        lock(&self.known).clone()
    }

    pub fn options(&self, handling: &Handling) -> SendOptions {
        let options = SendOptions {
            via: handling.via.clone(),
            priority: handling.priority,
            ..self.send.clone()
        };
        if handling.is_broadcast {
            // A signature answers a challenge, which a broadcast cannot hear.
            return SendOptions { broadcast: Some(Broadcast::default()), key: None, ..options };
        }
        options
    }

    /// As [`Self::options`], with the path to `peer`.
    pub(super) fn options_to(&self, peer: Callsign, handling: &Handling) -> SendOptions {
        SendOptions { via: self.path_to(peer, &handling.via), ..self.options(handling) }
    }

    /// The path that a request has `given`, or else the roster's. That is looked up for each try, so mending the
    /// roster also helps what is queued already.
    fn path_to(&self, peer: Callsign, given: &Via) -> Via {
        self.contacts.roster().path_to(peer, (!given.is_empty()).then_some(given))
    }

    pub fn max_file_size(&self) -> u64 {
        self.downloads.max_file_size
    }

    pub fn air_time(&self, handling: &Handling) -> AirTime {
        AirTime::on(self.station.link(), &self.options(handling))
    }

    /// A client whose commands `job` shows, once no earlier request of ours has the server.
    async fn client(
        &self,
        server: Callsign,
        handling: &Handling,
        job: &mut Job,
    ) -> Result<(Client, OwnedMutexGuard<()>), TransferError> {
        let mut client =
            Client::new(self.station.clone(), server, self.options_to(server, handling));
        if job.is_of_outbox() {
            client.busy_patience = OUTBOX_BUSY_PATIENCE;
        }
        client.doing = Arc::clone(&job.doing);
        *lock(&job.doing) = Doing::Queueing;
        let turn = job.run(self.turn(server)).await?;
        *lock(&job.doing) = Doing::Calling;
        Ok((client, turn))
    }

    /// Checks that files could go to `address`, and returns its stations with their routes.
    pub(super) fn recipients_at(
        &self,
        Address { to, through, handling }: &Address,
    ) -> Result<Vec<Recipient>, DaemonError> {
        let options = self.options(handling);
        check_group(to, &options).map_err(|error| DaemonError::Invalid(error.to_string()))?;
        options.usable_protocol().map_err(|why| DaemonError::Invalid(why.into()))?;
        if handling.directory.is_some() && (to.len() > 1 || handling.is_broadcast) {
            return Err(DaemonError::Invalid(
                "an upload is for one server, so `directory` goes with neither a list nor a broadcast".into(),
            ));
        }
        if handling.fetch.as_ref().is_some_and(|path| path.trim_matches('/').is_empty()) {
            return Err(DaemonError::Invalid("name a file or a directory".into()));
        }
        let may_be_relayed = !handling.is_broadcast && !handling.needs_server();
        if !may_be_relayed && through.as_ref().is_some_and(|relays| !relays.is_empty()) {
            return Err(DaemonError::Invalid(
                "a relay carries neither an upload nor a broadcast, so leave out `through`".into(),
            ));
        }
        let roster = self.contacts.roster();
        let recipient = |&peer| {
            self.check_peer(peer)?;
            let route = roster.route(self.station.callsign(), peer, through.as_ref());
            let route = route.map_err(DaemonError::Invalid)?;
            let Some(route) = route.filter(|_| may_be_relayed) else {
                return Ok(Recipient::new(peer, None));
            };
            if options.usable_protocol() == Ok(Protocol::Classic) {
                return Err(DaemonError::Invalid(format!(
                    "{peer} is reached through a relay, which needs the fast protocol"
                )));
            }
            Ok(Recipient::new(peer, Some(Relayed::new(new_label(route, true)?))))
        };
        to.iter().map(recipient).collect()
    }

    fn check_peer(&self, peer: Callsign) -> Result<(), DaemonError> {
        if peer == self.station.callsign() {
            return Err(DaemonError::Invalid(format!("{peer} is this station")));
        }
        Ok(())
    }

    async fn turn(&self, server: Callsign) -> Result<OwnedMutexGuard<()>, TransferError> {
        let turn = {
            let mut turns = lock(&self.turns);
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&server).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(server, Arc::downgrade(&turn));
            turn
        };
        Ok(turn.lock_owned().await)
    }

    /// Checks that a request to `peer` can go on the air.
    pub(super) fn check_can_ask(&self, peer: Callsign) -> Result<(), DaemonError> {
        self.check_peer(peer)?;
        if self.link().tnc().is_stopped() {
            return Err(DaemonError::Stopped);
        }
        self.link().is_up().then_some(()).ok_or(DaemonError::NoTnc)
    }

    /// Takes one of the [`MAX_REQUESTS`] places for a request to `peer`.
    fn admit(&self, peer: Callsign) -> Result<OwnedSemaphorePermit, DaemonError> {
        self.check_can_ask(peer)?;
        Arc::clone(&self.places)
            .try_acquire_owned()
            .map_err(|_| DaemonError::Busy(format!("{MAX_REQUESTS} requests are waiting already")))
    }

    pub async fn ping(&self, peer: Callsign, via: &Via) -> Result<Option<Echo>, DaemonError> {
        let _place = self.admit(peer)?;
        tokio::select! {
            echo = self.ping_until_sure(peer, via) => Ok(echo),
            () = self.jobs.interrupted() => Err(DaemonError::Stopped),
        }
    }

    /// A ping that is lost among a transfer's bursts shows nothing, and is repeated. The last one also asks in the ways
    /// that older stations understand.
    async fn ping_until_sure(&self, peer: Callsign, via: &Via) -> Option<Echo> {
        let _alone = self.pinging.lock().await;
        let via = self.path_to(peer, via);
        let mut pinger = Pinger::new(&self.station, peer, &via);
        let probe = |for_older| Probe { padding: LONG_PADDING, for_older };
        let first = now();
        loop {
            let began = now();
            if let Some(echo) = pinger.ping(probe(false)).await {
                return Some(echo);
            }
            let is_crowded = self.link().port().neighbours().is_crowded_since(began)
                || self.jobs.list().iter().any(|job| job.activity.phase == Phase::Transferring);
            if !is_crowded || now() - first >= CROWDED_PING_PATIENCE {
                return pinger.ping(probe(true)).await;
            }
        }
    }

    /// Starts asking for a server's listing, unless that is under way.
    pub fn list(self: &Arc<Self>, server: Callsign, via: &Via) -> Result<(), DaemonError> {
        let place = self.admit(server)?;
        let was_asking = self.change(server, |known| {
            known.asked = Timestamp::now();
            known.error = None;
            std::mem::replace(&mut known.is_asking, true)
        });
        if !was_asking {
            let servers = Arc::clone(self);
            let handling = Handling { via: via.clone(), ..Handling::default() };
            let mut job = self.jobs.begin(Way::Received, server, LISTING_NAME, None);
            self.link().spawn_until_closed(async move {
                let _place = place;
                let outcome = servers.ask_for_listing(server, &handling, &mut job).await;
                servers.change(server, |known| {
                    known.is_asking = false;
                    known.error = outcome.as_ref().err().map(|error| job.explain(error));
                    if let Ok(listing) = outcome {
                        known.latest = Some(ReceivedListing {
                            time: Timestamp::now(),
                            listing: Arc::new(listing),
                        });
                    }
                });
            });
        }
        Ok(())
    }

    async fn ask_for_listing(
        &self,
        server: Callsign,
        handling: &Handling,
        job: &mut Job,
    ) -> Result<Listing, TransferError> {
        let (client, _turn) = self.client(server, handling, job).await?;
        let (transfer, listing) = job.run(client.start_list("")).await?;
        job.follow(transfer, |_| {}).await?;
        listing()
    }

    fn change<R>(&self, server: Callsign, change: impl FnOnce(&mut Known) -> R) -> R {
        let mut known = lock(&self.known);
        if known.len() >= MAX_SERVERS
            && !known.contains_key(&server)
            && let Some((&oldest, _)) = known.iter().min_by_key(|(_, known)| known.asked)
        {
            known.remove(&oldest);
        }
        self.changes.note(Topic::Servers);
        change(known.entry(server).or_default())
    }

    /// Fetches a file, or a directory if `path` ends in `/`.
    pub(super) async fn download(
        &self,
        server: Callsign,
        handling: &Handling,
        path: &str,
        job: &mut Job,
        on_file: impl FnMut(&FileOutcome),
    ) -> Result<(), TransferError> {
        let (client, _turn) = self.client(server, handling, job).await?;
        let transfer = match path.strip_suffix('/') {
            Some(directory) => {
                job.run(client.get_batch(directory, &self.downloads)).await?.ok_or_else(|| {
                    TransferError::Unsuitable(
                        "this server sends no folders, so fetch the files one by one".into(),
                    )
                })?
            }
            None => job.run(client.get(path, &self.downloads)).await?,
        };
        logged(job, transfer, Direction::Received, on_file).await
    }

    /// Starts sending `batch`, and returns a transfer for each station.
    pub(super) fn send(
        &self,
        to: &[Callsign],
        handling: &Handling,
        batch: &Batch,
        repeats_wait: Option<watch::Receiver<bool>>,
    ) -> Result<Vec<Transfer>, GroupError> {
        let options = SendOptions { repeats_wait, ..self.options(handling) };
        if handling.is_broadcast {
            return self.station.send_to_group(to, batch, &options);
        }
        self.station.send_by_paths(to, batch, &options, |peer| self.path_to(peer, &handling.via))
    }

    /// Uploads `batch`, and tells `on_file` of each file under its name in the batch.
    pub(super) async fn upload(
        &self,
        server: Callsign,
        handling: &Handling,
        batch: Batch,
        job: &mut Job,
        mut on_file: impl FnMut(&FileOutcome),
    ) -> Result<(), TransferError> {
        let directory = handling.directory.as_deref().unwrap_or_default();
        let (client, _turn) = self.client(server, handling, job).await?;
        let is_lone = batch.files.len() == 1;
        if batch.only_file().is_none()
            && let Some(transfer) = job.run(client.put_batch(directory, batch.clone())).await?
        {
            return logged(job, transfer, Direction::Sent, on_file).await;
        }
        job.run(client.make_directories(directory, &batch)).await?;
        for file in batch.files {
            let name = file.name.clone();
            let upload = async {
                let transfer = job
                    .run(client.put(Outgoing::of_batch(&within(directory, &name), file)))
                    .await?;
                let tell = |sent: &FileOutcome| {
                    let result = sent.result.as_ref().cloned().map_err(TransferError::duplicate);
                    on_file(&FileOutcome { name: name.clone(), result });
                };
                logged(job, transfer, Direction::Sent, tell).await
            };
            upload.await.inspect_err(|error| {
                if !is_lone && matches!(error, TransferError::Refused(_)) {
                    job.note(&FileOutcome { name, result: Err(error.duplicate()) });
                }
            })?;
        }
        Ok(())
    }
}

/// Follows `transfer` as `job`, and logs how it goes.
pub(super) async fn logged(
    job: &mut Job,
    transfer: Transfer,
    direction: Direction,
    on_file: impl FnMut(&FileOutcome),
) -> Result<(), TransferError> {
    if matches!(direction, Direction::Sent) {
        info!("sending {} to {}", transfer.name(), transfer.far_end);
    }
    tokio::join!(job.follow(transfer.clone(), on_file), transfer.log_end(direction)).0
}

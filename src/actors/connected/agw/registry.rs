//! Which client gets the calls to which callsign.

use crate::{
    actors::{connected::Call, link::Link, lock},
    codec::ax25::callsign::Callsign,
    protocol::connected::Options,
};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;

/// The clients that have registered one callsign. As with Direwolf several may, and the latest is called.
struct Holders {
    clients: Vec<mpsc::Sender<Call>>,
    _listening: DropGuard,
}

/// What the clients of one port share.
pub(super) struct Registry {
    pub link: Link,
    pub options: Options,
    callsigns: Mutex<HashMap<Callsign, Holders>>,
}

/// Dropping it releases the callsign.
pub(super) struct Registration {
    registry: Arc<Registry>,
    callsign: Callsign,
    client: mpsc::Sender<Call>,
}

impl Registry {
    pub fn new(link: &Link, options: Options) -> Arc<Self> {
        Arc::new(Self { link: link.clone(), options, callsigns: Mutex::default() })
    }

    pub fn register(
        self: &Arc<Self>,
        callsign: Callsign,
        client: mpsc::Sender<Call>,
    ) -> Registration {
        let mut callsigns = lock(&self.callsigns);
        let holders = callsigns
            .entry(callsign)
            .or_insert_with(|| Holders { clients: Vec::new(), _listening: self.listen(callsign) });
        holders.clients.push(client.clone());
        Registration { registry: Arc::clone(self), callsign, client }
    }

    fn listen(self: &Arc<Self>, callsign: Callsign) -> DropGuard {
        let registry = Arc::clone(self);
        let stop = self.link.stop_token();
        let mut listener = self.link.listen_for_calls(callsign, self.options.clone());
        let guard = stop.clone().drop_guard();
        self.link.spawn(async move {
            while let Some(Some(call)) = stop.run_until_cancelled(listener.next()).await {
                // A call that no client has room for is dropped, which tells the caller that we are busy.
                if let Some(client) =
                    lock(&registry.callsigns).get(&callsign).and_then(|it| it.clients.last())
                {
                    drop(client.try_send(call));
                }
            }
        });
        guard
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut callsigns = lock(&self.registry.callsigns);
        let Some(holders) = callsigns.get_mut(&self.callsign) else { return };
        holders.clients.retain(|client| !client.same_channel(&self.client));
        if holders.clients.is_empty() {
            callsigns.remove(&self.callsign);
        }
    }
}

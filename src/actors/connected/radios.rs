//! Several TNCs and their radio ports, by name, with the frames and calls that come on each.

use super::{Call, Listener};
use crate::{
    actors::{
        link::{Checkpoint, Endpoint, Link, Subscription},
        services::{beacon, repeater::RepeaterTask},
        station::Station,
    },
    codec::ax25::callsign::Callsign,
    protocol::{
        connected::Options,
        repeating::{Digipeater, Rule},
    },
};
use bytes::Bytes;
use futures::future::join_all;
use std::{
    collections::HashMap,
    mem,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub(crate) struct NamedTnc {
    pub name: String,
    pub address: String,
    /// A link to any one of its ports.
    pub link: Link,
}

/// A radio port that is in use.
pub(crate) struct Radio {
    /// `tnc:number`.
    pub name: String,
    pub link: Link,
    /// The KISS parameters that the operator has set, by name, as they are to be shown.
    pub kiss_parameters: HashMap<String, String>,
    tnc: String,
    frames: Subscription,
    listener: Option<Listening>,
    digipeater: Option<(Digipeater, RepeaterTask)>,
}

struct Listening {
    callsign: Callsign,
    options: Options,
    listener: Listener,
}

pub(crate) enum RadioEvent {
    Frame(Bytes),
    Call(Call),
}

pub(crate) struct Radios {
    tncs: Vec<NamedTnc>,
    radios: Vec<Radio>,
    /// The TNC whose settings and limits every other one takes.
    template: Endpoint,
    /// The address and the licensed callsign with which each radio identifies.
    identity: Option<(Callsign, String)>,
    /// The TNCs that are being closed. Each tells whether its queued frames were sent.
    closing: JoinSet<bool>,
    /// Cancelled to stop those TNCs from waiting for their queued frames.
    stop_waiting: CancellationToken,
}

impl Radios {
    pub fn new(template: Endpoint) -> Self {
        Self {
            tncs: Vec::new(),
            radios: Vec::new(),
            template,
            identity: None,
            closing: JoinSet::new(),
            stop_waiting: CancellationToken::new(),
        }
    }

    /// Makes the radios identify, also those that are opened later.
    pub fn identify(&mut self, address: Callsign, licensed: &str) {
        self.radios.iter().for_each(|radio| beacon::identify(&radio.link, address, licensed));
        self.identity = Some((address, licensed.to_owned()));
    }

    pub fn tncs(&self) -> &[NamedTnc] {
        &self.tncs
    }

    pub fn iter(&self) -> impl Iterator<Item = &Radio> {
        self.radios.iter()
    }

    /// The radio of that name, or with no name the first.
    pub fn get(&mut self, name: Option<&str>) -> Option<&mut Radio> {
        self.radios.iter_mut().find(|radio| name.is_none_or(|name| name == radio.name))
    }

    /// Takes a TNC that is connected already, and opens the port of its `link`.
    pub fn adopt(&mut self, name: &str, address: String, link: Link) {
        let tnc = NamedTnc { name: name.to_owned(), address, link };
        self.radios.push(tnc.open(tnc.link.port().number, &self.identity));
        self.tncs.push(tnc);
    }

    /// Adds a TNC, or moves one with its radios.
    pub fn define(&mut self, name: &str, endpoint: Endpoint) {
        let address = endpoint.to_string();
        if self.tncs.iter().any(|tnc| tnc.name == name && tnc.address == address) {
            return;
        }
        let link = Link::connect_lazily(endpoint.configured_like(&self.template));
        let tnc = NamedTnc { name: name.to_owned(), address, link };
        let moved = self.radios.iter_mut().filter(|radio| radio.tnc == name);
        let old = moved
            .map(|radio| mem::replace(radio, tnc.open(radio.link.port().number, &self.identity)))
            .collect();
        self.retire(name, old);
        self.tncs.push(tnc);
    }

    /// False if there is no such TNC.
    #[must_use]
    pub fn remove(&mut self, name: &str) -> bool {
        let old = self.radios.extract_if(.., |radio| radio.tnc == name).collect();
        self.retire(name, old)
    }

    /// Opens a port of the TNC of that name, unless it is open. False if there is no such TNC.
    #[must_use]
    pub fn open(&mut self, name: &str, number: u8) -> bool {
        let Some(tnc) = self.tncs.iter().find(|tnc| tnc.name == name) else { return false };
        if !self.radios.iter().any(|radio| radio.tnc == name && radio.link.port().number == number)
        {
            self.radios.push(tnc.open(number, &self.identity));
        }
        true
    }

    fn retire(&mut self, name: &str, radios: Vec<Radio>) -> bool {
        let Some(tnc) = self.tncs.extract_if(.., |tnc| tnc.name == name).next() else {
            return false;
        };
        let links: Vec<_> = radios.into_iter().map(|radio| radio.link).collect();
        let stop_waiting = self.stop_waiting.clone();
        self.closing.spawn(async move {
            let sent =
                stop_waiting.run_until_cancelled(join_all(links.iter().map(send_queued))).await;
            tnc.link.tnc().close_now().await;
            sent.is_some_and(|sent| !sent.contains(&false))
        });
        true
    }

    /// Closes every TNC, once it has sent the frames that its transmitters hold back. False if any
    /// was lost.
    #[must_use]
    pub async fn finish(&mut self) -> bool {
        while let Some(name) = self.tncs.first().map(|tnc| tnc.name.clone()) {
            let _ = self.remove(&name);
        }
        let mut all_sent = true;
        while let Some(sent) = self.closing.join_next().await {
            all_sent &= sent.unwrap_or(false);
        }
        all_sent
    }

    /// Closes every TNC without waiting for held frames. The link logs what that costs.
    pub async fn close(&mut self) {
        self.stop_waiting.cancel();
        let _ = self.finish().await;
    }

    /// Takes the calls to `callsign` on every radio, or none.
    pub fn listen(&mut self, callsign: Option<Callsign>, options: &Options) {
        for radio in &mut self.radios {
            let present = radio.listener.as_ref().map(|it| (it.callsign, &it.options));
            if present != callsign.zip(Some(options)) {
                radio.listener = callsign.map(|callsign| {
                    let listener =
                        Station::new(radio.link.clone(), callsign).listen(options.clone());
                    Listening { callsign, options: options.clone(), listener }
                });
            }
        }
    }

    /// Makes every radio this digipeater, or none.
    pub fn digipeat(&mut self, wanted: Option<&Digipeater>) {
        for radio in &mut self.radios {
            if radio.digipeater.as_ref().map(|(present, _)| present) != wanted {
                radio.digipeater = wanted.map(|wanted| {
                    let rule = Rule::Digipeater(wanted.clone());
                    (wanted.clone(), RepeaterTask::start(rule, &radio.link, None, Duration::ZERO))
                });
            }
        }
    }

    /// What has come, and the name of its radio.
    pub fn poll(&mut self, context: &mut Context) -> Poll<(String, RadioEvent)> {
        for radio in &mut self.radios {
            if let Poll::Ready(Some(frame)) = pin!(radio.frames.recv_ax25()).poll(context) {
                return Poll::Ready((radio.name.clone(), RadioEvent::Frame(frame)));
            }
            if let Some(Listening { listener, .. }) = &mut radio.listener
                && let Poll::Ready(Some(call)) = pin!(listener.next()).poll(context)
            {
                return Poll::Ready((radio.name.clone(), RadioEvent::Call(call)));
            }
        }
        Poll::Pending
    }
}

impl NamedTnc {
    fn open(&self, number: u8, identity: &Option<(Callsign, String)>) -> Radio {
        let link = self.link.to_port(number);
        if let Some((address, licensed)) = identity {
            beacon::identify(&link, *address, licensed);
        }
        Radio {
            name: format!("{}:{number}", self.name),
            frames: link.subscribe(),
            link,
            kiss_parameters: HashMap::new(),
            tnc: self.name.clone(),
            listener: None,
            digipeater: None,
        }
    }
}

/// Waits for the frames that are queued on `link`. False if any of them was ever lost.
async fn send_queued(link: &Link) -> bool {
    let tally = &link.port().tallies.own;
    if tally.waiting() == 0 {
        return !tally.has_lost(Checkpoint::default());
    }
    link.flush(tally, Checkpoint::default()).await
}

//! The handle of the task that owns a TNC. All of the TNC's radio ports share it.

use super::{
    Endpoint, LinkError, Transport,
    actor::Actor,
    broadcaster::Broadcaster,
    port::Port,
    ports::Ports,
    writer::{Setups, Writer},
};
use crate::{
    actors::{lock, now},
    codec::kiss::{prompt::PromptWatch, setting::Setting, setup::Setup},
    protocol::transmitter::{Parting, Transmitter},
    telemetry::Readings,
};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{info, warn};

/// How long closing waits for the link's tasks. They need only queue a last frame, so one that takes
/// longer is blocked, as on a pipe that no one reads, and must not keep the TNC in KISS mode.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// How often closing looks whether held frames have gone. It is short beside a transmission.
const HELD_CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct SharedTnc {
    /// The speed of its serial port, if it is on one.
    pub baud: Option<u32>,
    pub(super) ports: Arc<Ports>,
    pub(super) broadcaster: Arc<Broadcaster>,
    setups: watch::Sender<Setups>,
    drains: mpsc::Sender<oneshot::Sender<()>>,
    up: watch::Receiver<bool>,
    prompt: Arc<Mutex<PromptWatch>>,
    random: Mutex<fastrand::Rng>,
    /// Stops the tasks that use the TNC. Only after them does `hang_up` stop its own task, so that
    /// their last words get out.
    pub(super) stop: CancellationToken,
    pub(super) tasks: TaskTracker,
    pub(super) hang_up: CancellationToken,
}

impl SharedTnc {
    pub(super) fn start(endpoint: Endpoint, transport: Option<Box<dyn Transport>>) -> Self {
        let (state, up) = watch::channel(transport.is_some());
        let (setups, wanted) = watch::channel(Setups::new(&endpoint));
        let (drains, drain_requests) = mpsc::channel(1);
        let random = endpoint.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        let tnc = Self {
            baud: endpoint.baud(),
            ports: Arc::new(Ports::new(endpoint.limits, !random.get_seed(), transport.is_some())),
            broadcaster: Arc::default(),
            setups,
            drains,
            up,
            prompt: Arc::default(),
            random: Mutex::new(random),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            hang_up: CancellationToken::new(),
        };
        if endpoint.limits.duty_cycle.is_some() && endpoint.limits.bitrate.is_none() {
            info!(
                "no bit rate was given, so the duty cycle assumes 1200 bit/s unless a transfer \
                 measures another"
            );
        }
        // A transfer may plan its first burst before the settings have been written.
        tell_transmitter(&tnc.ports.get(endpoint.kiss_port), &endpoint.setup);
        let actor = Actor {
            writer: Writer {
                setups: wanted,
                ports: Arc::clone(&tnc.ports),
                drain_requests,
                broadcaster: Arc::clone(&tnc.broadcaster),
                prompt: Arc::clone(&tnc.prompt),
                read_by: now(),
            },
            endpoint,
            state,
            hang_up: tnc.hang_up.clone(),
        };
        tokio::spawn(actor.run(transport));
        tnc
    }

    pub(super) fn is_up(&self) -> bool {
        *self.up.borrow()
    }

    pub(super) async fn up(&self) -> Result<(), LinkError> {
        self.up.clone().wait_for(|&up| up).await.map(drop).map_err(|_| LinkError::Closed)
    }

    /// Waits until the TNC is away, or closed.
    pub async fn down(&self) {
        drop(self.up.clone().wait_for(|&up| !up).await);
    }

    pub(super) fn set(&self, port: &Port, setting: Setting) -> Result<(), LinkError> {
        if self.hang_up.is_cancelled() {
            return Err(LinkError::Closed);
        }
        let mut outcome = Ok(());
        self.setups.send_if_modified(|setups| {
            let setup = setups.of_port_mut(port.number);
            outcome = setup.change(setting).map(|_| tell_transmitter(port, setup));
            outcome.is_ok()
        });
        Ok(outcome?)
    }

    /// Whether that port has been told that it hears while it transmits.
    pub fn is_full_duplex(&self, port: u8) -> bool {
        self.setups.borrow().of_port(port).is_some_and(Setup::is_full_duplex)
    }

    /// Waits until the system has passed on what was written. False if the connection breaks first.
    pub(super) async fn drain(&self) -> bool {
        let (drained, done) = oneshot::channel();
        self.drains.send(drained).await.is_ok() && done.await.is_ok()
    }

    /// While it is stopped, every frame that would be transmitted is dropped, on every port. What
    /// the TNC holds already cannot be called back. Returns whether it was stopped before.
    pub fn set_stopped(&self, is_stopped: bool) -> bool {
        self.ports.set_stopped(is_stopped)
    }

    pub fn is_stopped(&self) -> bool {
        self.ports.is_stopped()
    }

    pub(super) async fn stop_tasks(&self, parting: Parting) {
        self.stop.cancel();
        self.tasks.close();
        if timeout(STOP_TIMEOUT, self.tasks.wait()).await.is_err() {
            warn!("closing the link without waiting for work that is blocked");
        }
        // The others would otherwise wait out our last grant, and our last words would wait for the next.
        for port in self.ports.all() {
            port.act(|transmitter, _| transmitter.close_net());
            port.act(|transmitter, now| transmitter.sign_off(parting, now));
        }
    }

    /// Waits while the key-up limit keeps frames for a later transmission. Under a duty cycle that
    /// could take hours, so then it waits only for the ID.
    pub(super) async fn await_held_frames(&self) {
        let is_holding = |port: &Arc<Port>| {
            port.read(Transmitter::holds_id)
                || (port.limits.duty_cycle.is_none()
                    && port.read(Transmitter::holds_frames_for_later))
        };
        if self.ports.all().iter().any(|port| port.read(Transmitter::holds_id)) {
            info!("waiting for a turn in which to identify");
        }
        while self.is_up() && self.ports.all().iter().any(is_holding) {
            sleep(HELD_CHECK_INTERVAL).await;
        }
    }

    /// As [`Link::close`](super::Link::close), for an operator who will not wait: whatever is held
    /// back for more than a few seconds is dropped.
    pub async fn close_now(&self) {
        self.stop_tasks(Parting::Hurried).await;
        self.hang_up().await;
    }

    pub(super) async fn hang_up(&self) {
        self.hang_up.cancel();
        let mut up = self.up.clone();
        while up.changed().await.is_ok() {}
    }

    pub fn readings(&self) -> Readings {
        let mut readings =
            Readings { up: self.is_up(), lag: self.broadcaster.lag(), ..Readings::default() };
        for port in self.ports.all() {
            readings.control_queue += port.tallies.answers.waiting() + port.tallies.own.waiting();
            readings.line += port.read(Transmitter::line_length);
            readings.bulk_queue += port.tallies.turns.waiting() + port.tallies.guests.waiting();
        }
        readings
    }

    /// When the TNC last answered as one does at its command prompt, outside KISS mode, and a short
    /// sample that is safe to print. Text with no delimiter near it counts after a second's rest.
    pub fn text_heard(&self) -> Option<(Instant, String)> {
        lock(&self.prompt).heard(now())
    }

    pub(super) fn random(&self) -> u64 {
        lock(&self.random).u64(..)
    }
}

impl Drop for SharedTnc {
    fn drop(&mut self) {
        self.hang_up.cancel();
    }
}

/// The TX delay and tail in `setup` are part of what a key-up costs.
fn tell_transmitter(port: &Port, setup: &Setup) {
    for command in setup.commands() {
        port.act(|transmitter, _| transmitter.handle_command(&command.frame(port.number)));
    }
}

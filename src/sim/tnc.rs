//! A simulated TNC: KISS on one side, the medium on the other.

use super::{Activity, Totals, cable::Heard, medium::Medium, radio::Relay};
use crate::{
    actors::{
        link::{Endpoint, Transport},
        lock, now, sleep_until,
    },
    codec::{
        ax25::Frame,
        kiss::{KissCodec, KissFrame},
    },
};
use bytes::Bytes;
use futures::{Sink, SinkExt, StreamExt};
use std::{
    fmt, future, io,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{net::TcpListener, time::sleep};
use tokio_util::{codec::Framed, sync::CancellationToken};

/// One station's TNC on a [`Channel`](super::Channel). Clones are the same TNC.
#[derive(Clone)]
pub struct Tnc {
    medium: Arc<Mutex<Medium>>,
    radio: usize,
    /// Cancelled while the TNC is switched off.
    power: Arc<Mutex<CancellationToken>>,
}

impl Tnc {
    pub(super) fn start(medium: Arc<Mutex<Medium>>, relay: Option<Relay>) -> Self {
        let radio = lock(&medium).add_radio(relay);
        let chance = lock(&medium).seeds.fork();
        let tnc = Self { medium, radio, power: Arc::default() };
        tokio::spawn(tnc.clone().transmit(chance));
        tnc
    }

    /// Its place among the radios of `medium`, unless it is on another channel.
    pub(super) fn radio_on(&self, medium: &Arc<Mutex<Medium>>) -> Option<usize> {
        Arc::ptr_eq(&self.medium, medium).then_some(self.radio)
    }

    /// Where a [`Link`](crate::Link) in this process finds the TNC.
    pub fn endpoint(&self) -> Endpoint {
        let tnc = self.clone();
        let open = move || {
            let (ours, theirs) = tokio::io::duplex(16 * 1024);
            tnc.attach(ours).map(|()| Box::new(theirs) as Box<dyn Transport>)
        };
        Endpoint::simulated(Arc::new(open), lock(&self.medium).seeds.u64(..))
    }

    /// Offers the TNC to other programs as KISS over TCP. Returns only if accepting fails.
    pub async fn serve(&self, listener: TcpListener) -> io::Error {
        loop {
            match listener.accept().await {
                // A client that cannot be served is simply hung up on.
                Ok((stream, _)) => {
                    drop(stream.set_nodelay(true).and_then(|()| self.attach(stream)))
                }
                Err(error) => return error,
            }
        }
    }

    /// Switching off disconnects every program and forgets the queued frames.
    pub fn set_powered(&self, on: bool) {
        let mut power = lock(&self.power);
        lock(&self.medium).radios[self.radio].set_powered(on);
        if !on {
            power.cancel();
        } else if power.is_cancelled() {
            *power = CancellationToken::new();
        }
    }

    /// Hands nothing to the programs for this long from now, and then all of it at once, as a
    /// program that was paused would see it. The TNC goes on transmitting, and a longer stall
    /// that is under way is not cut short.
    pub fn stall(&self, time: Duration) {
        lock(&self.medium).radios[self.radio].cable.stall(time);
    }

    /// Hands `frame` to the programs as if it had been heard, whatever is on the air. Like any
    /// heard frame, it may be held back or damaged on its way to them.
    pub fn inject(&self, frame: &Frame) {
        lock(&self.medium).pass_to_host(self.radio, frame.to_bytes());
    }

    /// This TNC's share of [`Channel::totals`](super::Channel::totals).
    pub fn totals(&self) -> Totals {
        lock(&self.medium).radios[self.radio].totals_so_far()
    }

    /// Hides this station from every other that is made remote, as if each had a valley of its own.
    pub(crate) fn make_remote(&self) {
        lock(&self.medium).radios[self.radio].is_remote = true;
    }

    /// Starts keeping its [activity](Self::activity).
    pub(crate) fn record_activity(&self) {
        lock(&self.medium).radios[self.radio].record_activity();
    }

    /// When it has been on the air since [`Self::record_activity`].
    pub(crate) fn activity(&self) -> Activity {
        lock(&self.medium).radios[self.radio].activity()
    }

    fn attach(&self, transport: impl Transport + 'static) -> io::Result<()> {
        let power = lock(&self.power).clone();
        if power.is_cancelled() {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let medium = Arc::clone(&self.medium);
        let radio = self.radio;
        let heard = lock(&medium).radios[radio].cable.attach();
        let (to_host, mut from_host) = Framed::new(transport, KissCodec::default()).split();
        let receive = hand_over(heard, to_host);
        let transmit = async move {
            while let Some(Ok(frame)) = from_host.next().await {
                if frame.is_data() && frame.port() == 0 {
                    lock(&medium).take_from_host(radio, frame.payload().clone());
                }
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = power.cancelled() => {}
                () = transmit => {}
                () = receive => {}
            }
        });
        Ok(())
    }

    async fn transmit(self, mut chance: fastrand::Rng) {
        let medium = || lock(&self.medium);
        let settings = medium().settings.clone();
        let queued = Arc::clone(&medium().radios[self.radio].queued);
        let next_frame = || medium().radios[self.radio].next_frame();
        loop {
            while !medium().radios[self.radio].has_frames() {
                queued.notified().await;
            }
            loop {
                self.wait_for_clear_channel(&mut chance).await;
                sleep(settings.slot_time).await;
                if !medium().is_busy(self.radio) && chance.u8(..) <= settings.persistence {
                    break;
                }
            }
            medium().radios[self.radio].key_up();
            // Summing from the start keeps the timer's rounding out of the bit rate.
            let mut clock = now() + settings.tx_delay;
            while let Some(frame) = next_frame() {
                let began = clock;
                clock += medium().airtime(&frame);
                sleep_until(Some(clock)).await;
                medium().deliver(self.radio, &frame, began..clock);
            }
            sleep_until(Some(clock + settings.tx_tail)).await;
            medium().release(self.radio);
        }
    }

    async fn wait_for_clear_channel(&self, chance: &mut fastrand::Rng) {
        let released = Arc::clone(&lock(&self.medium).released);
        loop {
            let release = released.notified();
            if !lock(&self.medium).is_busy(self.radio) {
                return;
            }
            release.await;
            // No two receivers notice the end of a carrier at the same moment.
            sleep(Duration::from_millis(chance.u64(..10))).await;
        }
    }
}

/// Writes what the TNC hears to one program. It never returns, because what a program wrote
/// before it left is still to be read.
async fn hand_over(mut heard: Heard, mut to_host: impl Sink<KissFrame> + Unpin) {
    while let Some(frames) = heard.next_batch().await {
        if write_together(frames, &mut to_host).await.is_err() {
            break;
        }
    }
    future::pending().await
}

async fn write_together<S: Sink<KissFrame> + Unpin>(
    frames: Vec<Bytes>,
    to_host: &mut S,
) -> Result<(), S::Error> {
    for frame in frames {
        to_host.feed(KissFrame::data(0, frame)).await?;
    }
    to_host.flush().await
}

impl fmt::Debug for Tnc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tnc").field("radio", &self.radio).finish_non_exhaustive()
    }
}

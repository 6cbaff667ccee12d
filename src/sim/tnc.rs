//! A simulated TNC: KISS on one side, the medium on the other.

use super::medium::Medium;
use crate::{
    actors::{
        link::{Endpoint, Transport},
        lock, now, sleep_until,
    },
    codec::kiss::{KissCodec, KissFrame},
};
use futures::{SinkExt, StreamExt};
use std::{
    fmt, io,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{net::TcpListener, sync::broadcast::error::RecvError, time::sleep};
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
    pub(super) fn start(medium: Arc<Mutex<Medium>>) -> Self {
        let radio = lock(&medium).add_radio();
        let chance = lock(&medium).seeds.fork();
        let tnc = Self { medium, radio, power: Arc::default() };
        tokio::spawn(tnc.clone().transmit(chance));
        tnc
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
        if !on {
            power.cancel();
            lock(&self.medium).radios[self.radio].queue.clear();
        } else if power.is_cancelled() {
            *power = CancellationToken::new();
        }
    }

    fn attach(&self, transport: impl Transport + 'static) -> io::Result<()> {
        let power = lock(&self.power).clone();
        if power.is_cancelled() {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (medium, radio) = (Arc::clone(&self.medium), self.radio);
        let mut heard = lock(&medium).radios[radio].heard.subscribe();
        let (mut to_host, mut from_host) = Framed::new(transport, KissCodec::default()).split();
        let receive = async move {
            loop {
                match heard.recv().await {
                    Ok(frame) if to_host.send(KissFrame::data(0, frame.clone())).await.is_ok() => {}
                    Err(RecvError::Lagged(_)) => {}
                    // What the host wrote before it left is still to be read.
                    _ => std::future::pending().await,
                }
            }
        };
        let transmit = async move {
            while let Some(Ok(frame)) = from_host.next().await {
                if frame.is_data() && frame.port() == 0 {
                    lock(&medium).enqueue(radio, frame.payload().clone());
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
        let next_frame = || medium().radios[self.radio].queue.pop_front();
        loop {
            while medium().radios[self.radio].queue.is_empty() {
                queued.notified().await;
            }
            loop {
                self.wait_for_clear_channel(&mut chance).await;
                sleep(settings.slot_time).await;
                if !medium().is_busy() && chance.u8(..) <= settings.persistence {
                    break;
                }
            }
            medium().key_up(self.radio);
            // Summing from the start keeps the timer's rounding out of the bit rate.
            let mut clock = now() + settings.tx_delay;
            while let Some(frame) = next_frame() {
                let began = clock;
                clock += medium().airtime(&frame);
                sleep_until(Some(clock)).await;
                medium().deliver(self.radio, &frame, began);
            }
            sleep_until(Some(clock + settings.tx_tail)).await;
            medium().release(self.radio);
        }
    }

    async fn wait_for_clear_channel(&self, chance: &mut fastrand::Rng) {
        let released = Arc::clone(&lock(&self.medium).released);
        loop {
            let release = released.notified();
            if !lock(&self.medium).is_busy() {
                return;
            }
            release.await;
            // No two receivers notice the end of a carrier at the same moment.
            sleep(Duration::from_millis(chance.u64(..10))).await;
        }
    }
}

impl fmt::Debug for Tnc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tnc").field("radio", &self.radio).finish_non_exhaustive()
    }
}

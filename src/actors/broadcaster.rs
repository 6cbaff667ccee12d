//! Hands what the TNC delivers to everyone who wants it, without ever waiting for them.
//!
//! Monitors subscribe to everything. Sessions get only their own packets, through [`Routes`], so
//! the cost of a frame does not grow with the number of sessions.

use super::{
    activity::Activity,
    connected::Exchange,
    lock, now,
    overheard::Overheard,
    routes::{Heard, Routes},
};
use crate::{
    codec::{
        ax25::{Envelope, Frame, FrameError, NO_LAYER_3},
        callsign::Callsign,
        checked::Framing,
        kiss::KissFrame,
        packet::Packet,
    },
    telemetry::{self, Direction, Dropped},
};
use futures::{Stream, StreamExt};
use std::{
    fmt,
    future::poll_fn,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, ready},
};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio_util::sync::{CancellationToken, ReusableBoxFuture};
use tracing::{debug, info};

const BACKLOG: usize = 1024;

pub(super) struct Broadcaster {
    kiss_port: u8,
    everything: broadcast::Sender<KissFrame>,
    closed: CancellationToken,
    activity: Mutex<Activity>,
    overheard: Mutex<Overheard>,
    pub routes: Arc<Routes>,
    pub exchange: Arc<Exchange>,
}

impl Broadcaster {
    pub fn new(kiss_port: u8) -> Self {
        Self {
            kiss_port,
            everything: broadcast::Sender::new(BACKLOG),
            closed: CancellationToken::new(),
            activity: Mutex::default(),
            overheard: Mutex::default(),
            routes: Arc::default(),
            exchange: Arc::default(),
        }
    }

    pub fn subscribe(&self) -> Subscription {
        let feed = Feed { frames: self.everything.subscribe(), closed: self.closed.clone() };
        Subscription { kiss_port: self.kiss_port, next: ReusableBoxFuture::new(feed.next()) }
    }

    pub fn activity(&self) -> Activity {
        *lock(&self.activity)
    }

    pub fn overheard(&self) -> MutexGuard<'_, Overheard> {
        lock(&self.overheard)
    }

    /// Tells the operator, unless that was done lately, that `caller` gets no answer and why.
    /// `subject` tells one reason from another.
    pub fn explain_ignoring(
        &self,
        caller: Callsign,
        subject: &'static str,
        reason: fmt::Arguments,
    ) {
        if self.overheard().is_news(caller, subject, now()) {
            info!("ignoring {subject} from {caller}: {reason}");
        }
    }

    pub fn lag(&self) -> usize {
        self.everything.len()
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn publish(&self, frame: KissFrame) {
        telemetry::frame(Direction::Received, frame.payload().len());
        if frame.is_data() && frame.port() == self.kiss_port {
            self.route(&frame);
        } else if frame.is_data() {
            self.note_other_port(&frame);
        }
        // There may be no subscriber.
        let _ = self.everything.send(frame);
    }

    fn route(&self, kiss: &KissFrame) {
        let at = now();
        let Ok((envelope, rest)) = Envelope::parse(kiss.payload()) else {
            return telemetry::dropped(Dropped::Malformed, 1);
        };
        let frame = Frame::from_bytes(kiss.payload().clone());
        let decoded = match &frame {
            Ok(Frame { pid: NO_LAYER_3, info, .. }) => Packet::decode(&envelope, info),
            _ => None,
        };
        let packet = decoded.as_ref().map(|(packet, _)| packet);
        let (from_us, to_us) =
            (self.routes.is_local(envelope.source), self.routes.is_local(envelope.destination));
        // Some TNCs echo what they send, which says nothing about the channel.
        if !from_us || envelope.via.passed() > 0 {
            lock(&self.activity).note(at, packet, rest.len(), !from_us && !to_us);
        }
        if !from_us {
            let damaged = to_us && matches!(packet, Some(Packet::Damaged { .. }));
            self.overheard().note(envelope.source, damaged, at);
            packet.into_iter().for_each(|packet| self.explain_if_missed(&envelope, packet, to_us));
        }
        if to_us && frame == Err(FrameError::NotUi) {
            self.exchange.deliver(envelope, kiss.payload().slice_ref(rest));
        } else if let Some((packet, framing)) =
            decoded.filter(|(packet, _)| to_us || packet.is_broadcast())
        {
            debug!("heard {envelope} {packet}");
            // A companion is for stations that cannot read the checked offer beside it.
            if framing != Framing::Companion {
                self.routes.deliver(Heard { envelope, packet, framing, at });
            }
        }
    }

    /// Mentions a call that may be meant for us, and that no task here will see.
    fn explain_if_missed(&self, envelope: &Envelope, packet: &Packet, to_us: bool) {
        let (caller, called) = (envelope.source, envelope.destination);
        if packet.is_broadcast() {
            if packet.is_call() && self.routes.ignores_broadcasts() {
                self.explain_ignoring(
                    caller,
                    "a broadcast",
                    format_args!("`receive --accept-broadcast` would take it"),
                );
            }
        } else if !to_us
            && packet.is_call()
            && let Some(ours) = self.routes.listening_namesake(called)
        {
            self.explain_ignoring(
                caller,
                "a call",
                format_args!("it is for {called}, and this station is {ours}"),
            );
        }
    }

    fn note_other_port(&self, kiss: &KissFrame) {
        let (port, Ok(Frame { envelope, info, .. })) =
            (kiss.port(), Frame::from_bytes(kiss.payload().clone()))
        else {
            return;
        };
        self.overheard().other_port = Some((port, now()));
        let is_call =
            || Packet::decode(&envelope, &info).is_some_and(|(packet, _)| packet.is_call());
        if self.routes.is_local(envelope.destination) && is_call() {
            let reason = format_args!(
                "it comes on the TNC's port {port}, which --kiss-port {port} would listen to"
            );
            self.explain_ignoring(envelope.source, "a call on another port", reason);
        }
    }
}

/// Frames from a [`Link`](crate::Link); as a [`Stream`], the UI frames on its port. One that is not
/// read in time loses the oldest, as if the radio had lost them, and delays no one else.
#[derive(Debug)]
pub struct Subscription {
    kiss_port: u8,
    /// Kept between polls, since a channel's receiver can only be awaited.
    next: ReusableBoxFuture<'static, (Option<KissFrame>, Feed)>,
}

impl Subscription {
    /// The next UI frame on the link's port, or `None` once the link is closed. Cancel safe.
    pub async fn recv(&mut self) -> Option<Frame> {
        self.next().await
    }

    /// The next KISS frame of any kind and port, or `None` once the link is closed. Cancel safe.
    pub async fn recv_kiss(&mut self) -> Option<KissFrame> {
        poll_fn(|context| self.poll_kiss(context)).await
    }

    fn poll_kiss(&mut self, context: &mut Context<'_>) -> Poll<Option<KissFrame>> {
        let (frame, feed) = ready!(self.next.poll(context));
        self.next.set(feed.next());
        Poll::Ready(frame)
    }
}

impl Stream for Subscription {
    type Item = Frame;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame>> {
        while let Some(kiss) = ready!(self.poll_kiss(context)) {
            if kiss.is_data()
                && kiss.port() == self.kiss_port
                && let Ok(frame) = Frame::from_bytes(kiss.payload().clone())
            {
                return Poll::Ready(Some(frame));
            }
        }
        Poll::Ready(None)
    }
}

struct Feed {
    frames: broadcast::Receiver<KissFrame>,
    closed: CancellationToken,
}

impl Feed {
    async fn next(mut self) -> (Option<KissFrame>, Self) {
        let frame = loop {
            tokio::select! {
                biased;
                received = self.frames.recv() => match received {
                    Ok(frame) => break Some(frame),
                    Err(RecvError::Lagged(frames)) => telemetry::dropped(Dropped::Lag, frames),
                    Err(RecvError::Closed) => break None,
                },
                () = self.closed.cancelled() => break None,
            }
        };
        (frame, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_lagging_subscriber_loses_the_oldest_frames_and_goes_on() {
        let broadcaster = Broadcaster::new(0);
        let mut slow = broadcaster.subscribe();
        for number in 0..BACKLOG + 10 {
            broadcaster.publish(KissFrame::data(0, number.to_string()));
        }
        assert_eq!(slow.recv_kiss().await, Some(KissFrame::data(0, "10")));
    }
}

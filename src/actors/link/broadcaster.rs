//! Hands what the TNC delivers to everyone who wants it, without ever waiting for them.

use crate::{
    codec::{ax25::Frame, kiss::KissFrame},
    telemetry::{self, Direction, Dropped},
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio_util::sync::{CancellationToken, ReusableBoxFuture};

/// The frames that a subscriber may fall behind by: eight of the longest bursts.
const MAX_LAG: usize = 1024;

pub(super) struct Broadcaster {
    everything: broadcast::Sender<KissFrame>,
    sent: broadcast::Sender<KissFrame>,
    closed: CancellationToken,
}

impl Default for Broadcaster {
    fn default() -> Self {
        Self {
            everything: broadcast::Sender::new(MAX_LAG),
            sent: broadcast::Sender::new(MAX_LAG),
            closed: CancellationToken::new(),
        }
    }
}

impl Broadcaster {
    pub fn subscribe(&self, kiss_port: u8) -> Subscription {
        self.subscribe_to(&self.everything, kiss_port)
    }

    pub fn subscribe_to_sent(&self, kiss_port: u8) -> Subscription {
        self.subscribe_to(&self.sent, kiss_port)
    }

    /// Notes a frame that has been given to the TNC.
    pub fn publish_sent(&self, frame: KissFrame) {
        telemetry::frame(Direction::Sent, frame.payload().len());
        // There may be no subscriber.
        let _ = self.sent.send(frame);
    }

    fn subscribe_to(&self, frames: &broadcast::Sender<KissFrame>, kiss_port: u8) -> Subscription {
        let feed = Feed { frames: frames.subscribe(), closed: self.closed.clone() };
        Subscription { kiss_port, next: ReusableBoxFuture::new(feed.next()) }
    }

    /// How many frames the slowest subscriber has yet to read.
    pub fn lag(&self) -> usize {
        self.everything.len()
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn publish(&self, frame: KissFrame) {
        telemetry::frame(Direction::Received, frame.payload().len());
        // There may be no subscriber.
        let _ = self.everything.send(frame);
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

    /// The next AX.25 frame of any kind on the link's port. Cancel safe.
    pub(crate) async fn recv_ax25(&mut self) -> Option<Bytes> {
        loop {
            let frame = self.recv_kiss().await?;
            if frame.is_data() && frame.port() == self.kiss_port {
                return Some(frame.payload().clone());
            }
        }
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
        let broadcaster = Broadcaster::default();
        let mut slow = broadcaster.subscribe(0);
        for number in 0..MAX_LAG + 10 {
            broadcaster.publish(KissFrame::data(0, number.to_string()));
        }
        assert_eq!(slow.recv_kiss().await, Some(KissFrame::data(0, "10")));
    }
}

//! The task of a digipeater or a bridge, which joins a [`FrameRepeater`] to the link of each of its sides.

use crate::{
    actors::{
        link::{Link, Subscription, Turns},
        now, sleep_until,
    },
    protocol::{
        repeating::{Equipment, Event, FrameRepeater, Pair, Rule},
        transmitter::{Grant, Hold, Obstacle, TurnNeed, air_bytes},
    },
    telemetry::{self, Repeating},
};
use bytes::Bytes;
use futures::future::select_all;
use std::time::{Duration, Instant};
use tokio_util::sync::DropGuard;
use tracing::{debug, info, warn};

/// Dropped frames are warned of this often: enough to be seen in a running log, without drowning it.
const WARNING_INTERVAL: Duration = Duration::from_secs(300);
/// A copy that waits this long makes its sender ask again.
const LONG_WAIT: Duration = Duration::from_secs(5);

/// A running repeater. It stops when this is dropped, or one of its links has been closed.
#[derive(Debug)]
#[must_use]
pub(crate) struct RepeaterTask {
    _stop: DropGuard,
}

impl RepeaterTask {
    /// Repeats on the channel of `first`, or between that and the channel of `second`. Nothing goes sooner than
    /// `send_delay` after a frame was heard on its channel.
    pub fn start(rule: Rule, first: &Link, second: Option<&Link>, send_delay: Duration) -> Self {
        let links = || [first].into_iter().chain(second);
        let equipment = |link: &Link| Equipment {
            baud: link.tnc().baud,
            is_full_duplex: link.tnc().is_full_duplex(link.port().number),
            send_delay,
        };
        let actor = Actor {
            repeater: FrameRepeater::new(rule, links().map(equipment), now()),
            sides: links().map(Side::new).collect(),
            warned_at: None,
        };
        let stop = first.stop_token();
        let run = stop.clone().run_until_cancelled_owned(actor.run());
        first.spawn(async move {
            run.await;
        });
        Self { _stop: stop.drop_guard() }
    }
}

struct Side {
    link: Link,
    frames: Subscription,
    turns: Turns,
    /// The operator has been told that copies wait for want of its speed.
    has_asked_for_speed: bool,
}

enum Input {
    Heard(Bytes),
    Granted(Box<Grant>),
    Closed,
}

impl Side {
    fn new(link: &Link) -> Self {
        Self {
            link: link.clone(),
            frames: link.subscribe(),
            turns: Turns::new(link.port()),
            has_asked_for_speed: false,
        }
    }

    /// Says once why copies wait for long on a channel that may well be idle.
    fn explain_wait(&mut self, number: usize) {
        let port = self.link.port();
        let is_long = |hold: Hold| {
            hold.obstacle == Obstacle::KeyupLimit
                && hold.until.is_some_and(|at| at > now() + LONG_WAIT)
        };
        if !self.has_asked_for_speed && port.hold().is_some_and(is_long) && !port.speed().is_known()
        {
            self.has_asked_for_speed = true;
            warn!(
                "frames wait for TNC {}, since the key-up limit takes its channel to be slow until traffic \
                 proves otherwise; give its speed with {}",
                number + 1,
                bitrate_flag(number)
            );
        }
    }

    /// Cancel safe. A turn comes first, so that a flood of frames cannot keep the others waiting behind it.
    async fn next(&mut self) -> Input {
        tokio::select! {
            biased;
            grant = self.turns.granted() => Input::Granted(Box::new(grant)),
            frame = self.frames.recv_ax25() => frame.map_or(Input::Closed, Input::Heard),
        }
    }
}

struct Actor {
    repeater: FrameRepeater,
    sides: Vec<Side>,
    warned_at: Option<Instant>,
}

impl Actor {
    async fn run(mut self) {
        loop {
            let began = now();
            for (number, side) in self.sides.iter_mut().enumerate() {
                side.turns.update(self.repeater.turn_need(number, began));
                side.explain_wait(number);
            }
            let inputs = select_all(self.sides.iter_mut().map(|side| Box::pin(side.next())));
            let input = tokio::select! {
                biased;
                (input, number, _) = inputs => Some((input, number)),
                () = sleep_until(self.repeater.poll_timeout(began)) => None,
            };
            match input {
                Some((Input::Heard(frame), number)) => {
                    let speed = self.sides[number].link.port().speed();
                    self.repeater.handle_frame(number, &frame, &speed, now());
                }
                Some((Input::Granted(grant), number)) => self.transmit(number, &grant),
                Some((Input::Closed, _)) => return,
                None => {}
            }
            self.repeater.handle_timeout(now());
            while let Some(event) = self.repeater.poll_event() {
                self.handle_event(event);
            }
        }
    }

    fn transmit(&mut self, number: usize, grant: &Grant) {
        let Side { link, turns, .. } = &mut self.sides[number];
        let mut airtime = grant.ahead;
        let send = |frames: Vec<Bytes>| {
            airtime += frames.iter().map(|it| grant.speed.likely_frame(air_bytes(it))).sum();
            // The link counts those that it has to drop.
            if link.is_up() && !link.tnc().is_stopped() {
                debug!("repeating {} frames through TNC {}", frames.len(), number + 1);
                telemetry::repeating(Repeating::Repeated, frames.len());
            }
            turns.send(frames)
        };
        self.repeater.use_turn(number, grant, send, now());
        turns.update(TurnNeed::None);
        self.note_work(airtime);
    }

    /// An exchange goes on on both channels while its frames are on either.
    fn note_work(&self, time: Duration) {
        self.sides.iter().for_each(|side| side.link.port().note_work(time));
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::Began { pair: Pair { from, to }, side } if self.sides.len() > 1 => {
                info!("repeating between {from}, heard by TNC {}, and {to}", side + 1);
            }
            Event::Began { pair: Pair { from, to }, .. } => {
                info!("repeating between {from} and {to}")
            }
            Event::Held => self.note_work(Duration::ZERO),
            Event::Duplicate => telemetry::repeating(Repeating::Duplicate, 1),
            Event::Stale { side, frames } => {
                self.note_dropped(side, Repeating::Stale, frames);
                self.sides[side].turns.update(TurnNeed::None);
            }
            Event::Overflow { side } => self.note_dropped(side, Repeating::Overflow, 1),
            Event::Confirmed { side, answer } => self.sides[side].link.port().confirm(&answer),
        }
    }

    fn note_dropped(&mut self, side: usize, outcome: Repeating, frames: usize) {
        telemetry::repeating(outcome, frames);
        if self.warned_at.is_some_and(|at| now() < at + WARNING_INTERVAL) {
            return;
        }
        self.warned_at = Some(now());
        let port = self.sides[side].link.port();
        let obstacle = port.hold().map(|hold| hold.obstacle);
        let cause = obstacle.map(|obstacle| format!(" while waiting for {obstacle}"));
        let advice = match (obstacle, port.limits.bitrate) {
            (Some(Obstacle::TncAway | Obstacle::DutyCycle), _) => String::new(),
            (_, Some(_)) => {
                "; that channel is slower or busier than their sender reckons".to_owned()
            }
            (_, None) => format!("; give its speed with {}", bitrate_flag(side)),
        };
        warn!("frames for TNC {} have been dropped{}{advice}", side + 1, cause.unwrap_or_default());
    }
}

fn bitrate_flag(side: usize) -> &'static str {
    if side == 0 { "--bitrate" } else { "--tnc2-bitrate" }
}

//! One stream of symbols for all transfers of the same bytes.
//!
//! Each station has an ordinary transfer, with its own opening, statuses and receipt. But every
//! station can use any symbol, whoever it is addressed to. So only one transfer at a time *leads*,
//! and sends bursts. The others count what their stations have overheard, and ask how much has
//! arrived once that should be enough. What is still missing is then sent in the same way, in
//! symbols that no one has had before.

use super::{loss::Loss, plan::Need};
use crate::codec::files::fast::{DATA_INDICES, layout::Run, status::WINDOW};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tracing::debug;

/// A station is asked once it has its block with this chance. A frame more serves all stations at
/// once, and each that still lacks something needs a further slot in which to say so.
const CONFIDENCE: f64 = 0.8;
/// No more spare frames than one, and one in so many, are sent without asking. Collisions can make
/// a path seem worse than it is, and the lead has already been sent what its own losses called for.
const FRAMES_PER_SPARE: usize = 10;
/// Stations are asked together, when none needs more. One that has had enough waits no longer than this.
const LONGEST_WAIT_TO_ASK: Duration = Duration::from_secs(120);
/// A station that has had none of so many frames does not overhear, and is sent its own.
const DEAF_AFTER: u64 = 4;

/// Tells a stream's transfers apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seat(u64);

/// Where a transfer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    /// It needs nothing until it has been answered.
    Waiting,
    /// Its station is taken to lack so many symbols.
    Lacking(u64),
    /// Its burst is going out, or the answer is not yet due.
    Bursting,
}

/// What has been sent of a block.
#[derive(Clone, Copy, Debug, Default)]
struct Sent {
    /// The index after the furthest symbol.
    next: u16,
    /// How many symbols went as shared data.
    shared: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Stream {
    blocks: BTreeMap<u16, Sent>,
    seats: BTreeMap<Seat, Standing>,
    last_seat: u64,
    /// The transfer that sent the latest burst. It knows its path best, so it goes on while it needs more.
    lead: Option<Seat>,
    /// What the bursts' answers have shown.
    loss: Loss,
}

impl Stream {
    pub fn join(&mut self) -> Seat {
        self.last_seat += 1;
        let seat = Seat(self.last_seat);
        self.seats.insert(seat, Standing::Waiting);
        seat
    }

    pub fn leave(&mut self, seat: Seat) {
        self.seats.remove(&seat);
    }

    fn sent(&self, block: u16) -> Sent {
        self.blocks.get(&block).copied().unwrap_or_default()
    }

    /// The transfer that is to send next, or is sending.
    fn leader(&self) -> Option<Seat> {
        let busy = self.seats.iter().filter(|(_, standing)| **standing != Standing::Waiting);
        let rank = |&(&seat, &standing): &(&Seat, &Standing)| {
            (standing == Standing::Bursting, self.lead == Some(seat), standing)
        };
        busy.max_by_key(rank).map(|(&seat, _)| seat)
    }
}

/// Who else may want a transfer's bytes, beside the transfers that are in its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    NoOne,
    /// Stations may ask for them later. One frame of each burst is shared data, and so names the rest.
    Anyone,
    /// The others of a group are listening.
    Group,
}

/// What a sender is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Ready,
    Bursting,
    Asking,
}

/// What a sender that is ready is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Lead,
    Listen,
    Ask,
}

/// The size of a frame of shared data.
#[derive(Clone, Copy, Debug)]
pub(super) struct FrameSize {
    pub symbols: u16,
    /// On the air.
    pub bytes: usize,
}

type Needs = [Need; WINDOW as usize];

/// One sender's view of its stream.
#[derive(Debug)]
pub(super) struct Share {
    seat: Seat,
    pub audience: Audience,
    frame: FrameSize,
    pub role: Role,
    /// Whether bursts are to go as shared data.
    pub is_shared: bool,
    /// The needs of the latest status, less what has been overheard since, and with new indices.
    pub needs: Needs,
    /// The symbols that have been sent to others since that status.
    pub overheard: u64,
    /// The stream's shared symbols of each needed block at that status. `None` if it is new.
    seen: Option<[u64; WINDOW as usize]>,
    has_status: bool,
    /// Since when its station should have had enough.
    covered_at: Option<Instant>,
    /// The symbols that were sent to others and of which its station has had none.
    unheard: u64,
    /// Our latest burst, until the stream has been told of it.
    burst: Vec<Run>,
    loss: Option<Loss>,
}

impl Share {
    /// Without a status, all that the stream has sent counts as overheard.
    pub fn new(
        seat: Seat,
        audience: Audience,
        frame: FrameSize,
        needs: Needs,
        has_status: bool,
    ) -> Self {
        Self {
            seat,
            audience,
            frame,
            role: Role::Listen,
            is_shared: false,
            needs,
            overheard: 0,
            seen: (!has_status).then_some([0; _]),
            has_status,
            covered_at: None,
            unheard: 0,
            burst: Vec::new(),
            loss: None,
        }
    }

    pub fn note_burst(&mut self, runs: impl Iterator<Item = Run>) {
        self.burst.extend(runs);
    }

    /// Notes a status that answers a burst, with what that has shown of the loss.
    pub fn note_answer(&mut self, loss: &Loss) {
        self.loss = Some(loss.clone());
        self.has_status = true;
        self.seen = None;
    }

    /// Notes a status that answers a question, by which its station has `gained` so many symbols.
    pub fn note_report(&mut self, gained: u64) {
        self.unheard = if gained > 0 { 0 } else { self.unheard + self.overheard };
        self.has_status = true;
        self.seen = None;
    }

    fn is_deaf(&self) -> bool {
        self.unheard >= DEAF_AFTER * u64::from(self.frame.symbols)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.covered_at.map(|at| at + LONGEST_WAIT_TO_ASK)
    }

    /// Tells the stream what we have done, and learns what the others have. `needs` are those of the
    /// latest status. Returns whether the stream has changed.
    pub fn sync(
        &mut self,
        stream: &mut Stream,
        needs: Needs,
        activity: Activity,
        now: Instant,
    ) -> bool {
        let has_news = self.publish(stream);
        if self.is_deaf() {
            let was_seated = stream.seats.remove(&self.seat).is_some();
            if was_seated {
                debug!("the station overhears nothing, and gets bursts of its own");
            }
            self.role = Role::Lead;
            self.is_shared = false;
            self.needs = needs;
            self.overheard = 0;
            return was_seated;
        }
        self.is_shared = self.audience == Audience::Group || stream.seats.len() > 1;
        self.subtract_overheard(stream, needs);
        let lacking: u64 = self.needs.iter().map(|need| u64::from(need.symbols)).sum();
        let standing = match activity {
            Activity::Bursting => Standing::Bursting,
            Activity::Ready if lacking > 0 => Standing::Lacking(lacking),
            Activity::Ready | Activity::Asking => Standing::Waiting,
        };
        let has_moved = stream.seats.insert(self.seat, standing) != Some(standing);
        let is_covered = activity == Activity::Ready && lacking == 0;
        self.covered_at = is_covered.then(|| self.covered_at.unwrap_or(now));
        self.role = match stream.leader() {
            Some(leader) if leader == self.seat => Role::Lead,
            // A client has had no word from us yet.
            Some(_) if is_covered && !self.has_status && self.audience != Audience::Group => {
                Role::Ask
            }
            Some(_) if self.deadline().is_none_or(|deadline| now < deadline) => Role::Listen,
            _ => Role::Ask,
        };
        has_news || has_moved
    }

    fn publish(&mut self, stream: &mut Stream) -> bool {
        let has_news = !self.burst.is_empty() || self.loss.is_some();
        for run in self.burst.drain(..) {
            let sent = stream.blocks.entry(run.block).or_default();
            sent.next = sent.next.max(run.indices().end);
            sent.shared += if self.is_shared { u64::from(run.count) } else { 0 };
            stream.lead = Some(self.seat);
        }
        if let Some(loss) = self.loss.take() {
            stream.loss = loss;
        }
        has_news
    }

    fn subtract_overheard(&mut self, stream: &Stream, needs: Needs) {
        let FrameSize { symbols: per_frame, bytes } = self.frame;
        let sent = needs.map(|need| stream.sent(need.block));
        let seen = *self.seen.get_or_insert(sent.map(|sent| sent.shared));
        self.needs = needs;
        self.overheard = 0;
        for ((need, sent), seen) in self.needs.iter_mut().zip(sent).zip(seen) {
            let overheard = sent.shared - seen;
            if overheard > 0 && need.symbols > 0 {
                let frames = usize::from(need.symbols.div_ceil(per_frame));
                let most = frames + 1 + frames / FRAMES_PER_SPARE;
                let enough = stream.loss.frames_for(frames, bytes, CONFIDENCE, most);
                let wanted =
                    u64::from(need.symbols) + (enough - frames) as u64 * u64::from(per_frame);
                self.overheard += overheard.min(need.symbols.into());
                need.symbols = wanted.saturating_sub(overheard).min(need.symbols.into()) as u16;
            }
            if self.is_shared && sent.next.saturating_add(need.symbols) < DATA_INDICES {
                need.next = need.next.max(sent.next);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: FrameSize = FrameSize { symbols: 8, bytes: 270 };

    fn needs(symbols: u16) -> Needs {
        [Need { block: 0, symbols, next: 0 }, Need { block: 1, ..Need::default() }]
    }

    /// Two transfers to a group whose stations each lack 80 symbols, after the first has sent `count`.
    fn after_burst(count: u16, now: Instant) -> (Stream, Share, Share) {
        let mut stream = Stream::default();
        let [mut lead, mut other] =
            [(); 2].map(|()| Share::new(stream.join(), Audience::Group, FRAME, needs(80), true));
        lead.sync(&mut stream, needs(80), Activity::Bursting, now);
        other.sync(&mut stream, needs(80), Activity::Ready, now);
        assert_eq!((lead.role, other.role), (Role::Lead, Role::Listen));
        lead.note_burst([Run { block: 0, index: 0, count }].into_iter());
        lead.sync(&mut stream, needs(0), Activity::Asking, now);
        other.sync(&mut stream, needs(80), Activity::Ready, now);
        (stream, lead, other)
    }

    #[test]
    fn whoever_leads_next_sends_only_new_symbols_and_only_what_was_not_overheard() {
        let (_, _, other) = after_burst(64, Instant::now());
        assert_eq!((other.role, other.overheard, other.needs[0].next), (Role::Lead, 64, 64));
        assert!((16..=32).contains(&other.needs[0].symbols), "{:?}", other.needs);
    }

    #[test]
    fn a_station_that_should_have_enough_is_asked() {
        assert_eq!(after_burst(120, Instant::now()).2.role, Role::Ask);
    }

    #[test]
    fn a_station_that_has_overheard_nothing_gets_bursts_of_its_own() {
        let now = Instant::now();
        let (mut stream, _, mut other) = after_burst(120, now);
        other.note_report(0);
        other.sync(&mut stream, needs(80), Activity::Ready, now);
        assert_eq!((other.role, other.is_shared, other.needs[0].symbols), (Role::Lead, false, 80));
    }
}

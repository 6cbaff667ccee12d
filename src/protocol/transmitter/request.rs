//! What a protocol machine and the transmitter say to each other.
//!
//! Lengths are in *air bytes*: a frame with its checksum and flag, and with its stuffed bits counted
//! so that a byte of random data is one air byte.

use super::{Party, SpeedModel, speed::Exchange};
use std::time::{Duration, Instant};

/// Who goes first. Within a class, those who wait take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    /// What another station is waiting for, and polls for what we are waiting for.
    Answer,
    /// Openings, commands, pings, the program's own UI frames and those that it repeats.
    Urgent,
    /// The bursts of transfers and connections, and the frames of other programs.
    Ordinary,
    /// Broadcasts.
    Bulk,
}

impl Class {
    pub(super) const ALL: [Self; 4] = [Self::Answer, Self::Urgent, Self::Ordinary, Self::Bulk];
}

/// How a turn relates to a burst that has been sent, and whose answer is not yet due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// A few frames that may join that burst's transmission.
    Rider,
    /// A few frames that ask again for an answer. They wait, since the burst may be what delays it.
    Repeat,
    /// A burst, which waits too, and is cut to the room that there is.
    Burst,
}

/// What is owed to other stations before a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Courtesy {
    /// The TNC's own wait for a clear channel will do.
    None,
    /// A neighbour's burst is heard out, and a neighbour with more to send gets `gap` in which to start.
    Alternate { gap: Duration },
    /// Other stations' transfers are waited out, for about `longest` at the most.
    Lull { longest: Duration, reason: LullReason },
}

/// Why a client waits for a lull.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LullReason {
    /// The server has said nothing, and may be waiting for us.
    Unanswered,
    /// The server has said that it is busy.
    PutOff,
    /// We have had the server for long, and a station that it refused is to get in.
    GivingWay,
}

/// A request for a turn at the transmitter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TurnRequest {
    pub class: Class,
    pub shape: Shape,
    /// The turn waits until the transmission has room for so many air bytes.
    pub least: usize,
    /// The air bytes that it could use. Under a duty cycle, a burst waits until they are saved up.
    pub wanted: usize,
    pub courtesy: Courtesy,
    /// Outside a net, a burst that alternates first leaves the channel clear for at least this long.
    pub pause: Duration,
    /// It is the call of an urgent file. That goes between two of our bursts, with as much of `wanted` as fits, and
    /// the next burst waits until its turn ends, so that the answer can be heard.
    pub is_pressing: bool,
    /// Its frames are other stations'. They go as they are, and their packets say nothing about us.
    pub is_repeating: bool,
    /// A key-up limit in place of the port's.
    pub max_keyup: Option<Duration>,
    /// The bit rate to go by if none is stated or proven.
    pub assumed_bitrate: Option<u32>,
    /// Whom it is for, if it is to wait for its turn in a net.
    pub party: Option<Party>,
}

impl TurnRequest {
    fn new(class: Class, shape: Shape, bytes: usize) -> Self {
        Self {
            class,
            shape,
            least: bytes,
            wanted: bytes,
            courtesy: Courtesy::None,
            pause: Duration::ZERO,
            is_pressing: false,
            is_repeating: false,
            max_keyup: None,
            assumed_bitrate: None,
            party: None,
        }
    }

    pub fn answer(bytes: usize) -> Self {
        Self::new(Class::Answer, Shape::Rider, bytes)
    }

    /// For a question about a burst whose answer is overdue.
    pub fn poll(bytes: usize) -> Self {
        Self::new(Class::Answer, Shape::Repeat, bytes)
    }

    /// For an opening, a command or a ping, which has been tried so many times before.
    pub fn call(bytes: usize, earlier_tries: usize) -> Self {
        let shape = if earlier_tries == 0 { Shape::Rider } else { Shape::Repeat };
        Self::new(Class::Urgent, shape, bytes)
    }

    /// For repeating a frame of `first` bytes, or as much as fits of a `burst` of so many bytes that starts with it. It
    /// owes no courtesy, since the turn that it continues is that of the station that was heard.
    pub fn copies(first: usize, burst: Option<usize>) -> Self {
        let shape = if burst.is_some() { Shape::Burst } else { Shape::Rider };
        let wanted = burst.unwrap_or(first);
        Self { wanted, is_repeating: true, ..Self::new(Class::Urgent, shape, first) }
    }

    pub fn burst(least: usize, wanted: usize) -> Self {
        Self { wanted, ..Self::new(Class::Ordinary, Shape::Burst, least) }
    }
}

/// What a protocol machine needs of the transmitter at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TurnNeed {
    None,
    Wanted(TurnRequest),
    /// Its burst is going out, or the answer is not yet due. It has `unsent` air bytes still to give.
    Held {
        unsent: usize,
    },
}

/// The longest information field that reaches a station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameLimit {
    /// A longer one has arrived with this length.
    Cut(usize),
    /// This length arrives, and longer ones seem not to.
    Suspected(usize),
}

/// Permission to transmit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grant {
    /// The air bytes that the key-up limit leaves room for.
    pub room: usize,
    /// The most frames that it leaves room for, however short they are.
    pub frames: usize,
    /// The air bytes that the duty cycle has saved up for.
    pub budget: usize,
    /// How long the TNC will probably take over what it was given before.
    pub ahead: Duration,
    /// For how long other stations' slots in a net will hold up the answer.
    pub answer_delay: Duration,
    /// A net keeps the other stations quiet for it.
    pub is_in_net: bool,
    /// We have waited for the other station's radio to recover from sending.
    pub has_waited: bool,
    /// What the packets before it have shown of the path.
    pub frame_limit: Option<FrameLimit>,
    /// What is known of the port at this moment.
    pub speed: SpeedModel,
}

impl Grant {
    /// All that fits in `max_keyup`, as if nothing else wanted the transmitter.
    #[cfg(any(fuzzing, test))]
    pub fn whole(speed: SpeedModel, max_keyup: Duration) -> Self {
        Self {
            room: speed.bytes_within(max_keyup),
            frames: speed.frames_within(max_keyup),
            budget: usize::MAX,
            ahead: Duration::ZERO,
            answer_delay: Duration::ZERO,
            is_in_net: false,
            has_waited: false,
            frame_limit: None,
            speed,
        }
    }

    /// Whether a burst may have so many `frames`, of so many air bytes in all. A single frame may
    /// overdraw the duty cycle, which then rests for longer.
    pub fn covers(&self, frames: usize, bytes: usize) -> bool {
        let bytes = bytes.max(frames * self.speed.weight(bytes / frames.max(1)));
        bytes <= self.room && (frames <= 1 || (bytes <= self.budget && frames <= self.frames))
    }
}

/// A place in the stream of air bytes that a port's TNC has been given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark(pub(super) u64);

#[cfg(test)]
impl Mark {
    pub const FIRST_BYTE: Self = Self(1);
}

/// A frame that has been given to the TNC.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sent {
    /// Where it ends.
    pub mark: Mark,
    /// Its air bytes.
    pub bytes: usize,
}

/// How far an answer can be trusted to follow the frames that it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// It may be left over from an earlier attempt, as a classic header's acknowledgement may.
    Hint,
    /// It names frames that were sent only once, but a forger could have foreseen them.
    Progress,
    /// It echoes something that could not be known before it was on the air.
    Proof,
}

/// A speed that was measured from the arrival of frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measurement {
    /// We timed the two copies of an answer, each of so many air bytes.
    Pair { gap: Duration, bytes: usize },
    /// The other station reports the time of a byte, having timed so many.
    Reported { byte: Duration, bytes: usize },
}

/// What an answer has shown about frames that were given to the TNC.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Confirmation {
    pub trust: Trust,
    /// Everything up to here has left the TNC.
    pub through: Mark,
    /// When the frames were given to the TNC, and when the answer came.
    pub sent_at: Instant,
    pub answered_at: Instant,
    /// The air bytes that must have gone out, if the answer is true.
    pub claimed: usize,
    /// Those of them that were certainly on the air, since a TNC may drop frames without a word.
    pub witnessed: usize,
    /// How many frames those are.
    pub frames: usize,
    /// The air bytes that the TNC was given at once, if it has sent or dropped them all.
    pub worked_off: Option<usize>,
    pub answer_bytes: usize,
    pub measurement: Option<Measurement>,
    /// How often each frame is transmitted: once, and once for each digipeater.
    pub hops: u32,
    /// It is among a transfer's first exchanges, and so a check on what earlier transfers have proved.
    pub is_first: bool,
    /// It has waited behind other frames, so its time is no guide to the speed.
    pub was_delayed: bool,
}

impl Confirmation {
    /// For an answer that shows no speed: only that all up to `through` has gone.
    pub fn new(trust: Trust, through: Mark, sent_at: Instant, answered_at: Instant) -> Self {
        Self {
            trust,
            through,
            sent_at,
            answered_at,
            claimed: 0,
            witnessed: 0,
            frames: 0,
            worked_off: None,
            answer_bytes: 0,
            measurement: None,
            hops: 1,
            is_first: false,
            was_delayed: false,
        }
    }

    pub(super) fn exchange(&self) -> Exchange {
        Exchange { elapsed: self.elapsed(), bytes: self.witnessed + self.answer_bytes }
    }

    pub fn elapsed(&self) -> Duration {
        self.answered_at - self.sent_at
    }
}

//! Every kind of demand at once, on a TNC that is modelled apart from what the transmitter believes.

use super::{tests::*, *};
use crate::{codec::ax25::stuffing::stuffed_bits, testing::seeded};
use fastrand::Rng;
use proptest::{option, prelude::*, sample::select};

const STEP: Duration = Duration::from_millis(50);
const RUN_TIME: Duration = Duration::from_secs(3600);
/// The air time that others may have while one waits. Three take turns in the ordinary class, and
/// each may wait for the line's patience and for transmissions of up to a minute.
const LONGEST_WAIT: Duration = Duration::from_secs(480);
const TX_DELAY: Duration = Duration::from_millis(300);
const TX_TAIL: Duration = Duration::from_millis(100);

/// Those who ask for turns. The two queues and the answers come after them.
const MACHINES: [(Class, Shape); 6] = [
    (Class::Answer, Shape::Repeat),
    (Class::Urgent, Shape::Rider),
    (Class::Urgent, Shape::Repeat),
    (Class::Ordinary, Shape::Burst),
    (Class::Ordinary, Shape::Burst),
    (Class::Bulk, Shape::Burst),
];
const QUEUES: [FrameQueue; 2] = [FrameQueue::Own, FrameQueue::Guests];
const ANSWERS: usize = MACHINES.len() + QUEUES.len();

/// Who has made a frame, and how many frames were made before it.
type Tag = (usize, u64);

/// It stays keyed for as long as it has frames, and does not key up while a neighbour is.
struct Tnc {
    bitrate: u32,
    frames: VecDeque<TaggedFrame<Tag>>,
    keyed_at: Option<Instant>,
    /// The end of the frame that is going out, or of the key-up's delay.
    busy_until: Instant,
    on_air: Option<Tag>,
    longest_keyup: Duration,
    airtime: Duration,
    duty_cycle: f64,
    /// The air time beyond its share in the worst stretch that ends with the latest key-up, and in any.
    excess: Duration,
    greatest_excess: Duration,
    released_at: Instant,
}

impl Tnc {
    fn airtime(&self, frame: &[u8]) -> Duration {
        Duration::from_secs(((frame.len() + 3) * 8 + stuffed_bits(frame)) as u64) / self.bitrate
    }

    /// Returns the frames that have ended by `now`.
    fn run(&mut self, may_key_up: bool, now: Instant) -> Vec<Tag> {
        if self.keyed_at.is_none() && may_key_up && !self.frames.is_empty() {
            self.keyed_at = Some(now);
            self.busy_until = now + TX_DELAY;
        }
        let mut ended = Vec::new();
        while let Some(keyed_at) = self.keyed_at
            && self.busy_until <= now
        {
            ended.extend(self.on_air.take());
            if let Some(next) = self.frames.pop_front() {
                self.busy_until += self.airtime(next.frame.payload());
                self.on_air = Some(next.tag);
            } else {
                let keyup = self.busy_until + TX_TAIL - keyed_at;
                self.longest_keyup = self.longest_keyup.max(keyup);
                self.airtime += keyup;
                let rest = (keyed_at - self.released_at).mul_f64(self.duty_cycle);
                self.excess =
                    self.excess.saturating_sub(rest) + keyup.mul_f64(1.0 - self.duty_cycle);
                self.greatest_excess = self.greatest_excess.max(self.excess);
                self.released_at = keyed_at + keyup;
                self.keyed_at = None;
            }
        }
        ended
    }
}

#[derive(Clone, Copy)]
enum Machine {
    Idle,
    Waiting(TurnId),
    /// It awaits the answer to frames that end with `last`.
    Sent {
        id: TurnId,
        last: Tag,
        answer: Confirmation,
        due: Instant,
    },
}

struct Bench {
    transmitter: Transmitter<Tag>,
    tnc: Tnc,
    machines: [Machine; MACHINES.len()],
    chance: Rng,
    now: Instant,
    /// When the frames of other stations end, their length, and whether they are for us.
    to_hear: VecDeque<(Instant, usize, Option<Confirmation>)>,
    made: u64,
    /// The frames that are neither on the air nor dropped, for each maker.
    pending: [VecDeque<u64>; ANSWERS + 1],
    waiting_since: [Instant; ANSWERS + 1],
    longest_wait: Duration,
}

impl Bench {
    fn frame(&mut self, maker: usize, len: usize) -> TaggedFrame<Tag> {
        self.made += 1;
        self.pending[maker].push_back(self.made);
        let mut info = vec![0xFF; len];
        if self.chance.u8(..8) > 0 {
            self.chance.fill(&mut info);
        }
        TaggedFrame { frame: ui_frame(&info), tag: (maker, self.made) }
    }

    fn once_in(&mut self, seconds: u32) -> bool {
        self.chance.f64() < STEP.as_secs_f64() / f64::from(seconds)
    }

    fn make_demands(&mut self) {
        for (maker, (class, shape)) in MACHINES.into_iter().enumerate() {
            let is_due = shape == Shape::Burst || self.once_in(20);
            match self.machines[maker] {
                Machine::Idle if is_due => {
                    let least = if shape == Shape::Burst { 150 } else { 60 };
                    let request = TurnRequest { class, shape, ..TurnRequest::burst(least, 5000) };
                    self.machines[maker] =
                        Machine::Waiting(self.transmitter.request(request, self.now));
                    self.waiting_since[maker] = self.now;
                }
                Machine::Sent { id, due, .. } if due <= self.now => {
                    self.transmitter.end_turn(id, self.now);
                    self.machines[maker] = Machine::Idle;
                }
                _ => {}
            }
        }
        for (maker, queue) in (MACHINES.len()..).zip(QUEUES) {
            // Until the speed is known, queues are not held back.
            if self.pending[maker].is_empty() && self.transmitter.speed().is_known() {
                for _ in 0..self.chance.usize(1..40) {
                    let len = self.chance.usize(..=150);
                    let frame = self.frame(maker, len);
                    self.transmitter.enqueue(queue, frame, self.now);
                }
            }
        }
        if self.once_in(15) {
            let frames = vec![self.frame(ANSWERS, 12), self.frame(ANSWERS, 12)];
            self.transmitter.answer(topic(self.chance.usize(..5)), frames, self.now);
        }
    }

    fn take_turn(&mut self, id: TurnId, grant: Grant) {
        let is_granted = |it: &Machine| matches!(*it, Machine::Waiting(wanted) if wanted == id);
        let maker = self.machines.iter().position(is_granted).unwrap();
        let is_burst = MACHINES[maker].1 == Shape::Burst;
        let mut answer = Confirmation::new(Trust::Proof, Mark::default(), self.now, self.now);
        let mut last = (maker, 0);
        for count in 1.. {
            let frame = self.frame(maker, if is_burst { 100 } else { 30 });
            if !grant.covers(count, answer.claimed + air_bytes(frame.frame.payload())) {
                self.pending[maker].pop_back();
                break;
            }
            last = frame.tag;
            let sent = self.transmitter.send(id, frame, self.now);
            answer.through = sent.mark;
            answer.claimed += sent.bytes;
            answer.frames = count;
        }
        answer.witnessed = answer.claimed;
        self.transmitter.keep_room(id, 0);
        let airtime = Duration::from_secs(8 * answer.claimed as u64) / self.tnc.bitrate;
        let due = self.now + grant.ahead + airtime + Duration::from_secs(4);
        self.machines[maker] = Machine::Sent { id, last, answer, due };
    }

    /// Has another station transmit `len` bytes, once the channel is free.
    fn speak(&mut self, len: usize, answer: Option<Confirmation>) {
        let start = self.to_hear.back().map_or(self.now + TX_DELAY, |&(end, ..)| end);
        let airtime = Duration::from_secs(8 * (len as u64 + 20)) / self.tnc.bitrate;
        self.to_hear.push_back((start + airtime, len, answer));
    }

    fn run_channel(&mut self, answers: &mut Vec<Confirmation>) {
        let may_key_up = self.to_hear.is_empty() && self.chance.u8(..8) == 0;
        for tag @ (maker, number) in self.tnc.run(may_key_up, self.now) {
            let place = self.pending[maker].iter().position(|&it| it == number).unwrap();
            assert!(place == 0 || maker == ANSWERS, "frames have changed their order");
            self.pending[maker].remove(place);
            self.waiting_since[maker] = self.now;
            if let Some(&Machine::Sent { last, answer, .. }) = self.machines.get(maker)
                && last == tag
                && self.chance.u8(..4) > 0
            {
                answers.push(answer);
            }
        }
        if self.tnc.keyed_at.is_none() {
            answers.drain(..).for_each(|answer| self.speak(10, Some(answer)));
            if self.to_hear.is_empty() && self.once_in(40) {
                (0..self.chance.usize(1..5)).for_each(|_| self.speak(200, None));
                if self.chance.bool() {
                    self.speak(10, None);
                }
            }
        }
        while let Some((_, len, answer)) = self.to_hear.pop_front_if(|(end, ..)| *end <= self.now) {
            hear(&mut self.transmitter, len, answer.is_some(), self.now);
            if let Some(answer) = answer {
                self.transmitter
                    .confirm(&Confirmation { answered_at: self.now, ..answer }, self.now);
            }
        }
    }

    fn run(&mut self) {
        let end = self.now + RUN_TIME;
        let mut answers = Vec::new();
        while self.now < end {
            self.now += STEP;
            self.run_channel(&mut answers);
            self.make_demands();
            loop {
                self.transmitter.advance(self.now);
                if let Some((id, grant)) = self.transmitter.poll_grant() {
                    self.take_turn(id, grant);
                } else if let Some(frame) = self.transmitter.poll_frame(self.now) {
                    self.tnc.frames.push_back(frame);
                } else {
                    break;
                }
            }
            while let Some(((maker, number), reason)) = self.transmitter.poll_dropped() {
                assert_eq!((maker, reason), (ANSWERS, DropReason::Overtaken));
                self.pending[maker].retain(|&it| it != number);
            }
            for (maker, since) in self.waiting_since.iter_mut().enumerate() {
                if maker >= MACHINES.len() && self.pending[maker].is_empty() {
                    *since = self.now;
                }
                self.longest_wait = self.longest_wait.max(self.now - *since);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, max_shrink_iters: 0, ..seeded() })]

    #[test]
    fn the_keyup_limit_and_the_duty_cycle_hold_and_no_one_starves(
        bitrate in select(&[300, 1200, 2400, 9600]),
        is_stated: bool,
        max_keyup in (10u64..=60).prop_map(Duration::from_secs),
        duty_cycle in option::of(0.2..0.8),
        seed: u64,
    ) {
        let now = Instant::now();
        // A duty cycle takes an unmeasured channel for 1200 bit/s, so a slower one must be stated.
        let is_stated = is_stated || (duty_cycle.is_some() && bitrate < 1200);
        let limits = PortLimits { max_keyup, duty_cycle, bitrate: is_stated.then_some(bitrate) };
        let allowed = duty_cycle.unwrap_or(1.0);
        let mut bench = Bench {
            transmitter: Transmitter::new(limits, Condition::Ready, seed, now),
            tnc: Tnc {
                bitrate,
                frames: VecDeque::new(),
                keyed_at: None,
                busy_until: now,
                on_air: None,
                longest_keyup: Duration::ZERO,
                airtime: Duration::ZERO,
                duty_cycle: allowed,
                excess: Duration::ZERO,
                greatest_excess: Duration::ZERO,
                released_at: now,
            },
            machines: [Machine::Idle; MACHINES.len()],
            chance: Rng::with_seed(seed),
            now,
            to_hear: VecDeque::new(),
            made: 0,
            pending: Default::default(),
            waiting_since: [now; ANSWERS + 1],
            longest_wait: Duration::ZERO,
        };
        bench.run();

        let used = bench.tnc.airtime.div_duration_f64(RUN_TIME);
        prop_assert!(bench.tnc.longest_keyup <= max_keyup, "keyed for {:?}", bench.tnc.longest_keyup);
        prop_assert!(used > allowed / 2.0, "used {used}");
        // A minute's share can be saved up, more accrues while frames wait in the TNC for a
        // neighbour's burst, and one frame can overdraw it.
        let saving = Duration::from_secs(64) + bench.tnc.airtime(&[0; 900]);
        let allowance = saving.mul_f64(allowed) + bench.tnc.airtime(&[0xFF; 166]);
        prop_assert!(bench.tnc.greatest_excess <= allowance, "{:?}", bench.tnc.greatest_excess);
        prop_assert!(bench.longest_wait.mul_f64(allowed) < LONGEST_WAIT, "{:?}", bench.longest_wait);
    }
}

//! The transmitter's rules, one at a time.

use super::*;
use crate::codec::{ax25::Frame, kiss::TX_DELAY};

const SECOND: Duration = Duration::from_secs(1);

fn envelope(source: &str, destination: &str) -> Envelope {
    Envelope::new(source.parse().unwrap(), destination.parse().unwrap())
}

pub(super) fn ui_frame(info: &[u8]) -> KissFrame {
    KissFrame::data(0, Frame::new(envelope("N0CALL", "W1AW"), info.to_vec()).to_bytes())
}

pub(super) fn topic(number: usize) -> AnswerTopic {
    let Envelope { source, destination, .. } = envelope("N0CALL", "W1AW");
    AnswerTopic { from: source, to: destination, kind: TopicKind::Progress(FileId::nth(number)) }
}

/// Has the port hear a frame with `len` bytes after its addresses.
pub(super) fn hear<T: Default>(
    transmitter: &mut Transmitter<T>,
    len: usize,
    is_to_us: bool,
    now: Instant,
) {
    let envelope = envelope("W1AW", if is_to_us { "N0CALL" } else { "K1ABC" });
    let body = &vec![0; len];
    let traffic = Traffic {
        port: 0,
        envelope: &envelope,
        body,
        packet: None,
        is_from_us: false,
        is_repeated: false,
        is_to_us,
    };
    transmitter.handle_heard(traffic, now);
}

/// A transmitter whose frames are tagged with a letter, and its clock.
struct Rig {
    transmitter: Transmitter<char>,
    start: Instant,
    now: Instant,
}

impl Rig {
    fn new(limits: PortLimits) -> Self {
        let now = Instant::now();
        Self { transmitter: Transmitter::new(limits, Condition::Ready, 1, now), start: now, now }
    }

    fn at_1200() -> Self {
        Self::new(PortLimits { bitrate: Some(1200), ..PortLimits::default() })
    }

    /// A frame of 150 air bytes, which takes a second at 1200 bit/s.
    fn frame(tag: char) -> TaggedFrame<char> {
        TaggedFrame { frame: ui_frame(&[0; 133]), tag }
    }

    fn enqueue(&mut self, queue: FrameQueue, tags: &str) {
        tags.chars().for_each(|tag| self.transmitter.enqueue(queue, Self::frame(tag), self.now));
    }

    fn answer(&mut self, number: usize, tag: char) {
        self.transmitter.answer(topic(number), vec![Self::frame(tag)], self.now);
    }

    fn request(&mut self, request: TurnRequest) -> TurnId {
        self.transmitter.request(request, self.now)
    }

    fn grant(&mut self) -> Option<(TurnId, Grant)> {
        self.transmitter.advance(self.now);
        self.transmitter.poll_grant()
    }

    /// What the TNC is given now.
    fn written(&mut self) -> String {
        let next = || {
            self.transmitter.advance(self.now);
            self.transmitter.poll_frame(self.now).map(|written| written.tag)
        };
        std::iter::from_fn(next).collect()
    }

    fn dropped(&mut self) -> Vec<(char, DropReason)> {
        self.transmitter.advance(self.now);
        std::iter::from_fn(|| self.transmitter.poll_dropped()).collect()
    }

    fn obstacle(&self) -> Option<Obstacle> {
        self.transmitter.hold().map(|hold| hold.obstacle)
    }

    /// Moves the clock to the transmitter's deadline, and returns the seconds since the start.
    fn wait(&mut self) -> u64 {
        self.now = self.transmitter.poll_timeout().unwrap();
        (self.now - self.start).as_secs()
    }

    /// Sends a burst of so many frames, and returns its turn and the proof that would answer it.
    fn burst(&mut self, frames: usize) -> (TurnId, Confirmation) {
        self.request(TurnRequest::burst(150, 150 * frames));
        let (id, _) = self.grant().unwrap();
        let sent = (0..frames).map(|_| self.transmitter.send(id, Self::frame('b'), self.now));
        let through = sent.collect::<Vec<_>>().last().unwrap().mark;
        self.transmitter.keep_room(id, 0);
        self.written();
        let proof = Confirmation::new(Trust::Proof, through, self.now, self.now);
        (id, Confirmation { claimed: 150 * frames, witnessed: 150 * frames, ..proof })
    }

    /// Ends a burst's turn with `answer`, so long after it began.
    fn conclude(&mut self, (id, answer): (TurnId, Confirmation), after: Duration) {
        self.now += after;
        self.transmitter.confirm(&Confirmation { answered_at: self.now, ..answer }, self.now);
        self.transmitter.end_turn(id, self.now);
    }

    /// The frames that a burst would be given room for now.
    fn room(&mut self) -> usize {
        let id = self.request(TurnRequest::burst(150, usize::MAX >> 40));
        let room = self.grant().map_or(0, |(_, grant)| grant.room);
        self.transmitter.end_turn(id, self.now);
        room / 150
    }
}

#[test]
fn a_burst_is_cut_for_the_slowest_channel_until_an_answer_has_proved_more() {
    let mut rig = Rig::new(PortLimits::default());
    assert_eq!(rig.room(), 2, "a frame takes 12 s at 100 bit/s");
    let burst = rig.burst(6);
    rig.conclude(burst, SECOND * 8);
    assert_eq!(rig.room(), 22, "6 frames took no more than 8 s");
}

#[test]
fn a_proof_is_forgotten_within_ten_minutes_unless_it_is_renewed() {
    let mut rig = Rig::new(PortLimits::default());
    let burst = rig.burst(6);
    rig.conclude(burst, SECOND * 8);
    rig.now += SECOND * 295;
    assert_eq!(rig.room(), 22);
    rig.now += SECOND * 300;
    assert_eq!(rig.room(), 2);
}

#[test]
fn it_is_not_forgotten_while_it_holds_a_queue_back() {
    let mut rig = Rig::new(PortLimits::default());
    let burst = rig.burst(6);
    rig.conclude(burst, SECOND * 8);
    rig.enqueue(FrameQueue::Guests, &"x".repeat(1000));
    while rig.written().len() == 22 {
        rig.wait();
    }
    assert!(rig.now - rig.start > SECOND * 1200 && !rig.transmitter.holds_frames());
}

#[test]
fn a_slow_measurement_ages_too() {
    let mut rig = Rig::new(PortLimits::default());
    let (id, answer) = rig.burst(1);
    hear(&mut rig.transmitter, 10, true, rig.now + SECOND * 21);
    let measurement = Some(Measurement::Pair { gap: SECOND * 3, bytes: 25 });
    rig.conclude((id, Confirmation { measurement, ..answer }), SECOND * 24);
    assert_eq!(rig.room(), 1, "a frame takes 18 s at 67 bit/s");
    rig.now += SECOND * 600;
    assert_eq!(rig.room(), 2);
}

#[test]
fn a_measurement_alone_lengthens_no_burst_and_one_that_is_slower_than_the_proof_undoes_it() {
    let mut rig = Rig::new(PortLimits::default());
    let pair = |millis| Some(Measurement::Pair { gap: Duration::from_millis(millis), bytes: 25 });
    let (id, answer) = rig.burst(6);
    rig.conclude((id, Confirmation { measurement: pair(1), ..answer }), SECOND * 8);
    assert_eq!(rig.room(), 22);
    let (id, answer) = rig.burst(6);
    hear(&mut rig.transmitter, 10, true, rig.now + SECOND * 26);
    rig.conclude((id, Confirmation { measurement: pair(680), ..answer }), SECOND * 26);
    assert!(rig.room() <= 7, "the modem has been set to 300 bit/s");
}

#[test]
fn a_quick_link_gets_a_high_bound_unless_a_bit_rate_is_stated() {
    let mut rig = Rig::new(PortLimits::default());
    let burst = rig.burst(6);
    rig.conclude(burst, SECOND / 100);
    assert!(rig.room() > 10_000);

    // The answer comes from a program on the same TNC, before the frames are on the air.
    let mut rig = Rig::at_1200();
    assert_eq!(rig.room(), 28);
    let burst = rig.burst(20);
    rig.conclude(burst, SECOND / 100);
    assert_eq!(rig.room(), 8);
    // A later answer takes as long as its own burst would, but the first is still going out.
    let burst = rig.burst(1);
    rig.conclude(burst, SECOND * 2);
    assert_eq!(rig.room(), 7);
}

/// A port whose opening of 150 air bytes was answered in 2 s by a pair that shows 1200 bit/s.
fn paired(limits: PortLimits) -> Rig {
    let mut rig = Rig::new(limits);
    let (id, answer) = rig.burst(1);
    let measurement = Some(Measurement::Pair { gap: Duration::from_millis(170), bytes: 25 });
    rig.conclude((id, Confirmation { measurement, answer_bytes: 50, ..answer }), SECOND * 2);
    rig
}

#[test]
fn a_stated_bit_rate_that_is_too_high_gives_way_to_the_first_answer() {
    let limits = PortLimits { bitrate: Some(9600), ..PortLimits::default() };
    assert!(Rig::new(limits).room() > 200);
    assert_eq!(paired(limits).room(), 28);
}

#[test]
fn a_stated_bit_rate_is_called_too_high_only_if_an_exchange_contradicts_it() {
    let is_overstated = |bitrate| {
        paired(PortLimits { bitrate: Some(bitrate), ..PortLimits::default() })
            .transmitter
            .speed()
            .is_overstated()
    };
    assert_eq!([300, 1200, 9600].map(is_overstated), [false, false, true]);
}

#[test]
fn an_answer_that_could_be_forged_cannot_show_more_speed_than_the_pair() {
    for (seconds, room) in [(2, 9), (11, 26)] {
        let mut rig = paired(PortLimits::default());
        let (id, answer) = rig.burst(10);
        rig.conclude((id, Confirmation { trust: Trust::Progress, ..answer }), SECOND * seconds);
        assert_eq!(rig.room(), room, "ten frames take 10 s, and were answered in {seconds}");
    }
}

#[test]
fn an_echo_is_credible_only_once_the_burst_can_have_gone_out() {
    let speed = paired(PortLimits::default()).transmitter.speed();
    assert_eq!([5, 11].map(|seconds| speed.is_credible(1500, SECOND * seconds)), [false, true]);
}

#[test]
fn an_answer_that_may_be_stale_counts_only_until_a_burst_has_been_timed() {
    let hinted = |after| {
        let mut rig = Rig::new(PortLimits::default());
        let (id, answer) = rig.burst(1);
        rig.conclude((id, Confirmation { trust: Trust::Hint, ..answer }), after);
        rig.now += SECOND * 10;
        rig
    };
    assert_eq!(
        hinted(SECOND / 10).room(),
        6,
        "no radio answers so soon, so it is cut for 300 bit/s"
    );
    let mut rig = hinted(SECOND * 2);
    assert_eq!(rig.room(), 13);
    let (id, answer) = rig.burst(6);
    rig.conclude((id, Confirmation { trust: Trust::Progress, ..answer }), SECOND * 24);
    assert_eq!(rig.room(), 7);
}

#[test]
fn an_answer_that_comes_within_its_own_air_time_confirms_nothing() {
    for (millis, room) in [(950, 4), (5000, 6)] {
        let mut rig = Rig::new(PortLimits::default());
        let first = rig.burst(6);
        rig.conclude(first, SECOND * 25);
        let (id, answer) = rig.burst(2);
        let answer =
            Confirmation { trust: Trust::Progress, witnessed: 0, answer_bytes: 35, ..answer };
        rig.conclude((id, answer), Duration::from_millis(millis));
        assert_eq!(rig.room(), room);
    }
}

#[test]
fn a_late_answer_does_not_show_that_the_repeat_has_gone() {
    let mut rig = Rig::new(PortLimits::default());
    rig.request(TurnRequest::poll(150));
    let (id, _) = rig.grant().unwrap();
    rig.transmitter.send(id, Rig::frame('p'), rig.now);
    rig.written();
    rig.now += SECOND * 3;
    hear(&mut rig.transmitter, 10, true, rig.now);
    assert_eq!(rig.room(), 1);
}

#[test]
fn an_unanswered_burst_counts_in_full_until_the_tnc_must_have_sent_it() {
    let mut rig = Rig::at_1200();
    let (id, _) = rig.burst(20);
    rig.transmitter.end_turn(id, rig.now);
    rig.now += SECOND * 24;
    assert_eq!(rig.room(), 8);
    rig.now += SECOND * 2;
    assert_eq!(rig.room(), 28);
}

#[test]
fn frames_count_for_longer_while_a_neighbour_keeps_the_tnc_waiting() {
    for is_ax25 in [true, false] {
        let mut rig = Rig::at_1200();
        let (id, _) = rig.burst(20);
        rig.transmitter.end_turn(id, rig.now);
        for _ in 0..10 {
            rig.now += SECOND * 2;
            if is_ax25 {
                hear(&mut rig.transmitter, 250, false, rig.now);
            } else {
                rig.transmitter.handle_unreadable(250, rig.now);
            }
        }
        rig.now += SECOND * 24;
        assert_eq!(rig.room(), 8);
    }
}

#[test]
fn a_reply_that_comes_before_the_burst_can_be_over_has_kept_it_waiting() {
    let mut rig = Rig::at_1200();
    let (id, _) = rig.burst(20);
    rig.transmitter.end_turn(id, rig.now);
    rig.now += SECOND * 8;
    hear(&mut rig.transmitter, 10, true, rig.now);
    rig.now += SECOND * 24;
    assert_eq!(rig.room(), 8);
}

#[test]
fn on_a_busy_channel_answers_do_not_keep_an_old_burst_in_the_account() {
    let mut rig = Rig::at_1200();
    let (id, _) = rig.burst(20);
    rig.transmitter.end_turn(id, rig.now);
    for _ in 0..30 {
        rig.answer(0, 'a');
        assert_eq!(rig.written(), "a");
        rig.now += SECOND * 5;
        hear(&mut rig.transmitter, 10, false, rig.now);
    }
    assert_eq!(rig.room(), 28);
}

#[test]
fn a_station_that_asks_again_after_a_pause_is_answered_however_many_answers_went_before() {
    let mut rig = Rig::new(PortLimits::default());
    (0..3).for_each(|number| rig.answer(number, 'a'));
    assert_eq!(rig.written().len(), 2);
    hear(&mut rig.transmitter, 2, true, rig.now + SECOND * 5);
    rig.now += SECOND * 5;
    assert_eq!(rig.written(), "a");
}

#[test]
fn a_neighbours_short_frames_on_a_slow_channel_are_not_taken_for_pauses() {
    let mut rig = Rig::new(PortLimits::default());
    rig.answer(0, 'a');
    rig.written();
    for _ in 0..5 {
        rig.now += Duration::from_millis(3200);
        hear(&mut rig.transmitter, 100, false, rig.now);
    }
    assert_eq!(rig.room(), 5);
}

#[test]
fn a_tx_delay_that_is_set_takes_room() {
    let mut rig = Rig::at_1200();
    rig.transmitter.handle_command(&KissFrame::new(0, TX_DELAY, vec![200]));
    assert_eq!(rig.room(), 26);
}

#[test]
fn other_programs_frames_are_delayed_in_order_once_the_speed_is_known() {
    let tags: String = ('0'..='z').take(40).collect();
    let mut rig = Rig::at_1200();
    rig.enqueue(FrameQueue::Guests, &tags);
    assert_eq!(rig.written(), tags[..28]);
    assert_eq!(rig.obstacle(), Some(Obstacle::KeyupLimit));
    assert_eq!(rig.wait(), 33, "4 s for the channel, 1 s for the key-up and 28 s for the frames");
    assert_eq!((rig.written().as_str(), rig.dropped()), (&tags[28..], vec![]));
}

#[test]
fn at_an_unknown_speed_they_go_at_once_but_count_against_our_bursts() {
    let mut rig = Rig::new(PortLimits::default());
    rig.enqueue(FrameQueue::Guests, "1");
    assert_eq!((rig.written().as_str(), rig.room()), ("1", 1));
    rig.enqueue(FrameQueue::Guests, &"x".repeat(40));
    assert_eq!((rig.written().len(), rig.room()), (40, 0));
    rig.answer(0, 'a');
    assert_eq!(rig.written(), "a");
    // A burst that waits for them does not hold them up, nor does a speed that is only assumed.
    rig.request(TurnRequest { assumed_bitrate: Some(600), ..TurnRequest::burst(150, 150) });
    rig.enqueue(FrameQueue::Guests, "g");
    assert_eq!(rig.written(), "g");
}

#[test]
fn at_an_unknown_speed_a_steady_stream_of_them_holds_a_burst_up_for_two_minutes_at_most() {
    let mut rig = Rig::new(PortLimits::default());
    rig.enqueue(FrameQueue::Guests, &"x".repeat(10));
    rig.written();
    rig.request(TurnRequest::burst(150, 1500));
    for _ in 0..24 {
        assert!(rig.grant().is_none());
        rig.enqueue(FrameQueue::Guests, "x");
        assert_eq!(rig.written(), "x");
        rig.now += SECOND * 5;
    }
    assert_eq!(rig.grant().unwrap().1.room, 150);
}

#[test]
fn answers_go_first_and_only_the_newest_on_a_topic() {
    let mut rig = Rig::at_1200();
    rig.enqueue(FrameQueue::Guests, "g");
    rig.enqueue(FrameQueue::Own, "o");
    for (number, tag) in [(0, 'a'), (1, 'b'), (0, 'c')] {
        rig.answer(number, tag);
    }
    assert_eq!(rig.written(), "cbog");
    assert_eq!(rig.dropped(), [('a', DropReason::Overtaken)]);
}

#[test]
fn only_answers_and_first_calls_join_a_burst_that_awaits_its_answer() {
    let mut rig = Rig::at_1200();
    let burst = rig.burst(10);
    rig.enqueue(FrameQueue::Own, "o");
    rig.answer(0, 'a');
    let repeat = rig.request(TurnRequest::call(60, 1));
    let first = rig.request(TurnRequest::call(60, 0));
    assert_eq!(rig.written(), "a");
    assert_eq!([rig.grant(), rig.grant()].map(|it| it.map(|(id, _)| id)), [Some(first), None]);
    rig.conclude(burst, SECOND * 13);
    assert_eq!((rig.written().as_str(), rig.grant().unwrap().0), ("o", repeat));
}

#[test]
fn bursts_that_wait_share_the_limit() {
    let mut rig = Rig::at_1200();
    for _ in 0..2 {
        rig.request(TurnRequest::burst(150, 9000));
    }
    assert_eq!(rig.grant().unwrap().1.room / 150, 13);
    assert!(rig.grant().is_none());
}

#[test]
fn a_burst_waits_until_the_duty_cycle_has_saved_up_for_it() {
    let limits = PortLimits { duty_cycle: Some(0.25), bitrate: Some(1200), ..Default::default() };
    let mut rig = Rig::new(limits);
    rig.request(TurnRequest::burst(150, 1500));
    assert!(rig.grant().is_none() && rig.obstacle() == Some(Obstacle::DutyCycle));
    assert_eq!(rig.wait(), 30, "it has 3 s of the 10.5 s, and gains one in four");
    assert_eq!(rig.grant().unwrap().1.budget.div_ceil(150), 10);
}

#[test]
fn it_saves_up_for_less_while_others_wait() {
    let limits = PortLimits { duty_cycle: Some(0.25), bitrate: Some(1200), ..Default::default() };
    for (bursts, seconds) in [(1, 48), (3, 10)] {
        let mut rig = Rig::new(limits);
        (0..bursts).for_each(|_| _ = rig.request(TurnRequest::burst(150, 9000)));
        assert!(rig.grant().is_none());
        assert_eq!(rig.wait(), seconds, "the bucket has 3 s of its 15 s");
    }
}

#[test]
fn the_duty_cycle_is_charged_for_stuffed_bits_and_for_one_key_up_in_a_transmission() {
    let limits = PortLimits { duty_cycle: Some(0.5), bitrate: Some(1200), ..Default::default() };
    let mut rig = Rig::new(limits);
    let mut milliseconds_for = |byte| {
        let balance = |rig: &Rig| rig.transmitter.duty_cycle.as_ref().unwrap().balance(rig.now);
        let before = balance(&rig);
        let frame = TaggedFrame { frame: ui_frame(&[byte; 83]), tag: 'o' };
        rig.transmitter.enqueue(FrameQueue::Own, frame, rig.now);
        rig.written();
        (before - balance(&rig)).as_millis() / 10 * 10
    };
    assert_eq!([0, 0, 0xFF].map(&mut milliseconds_for), [1170, 670, 790]);
}

#[test]
fn calls_that_wait_together_overdraw_the_duty_cycle_by_one_frame_at_most() {
    let limits = PortLimits { duty_cycle: Some(0.05), bitrate: Some(1200), ..Default::default() };
    let mut rig = Rig::new(limits);
    (0..20).for_each(|_| _ = rig.request(TurnRequest::call(150, 0)));
    while let Some((id, _)) = rig.grant() {
        rig.transmitter.send(id, Rig::frame('o'), rig.now);
    }
    assert_eq!(rig.written(), "ooo", "the first balance is 3 s");
}

#[test]
fn an_answer_passes_a_promoted_class_that_is_itself_waiting_for_a_neighbour() {
    let mut rig = Rig::at_1200();
    let courtesy = Courtesy::Alternate { gap: SECOND * 5 };
    let broadcast = TurnRequest { class: Class::Bulk, courtesy, ..TurnRequest::burst(150, 150) };
    hear(&mut rig.transmitter, 250, false, rig.now);
    rig.request(broadcast);
    rig.transmitter.line.note_use(Class::Ordinary, SECOND * 40);
    rig.answer(0, 'a');
    assert_eq!((rig.written().as_str(), rig.obstacle()), ("a", Some(Obstacle::Neighbour)));
}

#[test]
fn a_transfers_own_limit_does_not_loosen_the_ports_for_other_frames() {
    let limits = PortLimits { max_keyup: SECOND * 10, bitrate: Some(1200), duty_cycle: None };
    let mut rig = Rig::new(limits);
    rig.request(TurnRequest { max_keyup: Some(SECOND * 30), ..TurnRequest::call(150, 0) });
    let (id, _) = rig.grant().unwrap();
    rig.transmitter.send(id, Rig::frame('o'), rig.now);
    rig.enqueue(FrameQueue::Own, &"x".repeat(60));
    assert_eq!(rig.written().len(), 8);
}

#[test]
fn a_neighbours_burst_is_heard_out() {
    let mut rig = Rig::at_1200();
    hear(&mut rig.transmitter, 250, false, rig.now);
    let courtesy = Courtesy::Alternate { gap: SECOND * 5 };
    rig.request(TurnRequest { courtesy, ..TurnRequest::burst(150, 1500) });
    assert!(rig.grant().is_none() && rig.obstacle() == Some(Obstacle::Neighbour));
    rig.now += SECOND * 2;
    hear(&mut rig.transmitter, 250, false, rig.now);
    assert!(rig.grant().is_none());
    assert_eq!(rig.wait(), 7);
    assert!(rig.grant().is_some());
}

#[test]
fn the_stop_button_drops_every_frame_at_once_and_lets_commands_through() {
    let mut rig = Rig::at_1200();
    rig.transmitter.set_condition(Condition::Stopped, rig.now);
    rig.answer(0, 'a');
    rig.enqueue(FrameQueue::Guests, "g");
    let command = TaggedFrame { frame: KissFrame::new(0, TX_DELAY, vec![30]), tag: 'c' };
    rig.transmitter.enqueue(FrameQueue::Guests, command, rig.now);
    rig.request(TurnRequest::burst(150, 1500));
    let (id, _) = rig.grant().unwrap();
    assert_eq!(rig.written(), "c");
    // A turn that was granted during the stop had no room made for it.
    rig.transmitter.set_condition(Condition::Ready, rig.now);
    rig.transmitter.send(id, Rig::frame('b'), rig.now);
    assert_eq!(rig.dropped(), ['a', 'g', 'b'].map(|tag| (tag, DropReason::Stopped)));
}

#[test]
fn frames_wait_ten_seconds_for_a_tnc_that_is_away() {
    let mut rig = Rig::at_1200();
    rig.transmitter.set_condition(Condition::Away, rig.now);
    rig.enqueue(FrameQueue::Own, "1");
    rig.now += SECOND * 5;
    rig.enqueue(FrameQueue::Own, "2");
    assert_eq!((rig.written().as_str(), rig.wait()), ("", 10));
    assert_eq!(rig.dropped(), [('1', DropReason::TncAway)]);
    rig.transmitter.set_condition(Condition::Ready, rig.now);
    assert_eq!(rig.written(), "2");
}

//! A tracker that is given frames, with the time in the test's hands.

use super::*;
use crate::codec::files::fast::Check;

const BYTE: Duration = Duration::from_millis(10);

/// A tracker, with times in milliseconds from its start. At [`BYTE`], a usual frame takes a second.
struct Listener {
    tracker: BurstTracker,
    turn: TurnNumber,
    start: Instant,
}

impl Listener {
    fn new(stated_byte: Option<Duration>) -> Self {
        Self {
            tracker: BurstTracker::new(stated_byte),
            turn: TurnNumber::of(1),
            start: Instant::now(),
        }
    }

    fn at(&self, millis: u64) -> Instant {
        self.start + Duration::from_millis(millis)
    }

    /// Returns whether the frame ends its burst.
    fn hear_sized(&mut self, countdown: u8, millis: u64, bytes: usize) -> bool {
        let symbols = vec![1; 2 * SYMBOL_LEN].into();
        let data = Data {
            tag: 0,
            countdown,
            turn: self.turn,
            block: 0,
            index: 0,
            symbols,
            check: Check::Short,
        };
        self.tracker.note_data(&data, bytes, self.at(millis))
    }

    fn hear(&mut self, countdown: u8, millis: u64) -> bool {
        self.hear_sized(countdown, millis, 100)
    }

    fn deadline(&self) -> Option<u64> {
        self.tracker.deadline().map(|at| ((at - self.start).as_secs_f64() * 1e3).round() as u64)
    }

    fn silence(&mut self, millis: u64) -> Option<Silence> {
        self.tracker.check_silence(self.at(millis))
    }
}

#[test]
fn each_frame_counts_once_and_each_run_of_losses_after_the_first_frame_is_a_gap() {
    for (countdowns, heard, gaps, left, answers) in [
        (&[3, 2, 1, 0][..], 4, 0, 0, 1),
        (&[4, 1, 0], 3, 1, 0, 1),
        (&[5, 2], 2, 2, 2, 0),
        (&[1, 0, 1, 0], 2, 0, 0, 1),
    ] {
        let mut listener = Listener::new(None);
        let ends = countdowns.iter().filter(|&&countdown| listener.hear(countdown, 0)).count();
        let tracker = &listener.tracker;
        let found = (tracker.heard(), tracker.gaps(), tracker.report(Features::NONE).left, ends);
        assert_eq!(found, (heard, gaps, left, answers), "{countdowns:?}");
    }
}

#[test]
fn the_speed_comes_from_frames_in_a_row_or_else_from_like_frames_across_a_gap() {
    for (frames, byte) in [
        (&[(9, 0, 100)][..], None),
        (&[(9, 0, 100), (8, 500, 50)], Some(BYTE)),
        (&[(9, 0, 103), (6, 3000, 100)], Some(BYTE)),
        (&[(9, 0, 104), (6, 3000, 100)], None),
        // The frames of this gap were dropped by the sender's TNC, and took no time.
        (&[(9, 0, 100), (8, 1000, 100), (4, 2000, 100)], Some(BYTE)),
    ] {
        let mut listener = Listener::new(None);
        for &(countdown, millis, bytes) in frames {
            listener.hear_sized(countdown, millis, bytes);
        }
        assert_eq!(listener.tracker.byte_time(), byte, "{frames:?}");
    }
}

#[test]
fn a_burst_is_over_when_its_missing_frames_have_had_their_time() {
    // With a speed, two frames, 3% and 120 ms. Without one, the sender's reply time, but at least 2 s.
    for (stated_byte, answered_at, wait) in [
        (Some(BYTE), None, Some(2180)),
        (None, Some(2000), Some(3000)),
        (None, Some(4500), Some(2000)),
        (None, None, None),
    ] {
        let mut listener = Listener::new(stated_byte);
        if let Some(millis) = answered_at {
            listener.tracker.note_answered(listener.at(millis));
        }
        listener.hear(2, 5000);
        assert_eq!(listener.deadline(), wait.map(|wait| 5000 + wait));
        let Some(wait) = wait else { continue };
        let silences = [4999, 5001].map(|millis| listener.silence(millis + wait));
        assert_eq!(silences, [None, Some(Silence::Ended)]);
        listener.tracker.stop_waiting();
        assert_eq!(listener.deadline(), None);
    }
}

#[test]
fn a_stall_takes_longer_on_a_lossy_path_and_is_awaited_only_if_a_reply_can_beat_the_bursts_end() {
    for (frames, deadline) in [
        (&[(5, 0)][..], 2500),
        // A stall and a reply of 2 s would outlast these four frames.
        (&[(4, 0)], 4240),
        // One gap in two frames adds six frames, and a lone sample of 2 s may be a quarter short.
        (&[(40, 0), (38, 2000)], 2000 + 8500 + 500),
    ] {
        let mut listener = Listener::new(Some(BYTE));
        frames.iter().for_each(|&(countdown, millis)| _ = listener.hear(countdown, millis));
        assert_eq!(listener.deadline(), Some(deadline), "{frames:?}");
    }
}

#[test]
fn a_damaged_frame_puts_a_stall_off_and_a_burst_stalls_only_once() {
    let mut listener = Listener::new(Some(BYTE));
    listener.hear(20, 0);
    listener.tracker.note_damaged(50, listener.at(2000));
    let silences = [4499, 4500, 4501].map(|millis| listener.silence(millis));
    assert_eq!(silences, [None, Some(Silence::Stalled), None]);
    listener.hear(15, 5000);
    assert!(listener.deadline() > Some(5000 + 15_000));
}

#[test]
fn a_path_is_lossy_with_more_than_one_gap_in_25_frames() {
    for (frames, is_lossy) in [(24, true), (25, false)] {
        let mut listener = Listener::new(None);
        (0..=frames).rev().filter(|&left| left != 5).for_each(|left| _ = listener.hear(left, 0));
        assert_eq!(listener.tracker.is_lossy(), is_lossy);
    }
}

#[test]
fn damage_is_reported_until_it_has_been_answered_and_a_new_burst_begins() {
    let (mut tracker, now) = (BurstTracker::new(None), Instant::now());
    let damage = |tracker: &BurstTracker| {
        let report = tracker.report(Features::NONE);
        (report.damaged, report.cut)
    };
    tracker.note_damaged(239, now);
    tracker.note_damaged(100, now);
    tracker.enter(TurnNumber::of(1));
    tracker.note_answered(now);
    assert_eq!(damage(&tracker), (2, 239));
    tracker.enter(TurnNumber::of(0));
    assert_eq!(damage(&tracker), (0, 0));
}

/// One whose TNC hands over two frames in each `period`, and has so far given it those down to
/// `left` of a burst of eight. The burst before ended at `previous_left`.
fn behind_a_late_tnc(period: u64, previous_left: u8, left: u8) -> Listener {
    let mut listener = Listener::new(None);
    listener.hear(previous_left, 0);
    listener.turn = TurnNumber::of(0);
    for countdown in (left..8).rev() {
        listener.hear(countdown, period * u64::from(5 - countdown / 2));
    }
    listener
}

#[test]
fn a_burst_is_answered_ahead_only_if_it_ends_before_a_late_tncs_next_delivery() {
    for (name, period, previous_left, left, expected) in [
        ("the rest fits in one period", 2000, 0, 2, Some(2)),
        ("it does not", 2000, 0, 4, None),
        ("the delay costs little", 500, 0, 2, None),
        ("the last burst lost its end", 2000, 1, 2, None),
    ] {
        let listener = behind_a_late_tnc(period, previous_left, left);
        assert_eq!(listener.tracker.left_before_next_delivery(), expected, "{name}");
    }
}

#[test]
fn frames_that_were_answered_ahead_draw_no_second_answer_and_are_lost_only_once_a_poll_comes() {
    let state = |tracker: &BurstTracker| (tracker.report(Features::NONE).ahead, tracker.gaps());
    let [mut polled, mut completed] = [(); 2].map(|()| behind_a_late_tnc(2000, 0, 2));
    polled.tracker.note_answering_ahead();
    assert_eq!(state(&polled.tracker), (true, 0));
    polled.tracker.note_token(7);
    assert_eq!(
        (state(&polled.tracker), polled.tracker.report(Features::NONE).echo),
        ((false, 1), 7)
    );
    completed.tracker.note_answering_ahead();
    assert!(!completed.hear(0, 10_000));
}

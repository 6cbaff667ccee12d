//! Telling a TNC that is at its command prompt from one that is in KISS mode.
//!
//! A real frame may carry any text, so the words of a prompt count only where KISS cannot have put
//! them: in place of a frame, in something that no delimiter ends, or added to an echo of our own.

use super::{FEND, KissCodec, begins_frame_from_tnc};
use bytes::Bytes;
use memchr::memmem;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// The usual prompt, and the complaints of a TNC-2, a Kantronics and a Kenwood radio.
const REPLIES: [&[u8]; 4] = [b"cmd:", b"?EH", b"EH?", b"?\r"];
/// A TNC delivers a frame in one go, so input that rests this long with no delimiter is not one.
const REST: Duration = Duration::from_secs(1);
/// An echo is compared with this many frames, which is more than a TNC's queue holds.
const REMEMBERED: usize = 128;
/// The longest frame, with every byte escaped.
const LONGEST_RUN: usize = 2 * (KissCodec::MAX_PAYLOAD + 1);
/// Enough for a complaint and the prompt after it.
const SAMPLE_LEN: usize = 32;

/// Watches both directions of a connection for a TNC that answers in text.
#[derive(Debug, Default)]
pub(crate) struct PromptWatch {
    watching: bool,
    /// The latest frames that hold a CR, which is what makes a prompt answer.
    sent: VecDeque<Bytes>,
    /// The input since the last delimiter.
    run: Vec<u8>,
    /// Whether a delimiter began `run`. If not, it may be the end of any frame.
    delimited: bool,
    suspect: Option<Suspect>,
    heard: Option<(Instant, String)>,
}

/// A reply that a delimiter may yet show to be part of a frame.
#[derive(Debug)]
struct Suspect {
    heard: (Instant, String),
    /// When the input will have rested long enough, or first had.
    due: Instant,
}

impl PromptWatch {
    /// The TNC should be in KISS mode from now on.
    pub fn start(&mut self) {
        self.watching = true;
    }

    /// The connection is over. Only what was heard on it is kept.
    pub fn stop(&mut self, now: Instant) {
        *self = Self { heard: self.heard(now), ..Self::default() };
    }

    /// When the TNC last answered in text, and a sample of that in visible ASCII.
    pub fn heard(&self, now: Instant) -> Option<(Instant, String)> {
        let suspect = self.suspect.as_ref().filter(|suspect| suspect.due <= now);
        suspect.map(|suspect| &suspect.heard).or(self.heard.as_ref()).cloned()
    }

    /// Takes one whole frame, as it is about to be written.
    pub fn note_output(&mut self, wire: &Bytes) {
        if memchr::memchr(b'\r', wire).is_some() {
            if self.sent.len() == REMEMBERED {
                self.sent.pop_front();
            }
            self.sent.push_back(wire.slice(1..));
        }
    }

    /// Takes the bytes of one read.
    pub fn note_input(&mut self, mut input: &[u8], now: Instant) {
        if !self.watching {
            return;
        }
        while let Some(end) = memchr::memchr(FEND, input) {
            self.extend_run(&input[..end], now);
            self.run.clear();
            self.delimited = true;
            self.suspect = None;
            input = &input[end + 1..];
        }
        self.extend_run(input, now);
    }

    fn extend_run(&mut self, bytes: &[u8], now: Instant) {
        if self.run.len() > LONGEST_RUN {
            self.run.drain(..self.run.len() - SAMPLE_LEN);
            self.delimited = false;
        }
        let known = self.run.len();
        self.run.extend_from_slice(bytes);
        if let Some(suspect) = self.suspect.as_mut().filter(|suspect| suspect.due > now) {
            suspect.due = now + REST;
        }
        let Some(end) = reply_ends(&self.run).max().filter(|&end| end > known) else { return };
        let run = &self.run[..end];
        let heard = (now, sample(run));
        if self.delimited && (replaces_a_frame(run) || self.adds_to_an_echo(run)) {
            self.heard = Some(heard);
            self.suspect = None;
        } else if !self.delimited || run.is_ascii() {
            // The addresses of an AX.25 frame are not ASCII.
            let due = self.suspect.take().map_or(now + REST, |suspect| suspect.due);
            self.suspect = Some(Suspect { heard, due });
        }
    }

    /// Whether `run` repeats a frame of ours up to its first CR, and goes on as none of them does.
    fn adds_to_an_echo(&self, run: &[u8]) -> bool {
        let sent = |start: &[u8]| self.sent.iter().any(|frame| frame.starts_with(start));
        memchr::memchr(b'\r', run).is_some_and(|cr| sent(&run[..=cr])) && !sent(run)
    }
}

/// The offset just after each reply in `run`.
fn reply_ends(run: &[u8]) -> impl Iterator<Item = usize> {
    REPLIES.iter().flat_map(|reply| memmem::find_iter(run, *reply).map(|at| at + reply.len()))
}

/// Whether `run` is text up to its first reply, and begins as no frame from a TNC does.
fn replaces_a_frame(run: &[u8]) -> bool {
    let opening = &run[..reply_ends(run).min().unwrap_or_default()];
    opening.first().is_some_and(|&kind| !begins_frame_from_tnc(kind)) && opening.iter().all(is_text)
}

/// A prompt may also ring the bell, and send XON and XOFF.
fn is_text(byte: &u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace() || b"\x07\x11\x13".contains(byte)
}

/// The words with which `run` ends, on one line.
fn sample(run: &[u8]) -> String {
    let len = run.iter().rev().take(SAMPLE_LEN).take_while(|byte| is_text(byte)).count();
    let words = run[run.len() - len..].split(|byte| !byte.is_ascii_graphic());
    let words: Vec<_> =
        words.filter(|word| !word.is_empty()).map(String::from_utf8_lossy).collect();
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{KissFrame, testing::seeded};
    use proptest::{collection::vec, prelude::*};

    /// A frame of ours with a CR in it, in two parts: up to the CR, and after it.
    const HEAD: &[u8] = b"\xc0\x00\xae\x62\x82\xae\x40\x40\xe0\x03\xf0\r";
    const TAIL: &[u8] = b"why?\r\x81\xc0";

    fn watch() -> PromptWatch {
        let mut watch = PromptWatch::default();
        watch.start();
        watch.note_output(&[HEAD, TAIL].concat().into());
        watch
    }

    /// The sample once `input` has rested, which must not depend on the size of the reads.
    fn sample_of(input: &[&[u8]]) -> Option<String> {
        let (input, now) = (input.concat(), Instant::now());
        let mut samples: Vec<_> = (1..=input.len())
            .map(|size| {
                let mut watch = watch();
                input.chunks(size).for_each(|read| watch.note_input(read, now));
                watch.heard(now + REST).map(|(_, sample)| sample)
            })
            .collect();
        samples.dedup();
        assert_eq!(samples.len(), 1, "{samples:?}");
        samples.remove(0)
    }

    #[test]
    fn replies_are_heard_with_and_without_an_echo() {
        for (input, sample) in [
            (&[&b"?EH\r\ncmd:"[..]][..], "?EH cmd:"),
            (&[b"?\r"], "?"),
            (&[HEAD, TAIL, b"\x07EH?\r\ncmd:", HEAD, TAIL], "EH? cmd:"),
            (&[HEAD, b"\n?EH\r\ncmd:", TAIL], "?EH cmd:why?"),
            // An echo with seven data bits has no delimiters.
            (&[b"@\x00.b\x02\x1b\r\n?EH\r\ncmd:"], "?EH cmd:"),
            // The TNC restarts at its prompt, and its banner begins as a frame for port 5 would.
            (&[HEAD, TAIL, b"PacComm\r\ncmd:"], "PacComm cmd:"),
        ] {
            assert_eq!(sample_of(input).as_deref(), Some(sample));
        }
    }

    #[test]
    fn the_same_words_in_real_traffic_are_not() {
        assert_eq!(sample_of(&[HEAD, TAIL, HEAD, TAIL]), None, "our own frame, heard again");
        assert_eq!(sample_of(&[b"of a frame\rcmd:\xc0"]), None, "we connected in mid-frame");
        assert_eq!(sample_of(&[b"\xc0\x00\xae\x62cmd:"]), None, "a frame is cut off");
        assert_eq!(sample_of(&[b"\xc0\x66cmd:\xc0\x6ccmd:\xc0"]), None, "other commands");
    }

    #[test]
    fn text_before_the_start_is_ignored_and_text_after_it_outlasts_the_connection() {
        let (mut watch, now) = (PromptWatch::default(), Instant::now());
        watch.note_input(b"cmd:\xc0cmd:cm", now);
        watch.start();
        watch.note_input(b"d:", now);
        assert_eq!(watch.heard(now + REST), None);
        watch.note_input(b"\r\ncmd:", now);
        assert_eq!(watch.heard(now), None, "a delimiter could still follow");
        watch.stop(now + REST);
        assert_eq!(watch.heard(now + REST), Some((now, "d: cmd:".to_owned())));
    }

    #[test]
    fn endless_text_takes_bounded_memory() {
        let (mut watch, now) = (watch(), Instant::now());
        (0..1000).for_each(|_| watch.note_input(&b"no more cmd:".repeat(10), now));
        assert!(watch.run.len() <= LONGEST_RUN + 120);
        assert!(watch.heard(now + REST).is_some_and(|(_, sample)| sample.len() <= SAMPLE_LEN));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn frames_on_any_port_raise_no_alarm_however_they_are_split(
            frames in vec((0..16u8, vec(any::<u8>(), 0..4), 0..REPLIES.len()), 1..8),
            (skipped, size) in (0..8usize, 1..20usize),
        ) {
            let wire: Vec<u8> = (frames.iter())
                .flat_map(|(port, start, reply)| {
                    KissFrame::data(*port, [start, REPLIES[*reply]].concat()).to_wire()
                })
                .collect();
            let (mut watch, mut now) = (watch(), Instant::now());
            for read in wire[skipped.min(wire.len())..].chunks(size) {
                watch.note_input(read, now);
                now += REST / 2;
                prop_assert_eq!(watch.heard(now), None);
            }
            prop_assert_eq!(watch.heard(now + REST), None);
        }
    }
}

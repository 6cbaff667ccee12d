//! Telling an operator why a station does not answer, and what has been learnt of the path to it.

use super::{
    activity::Question,
    overheard::{Flaw, LastHeard, Overheard},
};
use crate::{
    actors::{
        files::{options::SendOptions, transfer::GARBLED},
        link::Link,
        now,
    },
    codec::ax25::callsign::Callsign,
    protocol::PathLimit,
};
use std::time::{Duration, Instant};
use tracing::info;

/// A station that was last heard longer ago than this may have gone.
const STILL_ON_THE_AIR: Duration = Duration::from_secs(90);
/// The sizes that `--window-size` takes.
const WINDOW_SIZES: [usize; 6] = [1, 2, 4, 6, 8, 10];

pub(crate) fn is_on_the_air(link: &Link, peer: Callsign) -> bool {
    link.channel()
        .overheard()
        .last_heard(peer)
        .is_some_and(|heard| now() - heard.at < STILL_ON_THE_AIR)
}

/// What seems to be happening, if `peer` is not silent, but the last that came from it could not be read or has said
/// that of a frame of ours.
pub(crate) fn garbling(link: &Link, peer: Callsign) -> Option<String> {
    describe_garbling(peer, link.channel().overheard().last_heard(peer)?, now())
}

fn describe_garbling(peer: Callsign, heard: LastHeard, now: Instant) -> Option<String> {
    let (flaw, _) = heard.flaw.filter(|&(_, at)| at == heard.at && now - at < STILL_ON_THE_AIR)?;
    let what = match flaw {
        Flaw::Theirs { len } => {
            format!("frames from {peer} arrive, the last with {len} bytes, but")
        }
        Flaw::Ours { len } => format!("our frames reach {peer}, the last with {len} bytes, but"),
    };
    Some(format!("{what} {GARBLED}"))
}

/// The likeliest cause of `peer`'s silence, from all that the link has seen.
pub(crate) fn silence(link: &Link, peer: Callsign, since: Instant) -> String {
    if !link.is_up() {
        return "the TNC is not connected".to_owned();
    }
    if let Some((_, text)) = link.tnc().text_heard().filter(|(at, _)| *at >= since) {
        return format!(
            "the TNC answers in text (\"{text}\"), so it is not in KISS mode; name its model with --tnc"
        );
    }
    silence_on_air(&link.channel().overheard(), peer, since, now())
}

/// As [`silence`], after a `question` that a station may ignore by choice.
pub(crate) fn silence_after(
    link: &Link,
    peer: Callsign,
    question: Question,
    since: Instant,
) -> String {
    let cause = silence(link, peer, since);
    let is_heard = link.channel().overheard().last_heard(peer).is_some();
    match question {
        Question::Command if is_heard => format!("{cause}; or it may be no file server"),
        Question::Opening if is_heard => format!("{cause}; or it may not accept our callsign"),
        _ => cause,
    }
}

fn silence_on_air(overheard: &Overheard, peer: Callsign, since: Instant, now: Instant) -> String {
    match (overheard.last_heard(peer), overheard.namesake(peer), overheard.other_port) {
        (Some(last_heard), ..) if last_heard.flaw.is_some_and(|(_, at)| at >= since) => {
            "frames arrive damaged; check the cable to the TNC and its --baud".to_owned()
        }
        (Some(last_heard), ..) if last_heard.at >= since && now - last_heard.at < STILL_ON_THE_AIR => {
            "it is on the air, but it does not hear us or no program there takes our call".to_owned()
        }
        (Some(_), ..) => "it was heard earlier, so the path may have faded or the station stopped".to_owned(),
        (None, Some(namesake), _) => format!("{namesake} is heard, but not {peer}; check the SSID"),
        (None, None, Some(port)) if overheard.is_empty() => {
            format!("frames come only on the TNC's port {port}; try --kiss-port {port}")
        }
        (None, None, _) if overheard.is_empty() => {
            "nothing at all is heard; check the frequency, the radio's audio, and that the station is listening"
                .to_owned()
        }
        (None, None, _) => {
            "other stations are heard, but not this one; check the callsign, and that it is listening".to_owned()
        }
    }
}

/// Logs what was learnt about the path to `peer`, and the flag that would set the same limit from the start.
pub(crate) fn limit(peer: Callsign, limit: PathLimit, frame_time: Duration) {
    info!("{}", describe(peer, limit, frame_time));
}

fn describe(peer: Callsign, limit: PathLimit, frame_time: Duration) -> String {
    match limit {
        PathLimit::BurstLength { frames } => {
            let airtime = frame_time * frames as u32;
            // Both flags' values are rounded down, so that a burst sent with the flag stays within the limit.
            let flag = match WINDOW_SIZES
                .into_iter()
                .rfind(|size| (frames.saturating_sub(1)..=frames).contains(size))
            {
                Some(size) => format!("--window-size {size}"),
                None => format!("--max-keyup {}", airtime.as_secs().max(1)),
            };
            let carried = match frames {
                1 => "only the first frame".to_owned(),
                _ => format!("only the first {frames} frames"),
            };
            format!(
                "the path to {peer} seems to carry {carried} of a burst; keeping to that, as \
                 {flag} would from the start"
            )
        }
        PathLimit::SmallQueue { frames } => {
            format!(
                "the TNC holds only about {frames} frames; feeding it each frame as one goes out"
            )
        }
        PathLimit::FrameLength { paclen } if paclen < usize::from(*SendOptions::PACLEN.start()) => {
            format!("the path to {peer} cuts or drops long frames; keeping to {paclen} bytes")
        }
        PathLimit::FrameLength { paclen } => {
            format!(
                "the path to {peer} cuts or drops long frames; keeping to {paclen} bytes, \
                 which --paclen {paclen} would save learning"
            )
        }
        PathLimit::Damage => format!(
            "frames reach {peer} with bytes lost or changed, and are sent again under a longer check; \
             look at the cables to both TNCs, and try a lower --baud or --flow-control"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn call(text: &str) -> Callsign {
        text.parse().unwrap()
    }

    #[test]
    fn each_thing_that_is_heard_narrows_the_cause_down() {
        let (mut overheard, start) = (Overheard::default(), Instant::now());
        let since = start + SECOND;
        let cause = |overheard: &Overheard| silence_on_air(overheard, call("W1AW"), since, since);
        assert!(cause(&overheard).starts_with("nothing at all is heard"));
        overheard.other_port = Some(2);
        assert!(cause(&overheard).ends_with("--kiss-port 2"));
        for (station, damaged, at, expected) in [
            ("K1ABC", false, start, "other stations are heard"),
            ("W1AW-7", false, start, "W1AW-7 is heard, but not W1AW"),
            ("W1AW", false, start, "it was heard earlier"),
            ("W1AW", false, since, "it is on the air"),
            ("W1AW", true, since, "frames arrive damaged"),
        ] {
            overheard.note(call(station), damaged.then_some(Flaw::Theirs { len: 9 }), at);
            assert!(cause(&overheard).starts_with(expected), "{}", cause(&overheard));
        }
        overheard = Overheard::default();
        overheard.note(call("W1AW"), None, since);
        let later = silence_on_air(&overheard, call("W1AW"), since, since + STILL_ON_THE_AIR);
        assert!(later.starts_with("it was heard earlier"), "{later}");
    }

    #[test]
    fn a_limit_names_a_flag_with_a_value_that_it_takes() {
        let told = |limit| describe(call("W1AW"), limit, SECOND * 2);
        assert!(told(PathLimit::BurstLength { frames: 4 }).contains("--window-size 4 "));
        assert!(told(PathLimit::BurstLength { frames: 7 }).contains("--window-size 6 "));
        assert!(told(PathLimit::BurstLength { frames: 12 }).contains("--max-keyup 24 "));
        assert!(told(PathLimit::FrameLength { paclen: 233 }).contains("--paclen 233 "));
        assert!(!told(PathLimit::FrameLength { paclen: 37 }).contains("--paclen"));
    }
}

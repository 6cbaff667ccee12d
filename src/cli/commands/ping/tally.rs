//! What the answers to several pings add up to.

use crate::{
    Callsign, Via,
    actors::files::ping::{Dialect, Echo, LONG_PADDING, Probe, SHORT_PADDING, TimedFrame},
    protocol::terms::{SLOW_TURNAROUND, USUAL_TURNAROUND, nearest_usual_bitrate},
};
use std::time::Duration;

/// A frame's own cost is worth telling from this time on. Less is within the error of timing two frames.
const NOTABLE_COST: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Tally {
    pings: Vec<(Probe, Option<Echo>)>,
}

impl Tally {
    pub fn record(&mut self, probe: Probe, echo: Option<Echo>) {
        self.pings.push((probe, echo));
    }

    fn echoes(&self) -> impl Iterator<Item = Echo> {
        self.pings.iter().filter_map(|&(_, echo)| echo)
    }

    pub fn dialect(&self) -> Option<Dialect> {
        self.echoes().map(|echo| echo.dialect).max()
    }

    /// The quickest frame that has been timed, among those with or without the long padding.
    fn timed(&self, is_long: bool) -> Option<TimedFrame> {
        let frames = self.echoes().filter_map(|echo| echo.frame);
        frames.filter(|it| (it.bytes > LONG_PADDING) == is_long).min_by_key(|it| it.time)
    }

    /// A long frame and a short one are to be timed. They take turns, since the path may carry no long one.
    pub fn next_padding(&self) -> usize {
        let was_long = self.pings.last().is_some_and(|(probe, _)| probe.padding == LONG_PADDING);
        match (self.timed(true), self.timed(false)) {
            (None, _) if !was_long => LONG_PADDING,
            (Some(_), Some(_)) => 0,
            _ => SHORT_PADDING,
        }
    }

    /// What a frame takes beside its bytes.
    fn frame_cost(&self) -> Option<Duration> {
        let (long, short) = self.timed(true).zip(self.timed(false))?;
        let byte = long.time.saturating_sub(short.time) / (long.bytes - short.bytes) as u32;
        let cost = short.time.saturating_sub(byte * short.bytes as u32);
        (cost >= NOTABLE_COST).then_some(cost)
    }

    /// The least time that a round trip has taken beside its two frames.
    fn turnaround(&self, hops: u32) -> Option<Duration> {
        let frame = self.timed(true).or(self.timed(false))?;
        let cost = self.frame_cost().unwrap_or_default();
        let byte = frame.time.saturating_sub(cost) / frame.bytes as u32;
        let on_air = |echo: Echo| (byte * echo.bytes as u32 + cost * 2) * hops;
        self.echoes().map(|echo| echo.round_trip.saturating_sub(on_air(echo))).min()
    }

    /// A sentence for each thing that is unusual.
    fn remarks(&self, station: Callsign, hops: u32) -> Vec<String> {
        let seconds = |time: Duration| format!("{:.1} s", time.as_secs_f64());
        // A station that has heard a second ping before its answer could go has learnt a wait that it does not need.
        let is_impatient = self.echoes().any(|echo| echo.is_late);
        let wait = self.echoes().filter_map(|echo| echo.wait).last();
        let wait = wait.filter(|wait| !wait.is_zero() && !is_impatient);
        let turnaround =
            self.turnaround(hops).filter(|&it| wait.is_some() || it > SLOW_TURNAROUND * hops);
        let long_answers = self.pings.iter().filter(|(probe, _)| probe.padding == LONG_PADDING);
        let long_answers: Vec<_> = long_answers.map(|(_, echo)| echo.is_some()).collect();
        let loses_long_pings = self.dialect() > Some(Dialect::Version1Receiver)
            && long_answers.len() > 1
            && !long_answers.contains(&true)
            && self.echoes().count() == self.pings.len() - long_answers.len();
        let remarks = [
            turnaround.map(|time| {
                let usual = seconds(USUAL_TURNAROUND * hops);
                format!("Turnaround: {}, where {usual} is usual.", seconds(time))
            }),
            wait.map(|wait| {
                format!(
                    "{station} waits {} before it answers, since we missed a quicker answer. A radio \
                     that is keyed by VOX does so every time.",
                    seconds(wait)
                )
            }),
            self.frame_cost().map(|cost| {
                format!(
                    "Each frame costs {}, however short. A larger --paclen would help, if the modem takes it.",
                    seconds(cost)
                )
            }),
            loses_long_pings.then(|| {
                "Only short pings were answered, so the path may cut or drop long frames. Try --paclen 64.".to_owned()
            }),
        ];
        remarks.into_iter().flatten().collect()
    }

    /// `None` if nothing was answered.
    pub fn summary(&self, station: Callsign, via: &Via) -> Option<String> {
        let dialect = self.dialect()?;
        // A ping that the station could not understand was not lost.
        let understood = |&&(probe, echo): &&(Probe, Option<Echo>)| {
            probe.for_older || echo.is_some() || dialect > Dialect::Version1Receiver
        };
        let sent = self.pings.iter().filter(understood).count();
        let answered = self.echoes().count();
        let loss = (sent - answered) as f64 * 100.0 / sent as f64;
        let mean = self.echoes().map(|echo| echo.round_trip).sum::<Duration>() / answered as u32;
        let speed = match self.timed(true).or(self.timed(false)) {
            Some(frame) => format!("about {} bit/s", nearest_usual_bitrate(frame.bitrate())),
            None => "not measured".to_owned(),
        };
        let figures = format!(
            "{station} is {dialect}.\nRound trip: {:.1} s. Speed: {speed}. Loss: {loss:.0}%, with \
             {answered} of {sent} answered.",
            mean.as_secs_f64()
        );
        Some([vec![figures], self.remarks(station, 1 + via.len() as u32)].concat().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEW: Dialect = Dialect::Version2 { serves: true, classic_only: false };

    /// An answer after so many milliseconds, whose second frame has so many bytes and milliseconds.
    fn echo(dialect: Dialect, round_trip: u64, (bytes, time): (usize, u64)) -> Option<Echo> {
        let round_trip = Duration::from_millis(round_trip);
        let frame = Some(TimedFrame { bytes, time: Duration::from_millis(time) });
        Some(Echo { dialect, round_trip, bytes: 60, frame, wait: None, is_late: false })
    }

    /// The summary of pings as the command would send them, with these answers.
    fn summary(echoes: &[Option<Echo>]) -> String {
        let mut tally = Tally::default();
        for (number, &echo) in echoes.iter().enumerate() {
            tally.record(Probe { padding: tally.next_padding(), for_older: number > 0 }, echo);
        }
        tally.summary("W1AW".parse().unwrap(), &Via::default()).unwrap()
    }

    #[test]
    fn only_pings_that_the_station_understands_count_as_lost() {
        let lossy = |dialect| {
            summary(&[None, echo(dialect, 3000, (30, 205)), echo(dialect, 2000, (125, 850)), None])
        };
        let figures =
            "Round trip: 2.5 s. Speed: about 1200 bit/s. Loss: 50%, with 2 of 4 answered.";
        assert!(lossy(NEW).ends_with(figures), "{}", lossy(NEW));
        assert!(lossy(Dialect::Version1Receiver).ends_with("Loss: 33%, with 2 of 3 answered."));
    }

    #[test]
    fn only_what_is_unusual_is_remarked_on() {
        let (long, short) = ((125, 850), (30, 205));
        let waited =
            echo(NEW, 3900, short).map(|it| Echo { wait: Some(Duration::from_secs(2)), ..it });
        for (echoes, remark) in [
            (vec![echo(NEW, 2400, long), echo(NEW, 1800, short)], "2 of 2 answered."),
            (
                vec![echo(NEW, 4408, long), echo(NEW, 4500, short)],
                "Turnaround: 4.0 s, where 1.6 s is usual.",
            ),
            (vec![None, waited], "keyed by VOX does so every time."),
            (
                vec![waited.map(|it| Echo {
                    is_late: true,
                    round_trip: Duration::from_secs(2),
                    ..it
                })],
                "answered.",
            ),
            (
                vec![echo(NEW, 10_400, (125, 4500)), echo(NEW, 10_400, (30, 4500))],
                "answered.\nEach frame costs 4.5 s, however short. \
                 A larger --paclen would help, if the modem takes it.",
            ),
            (vec![None, echo(NEW, 1800, short), None, echo(NEW, 1800, short)], "Try --paclen 64."),
        ] {
            assert!(summary(&echoes).ends_with(remark), "{}", summary(&echoes));
        }
    }
}

//! How one job of a net went.

use super::{Job, Plan};
use crate::{
    Callsign,
    load::report::percentile,
    sim::{Activity, Totals},
};
use serde_json::{Value, json};
use std::{
    fmt,
    ops::Range,
    time::{Duration, Instant},
};

/// What became of a station that was timed.
#[derive(Debug)]
pub(super) struct Service {
    pub callsign: Callsign,
    /// When its program had exited with the file in place.
    pub time: anyhow::Result<Duration>,
}

/// When a station was on the air.
#[derive(Debug)]
pub(crate) struct Row {
    pub callsign: Callsign,
    pub activity: Activity,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub during: Range<Instant>,
    /// The hub's comes first.
    pub rows: Vec<Row>,
    pub(super) job: Job,
    pub(super) plan: Plan,
    /// The air time of the job's bytes alone, at the channel's capacity.
    pub(super) floor: Duration,
    pub(super) services: Vec<Service>,
    pub(super) totals: Totals,
}

impl Outcome {
    /// Whether every station was served.
    pub fn is_complete(&self) -> bool {
        self.failures().next().is_none()
    }

    fn failures(&self) -> impl Iterator<Item = (Callsign, &anyhow::Error)> {
        let services = self.services.iter();
        services.filter_map(|service| Some((service.callsign, service.time.as_ref().err()?)))
    }

    /// The sorted times of the stations that were served.
    fn seconds(&self) -> Vec<f64> {
        let times = self.services.iter().flat_map(|service| &service.time);
        let mut seconds: Vec<_> = times.map(Duration::as_secs_f64).collect();
        seconds.sort_by(f64::total_cmp);
        seconds
    }

    /// The time of the last station. A job that left one out has none.
    fn total_seconds(&self) -> Option<f64> {
        if self.is_complete() { self.seconds().pop() } else { None }
    }

    fn collided(&self) -> u64 {
        self.totals.collided + self.totals.partly_collided
    }

    pub fn json(&self) -> Value {
        let Plan { stations, layout, settings, .. } = &self.plan;
        let seconds = self.seconds();
        let errors = self.failures().map(|(call, error)| (call.to_string(), format!("{error:#}")));
        json!({
            "job": self.job.name(),
            "stations": stations,
            "layout": layout.name(),
            "bitrate": settings.bitrate,
            "loss": settings.loss,
            "seed": settings.seed,
            "served": seconds.len(),
            "failed": self.failures().count(),
            "errors": errors.collect::<Value>(),
            "seconds": self.total_seconds(),
            "median_seconds": percentile(&seconds, 50),
            "floor_seconds": self.floor.as_secs_f64(),
            "airtime_seconds": self.totals.airtime.as_secs_f64(),
            "longest_keyup_seconds": self.totals.longest_keyup.as_secs_f64(),
            "keyups": self.totals.keyups,
            "frames": self.totals.frames,
            "collided": self.collided(),
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", self.job.name(), self.job.summary())?;
        write!(f, "{} of {} served", self.seconds().len(), self.services.len())?;
        if let Some(seconds) = self.total_seconds() {
            write!(f, " in {seconds:.0} s")?;
        }
        write!(
            f,
            "; the floor is {:.0} s. The longest key-up was {:.1} s, and {} of {} frames collided.",
            self.floor.as_secs_f64(),
            self.totals.longest_keyup.as_secs_f64(),
            self.collided(),
            self.totals.frames
        )?;
        self.failures().try_for_each(|(call, error)| write!(f, "\n{call} failed: {error:#}"))
    }
}

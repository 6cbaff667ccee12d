//! Showing the transfers to several stations: one bar for all, each receipt as it comes, and a line for each station.

use crate::{
    Callsign, Progress, Transfer, TransferError,
    actors::lock,
    cli::shell::{
        advice::advice,
        console::Console,
        progress::{Direction, Meter, report},
    },
};
use futures::future::join_all;
use std::sync::Mutex;
use tracing::{error, info};

/// Shows `transfers` until all have ended, and returns whether each has succeeded.
pub(super) async fn follow(console: &Console, transfers: &[Transfer]) -> Vec<bool> {
    let name = match transfers {
        [first, rest @ ..] if rest.iter().all(|other| other.name() == first.name()) => first.name(),
        _ => "files",
    };
    let what = format!("{name} to {} stations", transfers.len());
    let member = |transfer: &Transfer| (transfer.peer(), Standing::Running(Progress::default()));
    let roll = Mutex::new(Roll {
        members: transfers.iter().map(member).collect(),
        meter: Meter::new(console, Direction::Sending, &what),
    });
    let follow_one = async |(place, mut transfer)| {
        let note = |standing| lock(&roll).note(place, standing);
        let show = |progress| note(Standing::Running(progress));
        let result = report(&mut transfer, Direction::Sending, "", advice_in_group, show).await;
        let is_delivered = result.is_ok();
        note(result.map_or_else(Standing::Failed, |_| Standing::Delivered));
        is_delivered
    };
    join_all(transfers.iter().cloned().enumerate().map(follow_one)).await
}

/// What seems to be on its way may have gone to another station, so it shows nothing about this one's path.
fn advice_in_group(error: &TransferError, progress: Progress) -> &'static str {
    advice(error, Progress { in_flight: 0, ..progress })
}

enum Standing {
    Running(Progress),
    Delivered,
    Failed(TransferError),
}

/// How each station stands. It logs that when it is dropped, so the operator learns it even after a signal.
struct Roll {
    members: Vec<(Callsign, Standing)>,
    meter: Meter,
}

impl Roll {
    fn note(&mut self, place: usize, standing: Standing) {
        self.members[place].1 = standing;
        let standings = || self.members.iter().map(|(_, standing)| standing);
        let delivered =
            standings().filter(|standing| matches!(standing, Standing::Delivered)).count();
        match slowest(standings()) {
            Some(progress) => self.meter.show(progress, &format!("{delivered} done; slowest: ")),
            None if standings().any(|standing| matches!(standing, Standing::Running(_))) => {
                self.meter.say(format!("{delivered} done; waiting for an answer"));
            }
            None => {}
        }
    }
}

impl Drop for Roll {
    fn drop(&mut self) {
        for (station, standing) in &self.members {
            match standing {
                Standing::Delivered => info!("{station}: delivered"),
                Standing::Failed(cause) => error!("{station}: not delivered: {cause}"),
                Standing::Running(_) => error!("{station}: not delivered: stopped before its end"),
            }
        }
    }
}

/// The progress of the station that lacks most. One that has not answered does not count, since an absent station
/// would hold the bar at nothing. What a station has overheard counts as on its way, since it is asked only at the end.
fn slowest<'a>(standings: impl Iterator<Item = &'a Standing>) -> Option<Progress> {
    let moving = standings.filter_map(|standing| match standing {
        Standing::Running(progress) if progress.has_moved() => Some(*progress),
        _ => None,
    });
    moving.max_by_key(|progress| progress.size.saturating_sub(progress.done + progress.in_flight))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_follows_the_slowest_station_that_is_taking_data() {
        let at = |done| Progress { done, size: 1000, ..Progress::default() };
        let [absent, slow, quick] = [0, 200, 700].map(|done| Standing::Running(at(done)));
        assert_eq!(
            slowest([&absent, &quick, &slow, &Standing::Delivered].into_iter()),
            Some(at(200))
        );
        let overhearing = Standing::Running(Progress { in_flight: 750, ..at(0) });
        assert_eq!(slowest([&overhearing, &quick].into_iter()), Some(at(700)));
        assert_eq!(slowest([&absent, &Standing::Delivered].into_iter()), None);
    }
}

//! Showing the transfers to several stations: one bar for all, each receipt as it comes, and a line for each station.

use crate::{
    Callsign, Progress, Transfer, TransferError,
    actors::{lock, station::activity::Activity},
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
    let member = |transfer: &Transfer| {
        (transfer.peer(), Standing::Running(Progress::default(), Activity::default()))
    };
    let roll = Mutex::new(Roll {
        members: transfers.iter().map(member).collect(),
        meter: Meter::new(console, Direction::Sending, &what),
    });
    let follow_one = async |(place, mut transfer)| {
        let note = |standing| lock(&roll).note(place, standing);
        let show = |progress, activity| note(Standing::Running(progress, activity));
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
    Running(Progress, Activity),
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
        if let Some((progress, activity)) = slowest(standings()) {
            let label = if progress.has_moved() { "slowest: " } else { "" };
            self.meter.show(progress, activity, &format!("{delivered} done; {label}"));
        }
    }
}

impl Drop for Roll {
    fn drop(&mut self) {
        for (station, standing) in &self.members {
            match standing {
                Standing::Delivered => info!("{station}: delivered"),
                Standing::Failed(cause) => error!("{station}: not delivered: {cause}"),
                Standing::Running(..) => error!("{station}: not delivered: stopped before its end"),
            }
        }
    }
}

/// The station that lacks most. One that has not answered counts only if no other is running, since an absent station
/// would hold the bar at nothing. What a station has overheard counts as on its way, since it is asked only at the end.
fn slowest<'a>(
    standings: impl DoubleEndedIterator<Item = &'a Standing>,
) -> Option<(Progress, &'a Activity)> {
    let running = standings.rev().filter_map(|standing| match standing {
        Standing::Running(progress, activity) => Some((*progress, activity)),
        _ => None,
    });
    running.max_by_key(|(progress, _)| {
        (progress.has_moved(), progress.size.saturating_sub(progress.done + progress.in_flight))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_follows_the_slowest_station_that_is_taking_data() {
        let at = |done| Progress { done, size: 1000, ..Progress::default() };
        let running = |progress| Standing::Running(progress, Activity::default());
        let shown = |standings: &[&Standing]| {
            slowest(standings.iter().copied()).map(|(progress, _)| progress)
        };
        let [absent, slow, quick] = [0, 200, 700].map(at).map(running);
        assert_eq!(shown(&[&absent, &quick, &slow, &Standing::Delivered]), Some(at(200)));
        let overhearing = running(Progress { in_flight: 750, ..at(0) });
        assert_eq!(shown(&[&overhearing, &quick]), Some(at(700)));
        assert_eq!(shown(&[&absent, &Standing::Delivered]), Some(at(0)));
    }
}

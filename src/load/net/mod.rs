//! The jobs of a net: a hub and its field stations, each the real actors, on one simulated channel.

mod outcome;
mod site;

pub(crate) use outcome::{Outcome, Row};

use super::Layout;
use crate::{
    actors::now,
    codec::text::clock,
    sim::{Channel, Settings},
};
use anyhow::{Context, Result, anyhow, bail};
use futures::future::join_all;
use outcome::Service;
use site::{File, Site};
use std::{
    future, iter,
    ops::Range,
    time::{Duration, Instant},
};
use tokio::time::{sleep, timeout_at};

/// A filled-in form, and the time within which the stations answer the call for it.
const REPORT_SIZE: usize = 2000;
const REPORT_START: Range<Duration> = Duration::ZERO..Duration::from_secs(10);
/// A plan of a few pages, and the time within which the operators ask for it.
const PLAN_SIZE: usize = 8000;
const RUSH_START: Range<Duration> = Duration::ZERO..Duration::from_secs(30);
/// A map or a photo, which holds the channel for minutes. The upload starts once the download is under way.
const LONG_SIZE: usize = 30_000;
const LONG_UPLOAD_START: Duration = Duration::from_secs(10);
/// A short message, which is asked for when both long transfers are in full flow.
const NOTE_SIZE: usize = 400;
const NOTE_START: Range<Duration> = Duration::from_secs(40)..Duration::from_secs(70);

/// A job that hangs is given up after an hour, or after so many times its floor if that is longer.
const LEAST_PATIENCE: Duration = Duration::from_secs(3600);
const PATIENCE_IN_FLOORS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Job {
    Reports,
    Rush,
    Bulletin,
    Urgent,
}

impl Job {
    pub const ALL: [Self; 4] = [Self::Reports, Self::Rush, Self::Bulletin, Self::Urgent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Reports => "reports",
            Self::Rush => "rush",
            Self::Bulletin => "bulletin",
            Self::Urgent => "urgent",
        }
    }

    pub fn summary(self) -> String {
        match self {
            Self::Reports => format!("each station sends {REPORT_SIZE} bytes to the hub"),
            Self::Rush => format!("each station asks the hub for the same {PLAN_SIZE} bytes"),
            Self::Bulletin => format!("the hub sends {PLAN_SIZE} bytes to all, with receipts"),
            Self::Urgent => {
                format!("a station fetches {NOTE_SIZE} bytes beside two transfers of {LONG_SIZE}")
            }
        }
    }

    /// The fewest field stations that can do it.
    pub fn least_stations(self) -> u8 {
        if self == Self::Urgent { 3 } else { 1 }
    }

    /// The bytes that must cross the channel, for the part of it that is timed.
    fn bytes(self, stations: u8) -> usize {
        match self {
            Self::Reports => REPORT_SIZE * usize::from(stations),
            Self::Rush | Self::Bulletin => PLAN_SIZE,
            Self::Urgent => NOTE_SIZE,
        }
    }
}

/// What a net is like.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// How many there are besides the hub.
    pub stations: u8,
    pub layout: Layout,
    pub settings: Settings,
    /// How long a client stays after its download, for the hub's farewell.
    pub farewell_wait: Duration,
}

/// Does `job` on a channel of its own. A station that fails is part of the outcome, and no error.
pub(crate) async fn run(job: Job, plan: Plan) -> Result<Outcome> {
    let floor = job.bytes(plan.stations) as f64 / plan.settings.capacity();
    let floor = Duration::try_from_secs_f64(floor)
        .map_err(|_| anyhow!("the channel loses every frame, so no job can be done"))?;
    let channel = Channel::new(plan.settings.clone());
    let began = now();
    let net = Net {
        hub: Site::new("W1AW".parse()?, channel.add_tnc())?,
        field: (1..=plan.stations)
            .map(|number| Site::numbered(number, plan.layout.add_field_tnc(&channel)))
            .collect::<Result<_>>()?,
        farewell_wait: plan.farewell_wait,
        patience: LEAST_PATIENCE.max(floor.saturating_mul(PATIENCE_IN_FLOORS)),
    };
    let chance = &mut fastrand::Rng::with_seed(plan.settings.seed);
    let services = match job {
        Job::Reports => net.reports(chance).await,
        Job::Rush => net.rush(chance).await,
        Job::Bulletin => net.bulletin(chance).await,
        Job::Urgent => net.urgent(chance).await,
    }?;
    let rows = iter::once(&net.hub).chain(&net.field).map(Site::row).collect();
    Ok(Outcome { job, plan, floor, during: began..now(), services, rows, totals: channel.totals() })
}

struct Net {
    hub: Site,
    field: Vec<Site>,
    farewell_wait: Duration,
    patience: Duration,
}

impl Net {
    async fn reports(&self, chance: &mut fastrand::Rng) -> Result<Vec<Service>> {
        self.hub.start_station(&[]).await?;
        let began = now();
        let services = self.field.iter().map(|site| {
            let report = File::random(format!("{}.bin", site.callsign), REPORT_SIZE, chance);
            let delay = pick(REPORT_START, chance);
            self.time(site, began, async move {
                sleep(delay).await;
                site.send(&report, &self.hub).await
            })
        });
        Ok(join_all(services).await)
    }

    async fn rush(&self, chance: &mut fastrand::Rng) -> Result<Vec<Service>> {
        let plan = &File::random("plan.bin", PLAN_SIZE, chance);
        self.hub.start_station(&[plan]).await?;
        let began = now();
        let services = self.field.iter().map(|site| {
            let delay = pick(RUSH_START, chance);
            self.time(site, began, async move {
                sleep(delay).await;
                site.fetch(plan, &self.hub, self.farewell_wait).await
            })
        });
        Ok(join_all(services).await)
    }

    /// Every station's time is that at which the hub has all its receipts.
    async fn bulletin(&self, chance: &mut fastrand::Rng) -> Result<Vec<Service>> {
        let plan = File::random("plan.bin", PLAN_SIZE, chance);
        for site in &self.field {
            site.start_receiver().await?;
        }
        let began = now();
        let sending = self.hub.send_to_group(&plan, &self.field);
        let results = match self.within_patience(began, sending).await {
            Ok(results) => results,
            Err(error) => self.field.iter().map(|_| Err(anyhow!("{error:#}"))).collect(),
        };
        let services = iter::zip(&self.field, results).map(|(site, result)| Service {
            callsign: site.callsign,
            time: result.map(|()| now() - began),
        });
        Ok(services.collect())
    }

    /// Only the short file is timed, from when it is asked for. The long ones are left unfinished, but
    /// the job fails if either has failed by then.
    async fn urgent(&self, chance: &mut fastrand::Rng) -> Result<Vec<Service>> {
        let [downloader, uploader, hurried, ..] = &self.field[..] else {
            bail!("there are too few stations");
        };
        let map = File::random("map.bin", LONG_SIZE, chance);
        let photo = File::random("photo.bin", LONG_SIZE, chance);
        let note = File::random("note.bin", NOTE_SIZE, chance);
        self.hub.start_station(&[&map, &note]).await?;
        let upload = async {
            sleep(LONG_UPLOAD_START).await;
            uploader.send(&photo, &self.hub).await
        };
        let long = async {
            let download = downloader.fetch(&map, &self.hub, self.farewell_wait);
            tokio::try_join!(download, upload).context("a long transfer failed")?;
            future::pending().await
        };
        let short = async {
            sleep(pick(NOTE_START, chance)).await;
            self.time(hurried, now(), hurried.fetch(&note, &self.hub, self.farewell_wait)).await
        };
        let service = tokio::select! {
            biased;
            failure = long => Service { callsign: hurried.callsign, time: failure },
            service = short => service,
        };
        Ok(vec![service])
    }

    /// How long after `began` the `work` of `site` was done.
    async fn time(
        &self,
        site: &Site,
        began: Instant,
        work: impl Future<Output = Result<()>>,
    ) -> Service {
        let result = self.within_patience(began, work).await;
        Service { callsign: site.callsign, time: result.map(|()| now() - began) }
    }

    async fn within_patience<T>(
        &self,
        began: Instant,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = timeout_at((began + self.patience).into(), work).await;
        result.unwrap_or_else(|_| bail!("it was unfinished after {}", clock(self.patience)))
    }
}

fn pick(within: Range<Duration>, chance: &mut fastrand::Rng) -> Duration {
    within.start + (within.end - within.start).mul_f64(chance.f64())
}

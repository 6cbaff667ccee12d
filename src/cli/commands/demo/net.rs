//! `kissferry demo --net`: the jobs of a net, and who was on the air when.

use super::chart::{self, Chart};
use crate::{
    Station,
    cli::{
        commands::client::FAREWELL_WAIT,
        shell::{
            console::print,
            exit::{Interrupted, refuse_if},
            signals::Signals,
            simulation::simulate,
        },
    },
    load::{
        Layout,
        net::{self, Job, Plan},
    },
    sim::Settings,
};
use anyhow::ensure;
use clap::{Args, ValueEnum, builder::PossibleValue, value_parser};
use std::io;

/// The width of a chart that goes to a file or a pipe, which is about that of the sentence above it.
const PIPE_WIDTH: usize = 100;

#[derive(Debug, Args)]
#[command(next_help_heading = "With --net")]
pub(super) struct NetFlags {
    /// How many stations there are besides the hub
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u8).range(1..=Station::MAX_GROUP as i64))]
    stations: u8,
    /// Who hears whom
    #[arg(long, default_value = "open")]
    layout: Layout,
    /// Print a line of JSON for each job, and no chart
    #[arg(long)]
    json: bool,
}

impl ValueEnum for Job {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).help(self.summary()))
    }
}

/// Runs `jobs`, or all of them if none is named.
pub(super) async fn run(jobs: &[Job], flags: &NetFlags, settings: Settings) -> anyhow::Result<()> {
    let jobs = if jobs.is_empty() { &Job::ALL } else { jobs };
    for job in jobs {
        let (name, least) = (job.name(), job.least_stations());
        refuse_if(
            flags.stations < least,
            &format!("{name} takes {least} stations; raise --stations, or name other jobs"),
        )?;
    }
    let plan = Plan {
        stations: flags.stations,
        layout: flags.layout,
        settings,
        farewell_wait: FAREWELL_WAIT,
    };
    let width = terminal_size::terminal_size_of(io::stdout())
        .map_or(PIPE_WIDTH, |(columns, _)| columns.0.into());
    let mut signals = Signals::catch()?;
    if !flags.json {
        print(format_args!("{}\n{}", introduction(&plan), chart::LEGEND))?;
    }
    let mut incomplete = Vec::new();
    for &job in jobs {
        let plan = plan.clone();
        let outcome = tokio::select! {
            outcome = simulate(async move || net::run(job, plan).await) => outcome?,
            _ = signals.next() => return Err(Interrupted.into()),
        };
        if flags.json {
            print(outcome.json())?;
        } else {
            let chart = Chart::new(&outcome.rows, outcome.during.clone(), width);
            print(format_args!("\n{outcome}\n{chart}"))?;
        }
        if !outcome.is_complete() {
            incomplete.push(job.name());
        }
    }
    ensure!(incomplete.is_empty(), "not every station was served in: {}", incomplete.join(", "));
    Ok(())
}

fn introduction(plan: &Plan) -> String {
    let Plan { stations, layout, settings, .. } = plan;
    format!(
        "A hub and {stations} more at {} bit/s with {:.0}% frame loss; {}.",
        settings.bitrate,
        settings.loss * 100.0,
        layout.summary()
    )
}

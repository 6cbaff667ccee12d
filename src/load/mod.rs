//! Many real stations at once: a load test of clients against one server, and the jobs of a [`net`].

mod layout;
pub(crate) mod net;
mod peer;
mod report;
mod switch;

pub(crate) use layout::Layout;
pub(crate) use report::Report;

use crate::{
    Callsign, Client, Link, SendOptions, ServeOptions, Station,
    actors::now,
    sim::{Channel, Settings},
};
use anyhow::Result;
use futures::future::try_join_all;
use tokio::net::TcpStream;

/// What the stations do.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub server: Callsign,
    pub peers: u16,
    /// Each is uploaded, listed and downloaded.
    pub files: u16,
    pub file_size: usize,
    pub options: SendOptions,
    pub seed: u64,
    /// Part of every file's name, which keeps one run's files apart from another's.
    pub tag: u32,
}

/// With a server of its own, on one simulated channel. Without `max_concurrency`, the server has its default.
pub(crate) async fn on_the_air(
    plan: &Plan,
    settings: Settings,
    layout: Layout,
    max_concurrency: Option<usize>,
) -> Result<Report> {
    let capacity = settings.capacity();
    let channel = Channel::new(settings);
    let directory = tempfile::tempdir()?;
    let usual = ServeOptions::per_callsign(directory.path());
    let options = ServeOptions {
        max_concurrency: max_concurrency.unwrap_or(usual.max_concurrency),
        send: plan.options.clone(),
        ..usual
    };
    let link = Link::connect_lazily(channel.add_tnc().endpoint());
    Station::new(link, plan.server).serve(options).await?;
    let connect = |_| Link::connect_lazily(layout.add_field_tnc(&channel).endpoint());
    Ok(Report { capacity: Some(capacity), ..run(plan, connect).await? })
}

/// As the TNC of the server at the other end of `stream`.
pub(crate) async fn as_tnc(plan: &Plan, stream: TcpStream) -> Result<Report> {
    let (switch, relay) = switch::start(stream)?;
    tokio::select! {
        report = run(plan, |callsign| switch.connect(callsign)) => report,
        () = relay => anyhow::bail!("the server closed the connection"),
    }
}

async fn run(plan: &Plan, mut connect: impl FnMut(Callsign) -> Link) -> Result<Report> {
    let mut seeds = fastrand::Rng::with_seed(plan.seed);
    let began = now();
    let mut links = Vec::new();
    let mut peers = Vec::new();
    for number in 0..plan.peers {
        let callsign = format!("L{number}").parse()?;
        let link = connect(callsign);
        let client =
            Client::new(Station::new(link.clone(), callsign), plan.server, plan.options.clone());
        peers.push(tokio::spawn(peer::run(client, callsign, plan.clone(), seeds.fork())));
        links.push(link);
    }
    let report = Report::new(&try_join_all(peers).await?, now() - began);
    // Their last words are still to reach the server.
    futures::future::join_all(links.iter().map(Link::close)).await;
    Ok(report)
}

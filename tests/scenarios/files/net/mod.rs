//! Many stations on one channel, and the set-up that their scenarios share.

#![expect(clippy::print_stdout, reason = "a test that fails shows which run it was")]

mod groups;
mod modems;
mod strangers;
mod turns;

use crate::{air::*, errands::batch_of};
use futures::future::join_all;
use kissferry::{
    Client, Frame, Outgoing, ReceiveOptions, SendOptions, ServeOptions, Station, Transfer,
    TransferError,
    sim::{Channel, Settings, Tnc},
};
use std::{
    fs,
    sync::{Arc, Mutex},
    time::Duration,
};
use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};

const HUB: &str = "W1AW";
/// Whatever takes longer hangs.
const PATIENCE: Duration = Duration::from_secs(3600);
/// The first byte of a grant.
const GRANT: u8 = 0xEF;
/// The floor of a grant that gives a turn.
const TURN: u8 = 3;

/// How long a transfer took.
type Outcome = Result<Duration, TransferError>;

fn is_data(frame: &Frame) -> bool {
    matches!(frame.info.first(), Some(0xC0..=0xDF | 0xEC | 0xEE))
}

/// The kind of floor that a frame gives, if it is a grant.
fn floor(frame: &Frame) -> Option<u8> {
    frame.info.strip_prefix(&[GRANT]).map(|grant| grant[0] >> 6)
}

/// A file's name and its size decide what is in it.
fn content(name: &str, len: usize) -> Vec<u8> {
    random_bytes(len, crc32fast::hash(name.as_bytes()).into())
}

/// The time of the last, when all must have succeeded.
#[track_caller]
fn slowest(outcomes: impl IntoIterator<Item = Outcome>) -> Duration {
    outcomes.into_iter().map(Result::unwrap).max().unwrap()
}

struct Site {
    tnc: Tnc,
    station: Station,
    saved: TempDir,
}

impl Site {
    async fn new(channel: &Channel, callsign: &str) -> Self {
        let tnc = channel.add_tnc();
        Self { station: station(&tnc, callsign).await, tnc, saved: tempfile::tempdir().unwrap() }
    }

    async fn listen(&self) {
        listen(&self.station, self.saved.path(), |_| {}).await;
    }

    /// It goes off the air without a word.
    async fn kill(&self) {
        self.tnc.set_powered(false);
        self.station.link().close().await;
    }

    /// Waits for a transfer to this site. It may not hang, leave a wrong file, or succeed without the file.
    async fn expect(&self, mut transfer: Transfer, name: &str, len: usize) -> Outcome {
        let began = Instant::now();
        let result = timeout(PATIENCE, transfer.finished()).await.expect("the transfer hangs");
        match files(self.saved.path()).get(name) {
            Some(saved) => assert!(*saved == content(name, len), "{name} is wrong"),
            None => assert!(result.is_err(), "the receipt for {name} is false"),
        }
        result.map(|_| began.elapsed())
    }

    async fn send(&self, to: &Self, name: &str, len: usize, options: &SendOptions) -> Outcome {
        let file = Outgoing::bytes(name, content(name, len));
        to.expect(self.station.send(to.station.callsign(), file, options), name, len).await
    }

    /// Sends a file that is named after this site.
    async fn report(&self, to: &Self, len: usize, options: &SendOptions) -> Outcome {
        self.send(to, &self.station.callsign().to_string(), len, options).await
    }

    async fn get(&self, name: &str, len: usize) -> Outcome {
        let client = Client::new(self.station.clone(), call(HUB), SendOptions::default());
        let (began, saving) = (Instant::now(), ReceiveOptions::new(self.saved.path()));
        let transfer =
            timeout(PATIENCE, client.get(name, &saving)).await.expect("the GET hangs")?;
        self.expect(transfer, name, len).await.map(|_| began.elapsed())
    }
}

/// A hub and its field stations, by default at 1200 bit/s. None of them is listening yet.
struct Net {
    channel: Channel,
    hub: Site,
    field: Vec<Site>,
    air: Arc<Mutex<Vec<Frame>>>,
    public: TempDir,
}

impl Net {
    /// All hear each other.
    async fn open(stations: usize, loss: f64, seed: u64) -> Self {
        Self::on(lossy(1200, loss, seed), stations).await
    }

    async fn on(settings: Settings, stations: usize) -> Self {
        println!("seed {}", settings.seed);
        let channel = Channel::new(settings);
        let (hub, mut field) = (Site::new(&channel, HUB).await, Vec::new());
        for number in 0..stations {
            field.push(Site::new(&channel, &format!("K{number}FLD")).await);
        }
        let (air, public) = (record(&channel, |_| true), tempfile::tempdir().unwrap());
        Self { channel, hub, field, air, public }
    }

    /// The field stations hear only the hub.
    async fn star(stations: usize, loss: f64, seed: u64) -> Self {
        Self::open(stations, loss, seed).await.into_star()
    }

    fn into_star(self) -> Self {
        for (place, one) in self.field.iter().enumerate() {
            self.field[..place].iter().for_each(|other| self.channel.hide(&one.tnc, &other.tnc));
        }
        self
    }

    fn publish(&self, name: &str, len: usize) {
        fs::write(self.public.path().join(name), content(name, len)).unwrap();
    }

    async fn serve(&self, files: &[(&str, usize)]) {
        files.iter().for_each(|&(name, len)| self.publish(name, len));
        self.hub.station.serve(ServeOptions::shared(self.public.path())).await.unwrap();
    }

    /// Every field station sends a file to the hub, at the same moment.
    async fn reports(&self, len: usize, options: &SendOptions) -> Vec<Outcome> {
        self.hub.listen().await;
        join_all(self.field.iter().map(|site| site.report(&self.hub, len, options))).await
    }

    /// The hub sends `plan` to the field stations as a group.
    async fn bulletin(&self, len: usize) -> Vec<Outcome> {
        self.publish("plan", len);
        let group: Vec<_> = self.field.iter().map(|site| site.station.callsign()).collect();
        let (batch, options) = (batch_of(self.public.path(), ["plan"]), SendOptions::default());
        let transfers = self.hub.station.send_to_group(&group, &batch, &options).unwrap();
        let pairs = self.field.iter().zip(transfers);
        join_all(pairs.map(|(site, transfer)| site.expect(transfer, "plan", len))).await
    }

    /// Waits for the next frame that is `wanted`.
    async fn next(&self, wanted: impl Fn(&Frame) -> bool) -> Frame {
        let (began, past) = (Instant::now(), self.air.lock().unwrap().len());
        loop {
            if let Some(frame) = self.air.lock().unwrap()[past..].iter().find(|it| wanted(it)) {
                return frame.clone();
            }
            assert!(began.elapsed() < PATIENCE, "no such frame was sent");
            sleep(Duration::from_millis(100)).await;
        }
    }

    fn count(&self, wanted: impl Fn(&Frame) -> bool) -> usize {
        self.air.lock().unwrap().iter().filter(|frame| wanted(frame)).count()
    }

    fn turns_given_by(&self, hub: &Site) -> usize {
        self.count(|it| it.envelope.source == hub.station.callsign() && floor(it) == Some(TURN))
    }

    /// Lets the last key-up end, checks that none was too long, and returns the air time of all.
    async fn finish(&self) -> Duration {
        sleep(seconds(60)).await;
        let totals = self.channel.totals();
        assert!(totals.longest_keyup <= seconds(30), "{totals:?}");
        totals.airtime
    }
}

/// Runs `job` on a star of three, losing its first control frame, then its second, and so on.
fn lose_each_control_frame(job: impl AsyncFn(&Net) -> Vec<Outcome>) {
    for lost in 1.. {
        println!("losing control frame {lost}");
        let sent = simulate(async {
            let (mut net, mut seen) = (Net::star(3, 0.0, 1).await, 0);
            net.air = record(&net.channel, move |frame| {
                seen += usize::from(!is_data(frame));
                is_data(frame) || seen != lost
            });
            let time = slowest(job(&net).await);
            assert!(time < seconds(150), "{time:?}");
            net.finish().await;
            assert!(net.count(|frame| floor(frame).is_some()) > 0, "no net was formed");
            net.count(|frame| !is_data(frame))
        });
        if sent < lost {
            break;
        }
    }
}

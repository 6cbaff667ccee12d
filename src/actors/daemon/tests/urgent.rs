//! How long an urgent note takes beside a long transfer.

use super::*;
use crate::{Batch, Priority, Protocol};

const NOTE: &str = "note-SHLTR1-2027-01-02-152006-urgent.txt";
const TEXT: &[u8] = b"Road closed at the bridge; send the ambulance by Mill Lane.";
const US: usize = 0;
const RECIPIENT: usize = 1;
const CALLSIGNS: [&str; 4] = ["K0US", "K1TO", "K2THD", "K3FTH"];

/// Who sends the long file to whom, while we send the note.
#[derive(Clone, Copy)]
struct Arrangement {
    name: &'static str,
    from: usize,
    to: &'static [usize],
    /// In a star, the others hear only this station, and those with which they exchange the long file.
    centre: usize,
    is_by_outbox: bool,
}

const fn arrangement(
    name: &'static str,
    from: usize,
    to: &'static [usize],
    centre: usize,
) -> Arrangement {
    Arrangement { name, from, to, centre, is_by_outbox: false }
}

const ARRANGEMENTS: [Arrangement; 9] = [
    arrangement("From us to the recipient", US, &[RECIPIENT], US),
    Arrangement {
        is_by_outbox: true,
        ..arrangement("The same, by the outbox", US, &[RECIPIENT], US)
    },
    arrangement("From us to a third station", US, &[2], US),
    arrangement("From the recipient to us", RECIPIENT, &[US], US),
    arrangement("From a third station to the recipient", 2, &[RECIPIENT], RECIPIENT),
    arrangement("From the recipient to a third station", RECIPIENT, &[2], RECIPIENT),
    arrangement("From a third station to us", 2, &[US], US),
    arrangement("Between two other stations", 2, &[3], RECIPIENT),
    arrangement(
        "From the recipient to a group of three with us",
        RECIPIENT,
        &[2, US, 3],
        RECIPIENT,
    ),
];

impl Arrangement {
    /// The seconds from queueing the note until it is saved, up to ten minutes.
    #[tokio::main(flavor = "current_thread", start_paused = true)]
    async fn time(self, is_star: bool, loss: f64, seed: u64) -> f64 {
        let site = Site::on(sim::Settings { loss, seed, ..sim::Settings::default() });
        let daemon = if self.is_by_outbox { Some(site.daemon(CALLSIGNS[US]).await) } else { None };
        let (mut stations, mut tncs) = (Vec::new(), Vec::new());
        for (number, callsign) in CALLSIGNS.into_iter().enumerate() {
            let tnc = site.channel.add_tnc();
            let exchanges = |a, b| a == self.from && self.to.contains(&b);
            for (other, its) in tncs.iter().enumerate() {
                let hears = [number, other].contains(&self.centre)
                    || exchanges(number, other)
                    || exchanges(other, number);
                if is_star && !hears {
                    site.channel.hide(&tnc, its);
                }
            }
            let callsign = if number == US && self.is_by_outbox { "SPARE" } else { callsign };
            let station =
                Station::new(Link::connect(tnc.endpoint()).await.unwrap(), call(callsign));
            let options = ReceiveOptions::new(site.home.path().join(callsign));
            let mut inbox = station.receive(options).await.unwrap();
            tokio::spawn(async move { while inbox.next().await.is_some() {} });
            stations.push(station);
            tncs.push(tnc);
        }

        let plain = SendOptions { compress: false, ..SendOptions::default() };
        let to: Vec<_> = self.to.iter().map(|&number| call(CALLSIGNS[number])).collect();
        let _long = if let Some(daemon) = &daemon {
            queue(daemon, CALLSIGNS[RECIPIENT], "long", &noise(40_000)).await;
            Vec::new()
        } else {
            site.write("long", &noise(40_000));
            let mut batch = Batch::new();
            batch.add(site.home.path().join("long"));
            stations[self.from].send_to_group(&to, &batch, &plain).unwrap()
        };
        // The long file takes about 300 s.
        sleep(Duration::from_millis(fastrand::Rng::with_seed(seed).u64(1000..240_000))).await;

        let began = now();
        let _note = if let Some(daemon) = &daemon {
            let handling = Handling { priority: Priority::Urgent, ..Handling::default() };
            queue_as(daemon, CALLSIGNS[RECIPIENT], handling, NOTE, TEXT).await;
            None
        } else {
            let urgent = SendOptions { priority: Priority::Urgent, ..SendOptions::default() };
            Some(stations[US].send(
                call(CALLSIGNS[RECIPIENT]),
                Outgoing::bytes(NOTE, TEXT),
                &urgent,
            ))
        };
        let saved = site.home.path().join(CALLSIGNS[RECIPIENT]).join(NOTE);
        while !saved.exists() && now() - began < MINUTE * 10 {
            sleep(Duration::from_millis(250)).await;
        }
        assert!(site.channel.totals().longest_keyup <= Duration::from_secs(30), "seed {seed}");
        (now() - began).as_secs_f64()
    }

    /// The times of seeds 1 to `seeds`, in order.
    fn times(self, is_star: bool, loss: f64, seeds: u64) -> Vec<f64> {
        let mut times: Vec<_> = (1..=seeds).map(|seed| self.time(is_star, loss, seed)).collect();
        times.sort_by(f64::total_cmp);
        times
    }

    /// Prints its row of the table in docs/performance.md.
    fn survey(self, seeds: usize) {
        let cells =
            [(false, 0.0), (false, 0.05), (true, 0.0), (true, 0.05)].map(|(is_star, loss)| {
                let times = self.times(is_star, loss, seeds as u64);
                format!(
                    "{:.0} / {:.0} / {:.0}",
                    times[seeds / 2],
                    times[(seeds * 9).div_ceil(10) - 1],
                    times[seeds - 1]
                )
            });
        println!("| {} | {} |", self.name, cells.join(" | "));
    }
}

#[test]
fn an_urgent_note_passes_a_long_transfer_within_45_s() {
    for arrangement in ARRANGEMENTS {
        if let Ok(seeds) = std::env::var("SURVEY_SEEDS") {
            arrangement.survey(seeds.parse().unwrap());
        }
        let is_ours = arrangement.from == US || arrangement.to == [US];
        // Nothing can reach a station that is drowned by two others which we cannot hear.
        let is_star =
            arrangement.from == arrangement.centre || arrangement.to.contains(&arrangement.centre);
        let times = arrangement.times(is_star, 0.05, 5);
        // Beside the transfers of others it must win the channel, so only the median is sure.
        assert!(times[if is_ours { 4 } else { 2 }] <= 45.0, "{}: {times:?}", arrangement.name);
    }
}

#[tokio::test(start_paused = true)]
async fn an_urgent_note_reaches_a_station_of_either_protocol_once() {
    for (protocol, seconds) in [(Protocol::Auto, 8), (Protocol::Classic, 10)] {
        let site = Site::new();
        let (us, recipient) = (site.station("K0US").await, site.station("K1TO").await);
        let options = ReceiveOptions { protocol, ..ReceiveOptions::new(site.home.path()) };
        let mut inbox = recipient.receive(options).await.unwrap();
        tokio::spawn(async move { while inbox.next().await.is_some() {} });
        let urgent = SendOptions { priority: Priority::Urgent, ..SendOptions::default() };
        let began = now();
        us.send(call("K1TO"), Outgoing::bytes(NOTE, TEXT), &urgent).finished().await.unwrap();
        assert!(now() - began < Duration::from_secs(seconds), "{:?}", now() - began);
        sleep(MINUTE).await;
        let names = fs::read_dir(site.home.path()).unwrap().map(|it| it.unwrap().file_name());
        assert_eq!(
            Vec::from_iter(names.filter(|it| !it.as_encoded_bytes().starts_with(b"."))),
            [NOTE]
        );
        assert_eq!(site.read(NOTE), TEXT);
    }
}

//! Nothing waits behind what cannot go, and whatever waits says why.

use super::*;
use crate::actors::station::activity::{Activity, Phase};

const SECOND: Duration = Duration::from_secs(1);

fn activity(daemon: &Daemon, id: u64) -> Activity {
    daemon.outbox.get(id).unwrap().standing.activity
}

#[track_caller]
fn assert_is(activity: &Activity, phase: Phase, words: &str) {
    assert!(activity.phase == phase && activity.detail.contains(words), "{activity:?}");
}

#[tokio::test(start_paused = true)]
async fn two_absent_stations_delay_a_present_one_by_less_than_45_s() {
    for seed in 1..=12 {
        let site = Site::on(sim::Settings { seed, ..sim::Settings::default() });
        let here = site.daemon("N0CALL").await;
        let there = site.daemon("W1AW").await;
        for to in ["K1ABC", "K1ABC", "K2DEF"] {
            queue(&here, to, "note", &noise(1000)).await;
        }
        sleep(SECOND * (seed as u32 - 1).pow(2)).await;
        queue(&here, "W1AW", "note", &noise(1000)).await;
        sleep(SECOND * 45).await;
        assert_eq!(history(&there), delivered(["note"]), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn nor_do_two_that_are_a_group_or_urgent_or_servers() {
    let urgent = Handling { priority: crate::Priority::Urgent, ..Handling::default() };
    let upload = Handling { directory: Some("/".into()), ..Handling::default() };
    let cases = [
        (&["K1ABC,K2DEF"][..], Handling::default()),
        (&["K1ABC", "K2DEF"], urgent),
        (&["K1ABC", "K2DEF"], upload),
    ];
    for (seed, (absent, handling)) in (1..).zip(cases) {
        let site = Site::on(sim::Settings { seed, ..sim::Settings::default() });
        let (here, there) = (site.daemon("N0CALL").await, site.daemon("W1AW").await);
        for to in absent {
            queue_as(&here, to, handling.clone(), "plan", &noise(1000)).await;
        }
        queue(&here, "W1AW", "note", &noise(500)).await;
        sleep(SECOND * 45).await;
        assert_eq!(history(&there), delivered(["note"]), "{handling:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn calls_to_absent_stations_slow_a_long_transfer_of_ours_or_of_others_by_less_than_a_quarter()
{
    let time_of = async |absent: &[&str], from_others: bool| {
        let site = Site::new();
        let (here, there, other) =
            (site.daemon("N0CALL").await, site.daemon("W1AW").await, site.daemon("K9XYZ").await);
        for to in absent {
            queue(&here, to, "note", b"text").await;
        }
        sleep(SECOND * 40).await;
        let began = now();
        queue(if from_others { &other } else { &here }, "W1AW", "long", &noise(20_000)).await;
        while history(&there).is_empty() {
            sleep(SECOND).await;
        }
        now() - began
    };
    let alone = time_of(&[], false).await;
    for from_others in [false, true] {
        let time = time_of(&["K1ABC", "K2DEF"], from_others).await;
        assert!(time < alone * 5 / 4, "{from_others}: {time:?} and not {alone:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_urgent_try_is_not_ended_for_bulk() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let at = |priority| Handling { priority, ..Handling::default() };
    let urgent = queue_as(&here, "W1AW", at(crate::Priority::Urgent), "alarm", b"text").await;
    for number in 0..5 {
        queue_as(&here, &format!("K{number}A"), at(crate::Priority::Bulk), "log", b"text").await;
    }
    sleep(MINUTE * 2).await;
    assert_eq!(activity(&here, urgent).phase, Phase::Unanswered);
}

#[tokio::test(start_paused = true)]
async fn many_absent_stations_are_called_only_a_few_at_a_time() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    for number in 0..12 {
        queue(&here, &format!("K{number}A"), "note", b"text").await;
    }
    queue(&here, "W1AW", "note", b"text").await;
    for _ in 0..360 {
        sleep(SECOND).await;
        assert!(here.jobs.list().len() <= 4);
    }
    assert_eq!([history(&there), history(&here)], [delivered(["note"]), delivered(["note"])]);
}

#[tokio::test(start_paused = true)]
async fn an_upload_to_a_station_that_is_no_server_does_not_hold_up_plain_files() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let receiver = site.station("W1AW").await;
    let mut inbox =
        receiver.receive(ReceiveOptions::new(site.home.path().join("W1AW"))).await.unwrap();
    tokio::spawn(async move { while inbox.next().await.is_some() {} });
    let to_server = Handling { directory: Some("/".into()), ..Handling::default() };
    let upload = queue_as(&here, "W1AW", to_server, "put", b"text").await;
    for name in ["while it is tried", "while it is put off"] {
        queue(&here, "W1AW", name, b"text").await;
        sleep(SECOND * 45).await;
        assert_eq!(site.read(format!("W1AW/{name}")), b"text");
        while activity(&here, upload).phase != Phase::Postponed {
            sleep(SECOND).await;
        }
    }
    assert_is(&activity(&here, upload), Phase::Postponed, "may be no file server");
}

#[tokio::test(start_paused = true)]
async fn an_entry_for_an_absent_station_says_how_it_stands_at_every_moment() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let first = queue(&here, "K2DEF", "plan", b"text").await;
    let second = queue(&here, "K2DEF", "map", b"text").await;
    sleep(SECOND * 2).await;
    assert_is(&activity(&here, first), Phase::Calling, "calling K2DEF");
    sleep(SECOND * 20).await;
    assert_is(
        &activity(&here, first),
        Phase::Unanswered,
        "no answer from K2DEF to try 2: nothing at all is heard",
    );
    assert_eq!(here.jobs.list()[0].activity, activity(&here, first));
    assert_is(&activity(&here, second), Phase::Waiting, "behind plan");
    sleep(MINUTE * 4).await;
    assert_is(
        &activity(&here, first),
        Phase::Postponed,
        "no answer from K2DEF: nothing at all is heard",
    );
    here.set_stopped(true).await;
    assert_is(&activity(&here, second), Phase::Stopped, "resumed");
}

#[tokio::test(start_paused = true)]
async fn a_station_that_vanishes_is_shown_as_silent_at_either_end_and_holds_nothing_up() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    let other = site.daemon("K1ABC").await;
    let id = queue(&here, "W1AW", "long", &noise(30_000)).await;
    queue(&here, "K1ABC", "note", b"text").await;
    sleep(MINUTE).await;
    assert_eq!(
        [activity(&here, id).phase, there.jobs.list()[0].activity.phase],
        [Phase::Transferring; 2]
    );
    site.cut_off("W1AW");
    sleep(SECOND * 80).await;
    assert_is(&activity(&here, id), Phase::Unanswered, "it was heard earlier");
    assert_is(&there.jobs.list()[0].activity, Phase::Silent, "nothing more has come from N0CALL");
    assert_eq!(history(&other), delivered(["note"]));
}

#[tokio::test(start_paused = true)]
async fn a_busy_server_is_shown_as_busy() {
    let site = Site::new();
    let server = site.station("W1AW").await;
    site.write("served/long", &noise(30_000));
    let serving = ServeOptions {
        max_concurrency: 1,
        ..ServeOptions::shared(site.home.path().join("served"))
    };
    server.serve(serving).await.unwrap();
    let (first, here) = (site.daemon("K1ABC").await, site.daemon("N0CALL").await);
    fetch(&first, "W1AW", "long").await;
    sleep(SECOND * 20).await;
    let id = fetch(&here, "W1AW", "long").await;
    sleep(SECOND * 100).await;
    assert_is(&activity(&here, id), Phase::Busy, "W1AW is busy");
}

#[tokio::test(start_paused = true)]
async fn a_station_that_is_there_answers_pings_during_a_transfer() {
    let pairs = [
        ("N0CALL", "W1AW"),
        ("W1AW", "N0CALL"),
        ("N0CALL", "K1ABC"),
        ("K1ABC", "N0CALL"),
        ("W1AW", "K1ABC"),
        ("K1ABC", "W1AW"),
        ("K1ABC", "K2DEF"),
    ];
    let mut missed = Vec::new();
    for (seed, (from, to)) in (1..).zip(pairs) {
        let site = Site::on(sim::Settings { seed, ..sim::Settings::default() });
        let here = site.daemon("N0CALL").await;
        let mut all = vec![Arc::clone(&here)];
        for callsign in ["W1AW", "K1ABC", "K2DEF"] {
            all.push(site.daemon(callsign).await);
        }
        let sender = all.iter().find(|daemon| daemon.station.callsign() == call(from)).unwrap();
        queue(sender, to, "long", &noise(200_000)).await;
        for pause in 5..14 {
            sleep(SECOND * pause).await;
            assert!(!sender.jobs.list().is_empty());
            let echo = here.servers.ping(call("W1AW"), &Default::default()).await.unwrap();
            if echo.is_none() {
                missed.push((from, to));
            }
        }
    }
    assert_eq!(missed, []);
}

#[tokio::test(start_paused = true)]
async fn a_bit_rate_is_assumed_until_it_is_measured() {
    use crate::actors::link::BitrateBasis::{Assumed, Given, Measured};
    for bitrate in [1200, 9600] {
        let site = Site::on(sim::Settings { bitrate, ..sim::Settings::default() });
        let (here, _there) = (site.daemon("N0CALL").await, site.daemon("W1AW").await);
        let link = here.station.link();
        assert_eq!((link.bitrate_basis(), link.likely_bitrate()), (Assumed, 1200));
        queue(&here, "W1AW", "long", &noise(20_000)).await;
        sleep(MINUTE * 4).await;
        assert_eq!((link.bitrate_basis(), link.likely_bitrate()), (Measured, bitrate));
        let told = Link::connect(site.channel.add_tnc().endpoint().bitrate(300)).await.unwrap();
        assert_eq!(told.bitrate_basis(), Given);
    }
}

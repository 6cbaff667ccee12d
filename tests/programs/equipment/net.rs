//! `kissferry demo --net`.

use crate::support::*;
use serde_json::Value;

fn reports(exit: &Exit) -> Vec<Value> {
    let lines = str::from_utf8(&exit.stdout).unwrap().lines();
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn every_job_serves_a_small_net_no_sooner_than_its_floor() {
    let reports = reports(kissferry("demo --net --stations=3 --loss=0 --json").run().expect(0));
    let jobs = [("reports", 3, 6000), ("rush", 3, 8000), ("bulletin", 3, 8000), ("urgent", 1, 400)];
    assert_eq!(reports.len(), jobs.len());
    for (report, (job, served, bytes)) in reports.iter().zip(jobs) {
        let figure = |key: &str| report[key].as_f64().unwrap();
        assert_eq!(report["job"], job);
        assert_eq!([&report["served"], &report["failed"]], [served, 0], "{report}");
        // A clean channel of 1200 bit/s carries 137 bytes a second.
        assert_eq!((f64::from(bytes) / figure("floor_seconds")).round(), 137.0, "{report}");
        assert!(figure("seconds") > figure("floor_seconds"), "{report}");
        assert!((1.0..=30.0).contains(&figure("longest_keyup_seconds")), "{report}");
    }
}

#[test]
fn a_run_repeats_until_the_seed_or_the_channel_is_changed() {
    let airtime = |flag: &str| {
        let exit = kissferry(&format!("demo --net reports --stations=4 --json {flag}")).run();
        reports(&exit)[0]["airtime_seconds"].as_f64().unwrap()
    };
    let usual = airtime("--seed=1");
    assert_eq!(airtime("--seed=1"), usual);
    for flag in ["--seed=2", "--layout=star", "--tx-delay=500", "--bitrate=9600", "--loss=30%"] {
        assert_ne!(airtime(flag), usual, "{flag}");
    }
}

#[test]
fn the_chart_has_a_row_for_each_station() {
    let exit = kissferry("demo --net rush --stations=2 --loss=0").run();
    let text = str::from_utf8(&exit.expect(0).stdout).unwrap();
    assert!(text.contains("2 of 2 served in "), "{text}");
    let chart: Vec<_> = text.lines().skip_while(|line| !line.starts_with("W1AW ")).collect();
    let [hub, first, second, axis] = chart[..] else { panic!("{text}") };
    assert!(hub.contains("##") && axis.trim_start().starts_with("|0 s"), "{text}");
    for (row, callsign) in [(first, "K1FAA"), (second, "K2FAA")] {
        assert!(row.starts_with(callsign) && row.contains(['#', '-', 'x']), "{text}");
    }
}

#[test]
fn a_station_that_is_not_served_fails_the_run() {
    let exit = kissferry("demo --net reports bulletin --stations=2 --loss=0.999999 --json").run();
    exit.expect(1).says("not every station was served in: reports, bulletin");
    for report in reports(&exit) {
        assert_eq!([&report["served"], &report["failed"]], [0, 2], "{report}");
        assert!(report["seconds"].is_null() && report["errors"]["K2FAA"].is_string(), "{report}");
    }
}

#[test]
fn the_stations_log_only_for_debugging_and_by_the_simulated_clock() {
    let demo = "demo --net reports --stations=1 --loss=0 --json --log-format=json";
    assert_eq!(kissferry(demo).run().expect(0).log, "");
    let exit = kissferry(demo).arg("--debug").run();
    let mut heard = exit.expect(0).log.lines().filter(|line| line.contains("heard K1FAA>W1AW"));
    let last: Value = serde_json::from_str(heard.next_back().unwrap()).unwrap();
    let seconds: f64 = last["timestamp"].as_str().unwrap().parse().unwrap();
    assert!(Some(seconds) > reports(&exit)[0]["floor_seconds"].as_f64(), "{last}");
}

#[test]
fn flags_that_would_do_nothing_are_refused() {
    for (flags, complaint) in [
        ("--stations=5", "--stations goes only with --net"),
        ("--layout=star", "--layout goes only with --net"),
        ("--json", "--json goes only with --net"),
        ("--net --speed=10", "cannot be used with"),
        ("--net --web=127.0.0.1:0", "cannot be used with"),
        ("notes.txt --net", "cannot be used with"),
        ("--net --stations=2", "urgent takes 3 stations"),
    ] {
        kissferry(&format!("demo {flags}")).run().expect(2).says(complaint);
    }
}

//! The load test, and the server's metrics under it.

use crate::support::*;
use serde_json::Value;
use std::{
    io::{Read, Write},
    net::TcpStream,
};

fn report(exit: &Exit) -> Value {
    serde_json::from_slice(&exit.stdout).unwrap()
}

fn metrics_address(program: &Program) -> String {
    let line = program.wait_for("metrics are at");
    line.split('/').nth(2).unwrap().to_owned()
}

fn http(address: &str, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "{request}\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// The sum of the series that start with `prefix`.
fn metric(address: &str, prefix: &str) -> f64 {
    let page = http(address, "GET /metrics HTTP/1.1");
    let series: Vec<_> =
        page.lines().filter(|line| line.starts_with(&format!("kissferry_{prefix}"))).collect();
    assert!(!series.is_empty(), "no {prefix} in {page}");
    series.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
#[ignore = "takes ten seconds or more"]
fn twenty_peers_on_one_channel_all_finish_and_keep_it_busy() {
    for (layout, seed) in ["open", "star"].into_iter().flat_map(|it| [(it, 1), (it, 2), (it, 3)]) {
        let load = format!("loadtest --json --layout={layout} --seed={seed}");
        let report = report(kissferry(&load).run().expect(0));
        assert_eq!(report["completed"], 60);
        assert!(report["share_of_capacity"].as_f64() > Some(0.62), "{report}");
        assert!(report["latency_seconds"]["list"]["max"].as_f64().unwrap() <= 180.0, "{report}");
    }
}

#[test]
fn a_hub_at_300_bits_a_second_does_not_run_ahead_of_its_tnc() {
    for seed in [39, 73, 80] {
        let flags = "--layout=open --stations=8 --bitrate=300 --tx-delay=600 --loss=0.05";
        let report = report(
            kissferry(&format!("demo --net=rush --json {flags} --seed={seed}")).run().expect(0),
        );
        assert!(report["longest_keyup_seconds"].as_f64().unwrap() <= 30.0, "{report}");
    }
}

#[test]
fn a_star_is_another_channel_on_which_all_finish() {
    let [open, star] = ["open", "star"].map(|layout| {
        let load = format!("loadtest --json --peers=3 --file-size=1000 --layout={layout}");
        report(kissferry(&load).run().expect(0))
    });
    for report in [&open, &star] {
        assert_eq!(report["completed"], 9);
        assert!((0.01..1.0).contains(&report["share_of_capacity"].as_f64().unwrap()), "{report}");
        assert!(report["latency_seconds"]["list"]["max"].as_f64() > Some(1.0), "{report}");
    }
    assert_ne!(open["elapsed_seconds"], star["elapsed_seconds"]);
    kissferry("loadtest --layout=star --listen=127.0.0.1:0").run().expect(2).says("--layout");
}

#[test]
fn a_separate_server_counts_the_load_and_is_idle_afterwards() {
    let load = kissferry("loadtest --json --peers=30 --files=2 --listen=127.0.0.1:0").start();
    let port = load.wait_for("to connect to").rsplit(':').next().unwrap().to_owned();
    let homes = Directory::default();
    let flags = "--my-callsign=W1AW-1 --max-concurrency=30 --passthrough-port=0 --metrics-listen=0";
    let server =
        kissferry(&format!("serve {flags} --port={port} --per-callsign")).arg(&*homes).start();
    assert_eq!(report(load.wait().expect(0))["bytes"], 30 * 4 * 5000);

    let address = metrics_address(&server);
    wait_until("the sessions to end", || metric(&address, "sessions_active") == 0.0);
    for (series, count) in [
        (r#"commands_total{verb="get",outcome="success"}"#, 60.0),
        (r#"transfers_total{direction="received",protocol="fast",outcome="success"}"#, 60.0),
        (r#"transfer_duration_seconds_count{direction="sent",protocol="fast"}"#, 120.0),
        ("beacons_total", 1.0),
    ] {
        assert_eq!(metric(&address, series), count, "{series}");
    }
    assert!(metric(&address, "tasks") < 10.0 && metric(&address, "bytes_total") > 600_000.0);
}

#[test]
fn refusals_are_reported_and_fail_the_run() {
    let load = kissferry("loadtest --json --peers=1 --listen=127.0.0.1:0").start();
    let port = load.wait_for("to connect to").rsplit(':').next().unwrap().to_owned();
    let files = Directory::default();
    let flags =
        format!("serve --my-callsign=W1AW-1 --passthrough-port=0 --port={port} --serve-directory");
    let _server = kissferry(&flags).arg(&*files).start();
    let report = report(load.wait().expect(1));
    assert_eq!([&report["completed"], &report["refused"]], [1, 1]);
}

#[test]
fn health_follows_the_tnc() {
    let mut bench = Bench::default();
    let receiver = bench.listen("--metrics-listen=127.0.0.1:0");
    let address = metrics_address(&receiver);
    let health = || kissferry(&format!("health --metrics-listen={address}")).run();
    health().expect(0);
    bench.far.switch_off();
    receiver.wait_for("lost the TNC");
    health().expect(1).says("the TNC is not connected");
    assert_eq!(metric(&address, "link_up"), 0.0);
    bench.far.switch_on();
    wait_until("the link", || http(&address, "GET /healthz HTTP/1.1").contains("200 OK"));
    assert_eq!(metric(&address, "link_reconnects_total"), 1.0);

    for (request, status) in
        [("GET / HTTP/1.1", "404"), ("POST /metrics HTTP/1.1", "405"), ("\u{1}", "400")]
    {
        assert_eq!(http(&address, request).split(' ').nth(1), Some(status));
    }
    bench
        .receiver(&format!("--metrics-listen={address}"))
        .run()
        .expect(1)
        .says("another --metrics-listen");
}

#[test]
fn the_reference_lists_exactly_the_metrics_that_there_are() {
    let bench = Bench::default();
    let receiver = bench.listen("--metrics-listen=0");
    let page = http(&metrics_address(&receiver), "GET /metrics HTTP/1.1");
    let mut served: Vec<_> = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE kissferry_")?.split(' ').next())
        .collect();
    let reference = include_str!("../../docs/metrics.md").lines();
    let mut listed: Vec<_> = reference
        .filter_map(|line| line.strip_prefix("| `kissferry_")?.split('`').next())
        .collect();
    served.sort_unstable();
    listed.sort_unstable();
    assert_eq!(served, listed);
}

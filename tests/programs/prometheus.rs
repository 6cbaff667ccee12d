//! The monitoring in `deploy/docker`, against a real Prometheus.

use crate::support::*;
use serde_json::Value;
use std::process::Command;

const CONFIGURATION: &str = include_str!("../../deploy/docker/prometheus/prometheus.yml");
const ALERTS: &str = include_str!("../../deploy/docker/prometheus/alerts.yml");
const DASHBOARD: &str = include_str!("../../deploy/docker/grafana/dashboards/kissferry.json");

fn promtool(arguments: &str) -> Command {
    let mut promtool = command("promtool", arguments);
    promtool.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/docker/prometheus"));
    promtool
}

/// A file server that publishes its metrics.
struct Server {
    _program: Program,
    site: Site,
    address: String,
}

impl Server {
    fn start() -> Self {
        let site = Site::default();
        let program = site.serve_all("--metrics-listen=127.0.0.1:0");
        let address = Http::of(&program, "metrics are at").address;
        Self { _program: program, site, address }
    }

    /// Moves a file each way by each protocol.
    fn work(&self) {
        for protocol in ["classic", "fast"] {
            self.site.local.write("a.bin", random_bytes(3000, 1));
            let mut client = self.site.client(&format!("--protocol={protocol}"));
            client.input("PUT a.bin\nGET a.bin\nDEL a.bin").run().expect(0);
        }
    }

    fn metrics(&self) -> String {
        Http { address: self.address.clone() }.get("/metrics").body
    }
}

/// Prometheus with the shipped configuration, but for its target and its pace.
struct Prometheus {
    _program: Program,
    _home: Directory,
    address: String,
}

impl Prometheus {
    fn scrape(server: &Server) -> Self {
        let (home, target) = (Directory::default(), "server:9464");
        assert!(CONFIGURATION.contains(target), "the shipped target has changed");
        let configuration = CONFIGURATION.replace(target, &server.address).replace("15s", "500ms");
        home.write("prometheus.yml", configuration);
        home.write("alerts.yml", ALERTS);
        let flags = "--config.file=prometheus.yml --storage.tsdb.path=data \
                     --web.listen-address=127.0.0.1:0";
        let program = command("prometheus", flags).current_dir(&*home).start();
        let address = Http::of(&program, "Listening on").address;
        program.wait_for("Server is ready");
        Self { _program: program, _home: home, address }
    }

    /// Whether `query` yields a number that a panel could draw.
    fn has_data(&self, query: &str) -> bool {
        let arguments = format!("query instant --format=json http://{}", self.address);
        let exit = promtool(&arguments).arg(query).run();
        let samples: Vec<Value> = serde_json::from_slice(&exit.expect(0).stdout).unwrap();
        let mut values = samples.iter().map(|sample| sample["value"][1].as_str().unwrap());
        values.any(|value| value.parse::<f64>().unwrap().is_finite())
    }
}

/// Every panel's queries, with Grafana's variables filled in.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    (dashboard["panels"].as_array().unwrap().iter())
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap())
        .map(|query| query.replace("$__rate_interval", "1m").replace("$__range", "1h"))
        .collect()
}

/// The series that `text` selects, each with its label matchers.
fn selectors(text: &str) -> impl Iterator<Item = &str> {
    text.match_indices("kissferry_").map(|(start, _)| {
        let rest = &text[start..];
        let name = rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(rest.len());
        let labelled = rest[name..].starts_with('{');
        &rest[..if labelled { rest.find('}').unwrap() + 1 } else { name }]
    })
}

#[test]
#[ignore = "needs Prometheus"]
fn promtool_accepts_the_configuration_and_the_rules() {
    promtool("check config prometheus.yml").run().expect(0);
    promtool("check rules --lint-fatal alerts.yml").run().expect(0);
    promtool("test rules alerts.test.yml").run().expect(0);
}

#[test]
#[ignore = "needs Prometheus"]
fn promtool_accepts_the_metrics() {
    let server = Server::start();
    server.work();
    let metrics = server.metrics();
    assert!(metrics.contains("kissferry_transfer_duration_seconds_bucket"), "{metrics}");
    promtool("check metrics").input(metrics).run().expect(0);
}

#[test]
#[ignore = "needs Prometheus"]
fn every_query_in_the_dashboard_and_every_series_in_the_alerts_has_data() {
    let server = Server::start();
    let prometheus = Prometheus::scrape(&server);
    let queries = dashboard_queries();
    assert_eq!(queries.len(), DASHBOARD.matches("\"expr\"").count());

    // A rate needs a scrape before the work as well as one after it.
    wait_until("the first scrape", || prometheus.has_data("kissferry_link_up == 1"));
    server.work();
    let delivered = |count: u32| {
        let query = format!("sum(kissferry_transfers_total{{outcome='success'}}) >= {count}");
        wait_until(&query, || prometheus.has_data(&query));
    };
    delivered(4);
    server.work();
    delivered(8);

    // The series are asked for alone too, since `or` would hide a misspelt one.
    let series = queries.iter().map(String::as_str).chain([ALERTS]).flat_map(selectors);
    let all = queries.iter().map(String::as_str).chain(series);
    let empty: Vec<_> = all.filter(|query| !prometheus.has_data(query)).collect();
    assert!(empty.is_empty(), "no data for {empty:#?}");
}

#[test]
fn the_sample_configuration_serves_once_it_has_a_callsign() {
    let site = Site::default();
    let sample = include_str!("../../deploy/kissferry.toml")
        .replace("/var/lib/kissferry/", "")
        .replace(":9464", ":0");
    let start = |configuration: &str| {
        site.remote.write("kissferry.toml", configuration);
        let port = site.far.port();
        let flags = format!("serve --config=kissferry.toml --port={port} --passthrough-port=0");
        let mut server = kissferry(&flags);
        server.current_dir(&*site.remote);
        server
    };
    start(&sample).run().expect(2).says("my-callsign");

    let edited =
        sample.replace("#my-callsign = \"N0CALL-1\"", &format!("my-callsign = '{SERVER}'"));
    let _server =
        site.open(&mut start(&edited.replace("#put-", "put-").replace("#admin-", "admin-")));
    site.local.write("a.txt", "text");
    site.run("MKD docs\nPUT a.txt").expect(0);
    site.remote.expect("files/a.txt", "text");
    assert!(site.remote.join("files/docs").is_dir());
}

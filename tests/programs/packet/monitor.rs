//! `kissferry monitor`.

use crate::support::*;
use kissferry::KissFrame;
use serde_json::{Value, json};

/// What it prints for a command, a hostile status and noise.
fn watch(arguments: &str) -> Vec<String> {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let monitor = kissferry(&format!("monitor --port={} {arguments}", tnc.port())).start();
    tnc.wait_for_connections(1);
    hub.inject(KissFrame::data(1, "another radio port"));
    hub.inject(ui("N0CALL", "W1AW-1", "Ab:CMD:LIST"));
    hub.inject(ui("K1ABC", "APRS", ">hi\x1b[2J"));
    hub.inject(KissFrame::data(0, "ab"));
    let printed = || String::from_utf8(monitor.stdout()).unwrap();
    wait_until("three lines", || printed().matches('\n').count() >= 3);
    assert!(hub.kiss_frames().is_empty(), "a monitor only listens");
    printed().lines().map(str::to_owned).collect()
}

#[test]
fn it_prints_a_line_for_each_frame() {
    assert_eq!(
        watch(""),
        [
            "N0CALL>W1AW-1:[classic Ab] command LIST",
            "K1ABC>APRS:[APRS status] hi<0x1b>[2J",
            "[the frame is cut short] 6162"
        ]
    );
}

#[test]
fn it_prints_json_lines() {
    let mut lines: Vec<Value> = watch("--json").iter().map(|line| line.parse().unwrap()).collect();
    let time = lines[1].as_object_mut().unwrap().remove("time").unwrap();
    time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!(lines[0]["decoded"], "[classic Ab] command LIST");
    assert_eq!(
        lines[1],
        json!({
            "source": "K1ABC", "destination": "APRS", "via": [],
            "decoded": "[APRS status] hi<0x1b>[2J",
            "info": ">hi<0x1b>[2J", "info_hex": "3e68691b5b324a",
            "aprs": {"type": "status", "text": "hi<0x1b>[2J"},
            "pid": 240, "c_bits": {"destination": true, "source": false},
        })
    );
    assert_eq!((&lines[2]["source"], &lines[2]["info_hex"]), (&Value::Null, &json!("6162")));
}

#[test]
fn it_prints_times_when_asked() {
    let lines = watch("--times");
    let (time, line) = lines[2].split_once(' ').unwrap();
    assert!(time.parse::<jiff::civil::Time>().is_ok() && line == "[the frame is cut short] 6162");
}

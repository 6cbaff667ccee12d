//! `kissferry bridge`, and `station --digipeat`.

use crate::support::*;
use kissferry::{Frame, KissFrame};

/// The hub has no radio, so nothing there shows a speed.
const CABLE: u32 = 1_000_000;

fn texts(hub: &Hub) -> Vec<String> {
    hub.frames().iter().map(ToString::to_string).collect()
}

#[test]
fn a_bridge_carries_a_file_after_a_tnc_has_come_back_and_identifies_on_both_sides() {
    let [mut first, second] = [Site::default(), Site::default()];
    let settings = format!(
        "my-callsign = 'K1ABC'\nbitrate = {CABLE}\n[bridge]\ntnc2-bitrate = {CABLE}\n\
         tnc2-serial-port = './absent'\ntnc2-rts = false"
    );
    std::fs::write(first.local.join("bridge.toml"), settings).unwrap();
    // The typed port is meant instead of the file's serial port.
    let arguments = format!(
        "bridge 127.0.0.1:{} --tnc2-port={} --config=bridge.toml --callsigns=N0CALL,W1AW",
        first.far.port(),
        second.near.port()
    );
    let bridge = kissferry(&arguments).current_dir(&*first.local).start();
    first.far.wait_for_connections(1);
    first.far.switch_off();
    bridge.wait_for("lost the TNC");
    first.far.switch_on();
    bridge.wait_for("connected to the TNC");

    let arguments = format!("receive --my-callsign=W1AW --port={}", second.far.port());
    let _receiver = kissferry(&arguments).current_dir(&*second.remote).start();
    [&second.near, &second.far].iter().for_each(|tnc| tnc.wait_for_connections(1));
    first.hub.inject(ui("K9XYZ", "W1AW", "Ab:CMD:LIST"));
    let content = random_bytes(5000, 1);
    std::fs::write(first.local.join("a"), &content).unwrap();
    let arguments = format!("send a --my-callsign=N0CALL --to=W1AW --port={}", first.near.port());
    kissferry(&arguments).current_dir(&*first.local).run().expect(0);
    assert!(std::fs::read(second.remote.join("a")).unwrap() == content);
    assert!(!texts(&second.hub).iter().any(|frame| frame.starts_with("K9XYZ")));
    bridge.wait_for("repeating between N0CALL, heard by TNC 1, and W1AW");

    #[cfg(unix)]
    {
        bridge.interrupt().expect(0);
        for site in [first, second] {
            wait_until("the ID", || texts(&site.hub).contains(&"K1ABC>ID:DE K1ABC".to_owned()));
        }
    }
}

#[test]
fn a_bridge_refuses_flags_that_would_do_nothing() {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let (port, address) = (tnc.port(), format!("127.0.0.1:{}", tnc.port()));
    for (arguments, complaint) in [
        ("8001".to_owned(), "write HOST:PORT"),
        (format!("{address} -tnc1-port {port}"), "--port names a TNC that is named already"),
        (format!("{address} --baud=9600"), "--baud is for a TNC on a serial port"),
        (format!("{address} --tnc2-bitrate=9600"), "--tnc2-bitrate is for a second TNC"),
        (format!("-tnc-port {port} -tnc2-port {port} -tnc2-connection-type tcp"), "are the same"),
        (format!("{address} localhost:{port}"), "are the same"),
        (
            format!("{address} --tnc2-port={port} --tnc2-baud=9600"),
            "--tnc2-baud for one on a serial",
        ),
        (format!("{address} {address} --tnc2-baud=9600"), "--tnc2-baud is for a TNC on a serial"),
        (format!("{address} --save-files"), "--save-files"),
    ] {
        kissferry(&format!("bridge --my-callsign=K1ABC {arguments}"))
            .run()
            .expect(2)
            .says(complaint);
    }
}

#[test]
fn a_station_digipeats_under_its_callsign_and_its_aliases() {
    let site = Site::default();
    let arguments = format!(
        "station --my-callsign=K1ABC --port={} --state-directory=state --save-directory=inbox \
         --no-passthrough --id-period=0 --digipeat --digipeat-alias=HILL --digipeat-alias=RELAY,WIDE1-1",
        site.near.port()
    );
    let station = kissferry(&arguments).current_dir(&*site.local).start();
    station.wait_for("--via K1ABC or HILL or RELAY or WIDE1-1");
    site.near.wait_for_connections(1);
    for text in ["A>B,OTHER:0", "A>B,K1ABC:1", "A>B,K1ABC:1", "A>B,RELAY,C:2"] {
        site.hub.inject(KissFrame::data(0, text.parse::<Frame>().unwrap().to_bytes()));
    }
    site.hub.wait_for_frames(2);
    assert_eq!(texts(&site.hub), ["A>B,K1ABC*:1", "A>B,RELAY*,C:2"]);
}

//! The parsers of text, typed or received.

use super::{assert_printable, callsign, input::Input};
use crate::{
    actors::services::aprs_is::{
        Server,
        connection::{Line, read_line},
    },
    cli,
    codec::{
        aprs::{MAX_LINE, describe::describe, packet::Packet, report::Report, weather::Weather},
        ax25::{Frame, Via, callsign::Callsign, pattern::CallsignSet},
        files::{
            command::Command,
            file_id::FileId,
            keys::{PublicKey, SecretKey, TrustedKeys},
            listing,
        },
    },
    store::path::RemotePath,
};
use futures::executor::block_on;
use std::{
    fmt::{Debug, Display},
    path::{Component, Path},
    str::FromStr,
    time::UNIX_EPOCH,
};

const APRS: &[&str] = &[
    "N0CALL>APRS,WIDE1-1*:!4903.50N/07201.75W-Test",
    "N0CALL>APRS,TCPIP*,qAC,T2:@092345z4903.50N/07201.75W_220/004g005t-07r000p000P000h50b09900L100",
    "N0CALL>APRS:=/5L!!<*e7>7P[",
    "N0CALL>APRS:/234517h/5L!!<*e7_7P[g005t077",
    "N0CALL>S32U6T:`d#fn\"Oj/text",
    "N0CALL>APRS::W1AW     :hello{12",
    "N0CALL>APRS:>092345zstatus",
    "N0CALL>APRS:;NET      *092345z4903.50N/07201.75W>088/036/A=001234!W12!|!!!!|",
    "N0CALL>APRS:)AID!4903.50N/07201.75WAPHG5132",
    "N0CALL>APRS:T#005,199,000,255,073,123,01101001",
    "N0CALL>APRS:$GPRMC,063909,A,3349.4302,N,11700.3721,W,43.022,89.3",
    "N0CALL>APRS:$GPGGA,063909,3349.4302,N,11700.3721,W,1,8,1,5.5,M",
    "N0CALL>APRS:$ULTW00A10040FFEA0000271000000000000101F400010001000C0050",
    "N0CALL>APRS:}W1AW>APRS,TCPIP:>FN31pr/- hi",
    "N0CALL>APRS:_10090556c220s004g005t077",
];

const CONFIGS: &[&str] = &[
    "my-callsign = 'N0CALL'\n[send]\ntimeout-seconds = 10\nvia = ['A', 'B']\n",
    "[serve]\nget-callsigns = ['W1*', \"N0CALL-1\"]\nquota = '10M'\ndebug = true\n",
    "[aprs.weather]\nlatitude = 49.05\n[sim]\nloss = 0.1\n",
];

const KEYS: &[&str] = &[
    "ed25519:11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=",
    "# Us\r\nN0CALL-*, W1AW ed25519:11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=\n",
    "kissferry-secret-key-1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=\n",
];

const TERMINAL: &[&str] = &["U CQ VIA A,B", "beacon every 6", "STREAMSW $7C", "MON ON", "TXD 30"];

/// Addresses, TNC2 text, commands, paths, listings, APRS, keys and the files that people type.
pub fn text(bytes: &[u8]) {
    let mut input = Input(bytes);
    let lossy = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
    match input.byte() % 14 {
        0 => addresses(&lossy(input.variant(&["n0call-15", "A*,B-1", "W?A*-*, N0CALL", "Ab"]))),
        1 => round_trip::<Frame>(&lossy(input.variant(&["N0CALL>APRS,A,B*:hi<0x0d>"]))),
        2 => command(&lossy(input.variant(&["LIST", "get a/b.txt", "REN a|b"]))),
        3 => path(&lossy(input.variant(&["a/b.txt", "../a", "CON.txt"]))),
        4 => list(&input.variant(&["Name,Modified Date,Size\n\"a\"\"b\",\"2024\",\"1\"\n"])),
        5 => weather(&mut input),
        6 => aprs_is(&input.variant(&["# logresp N0CALL verified\r\nN0CALL>APRS:>hi\r\n"])),
        7 => {
            round_trip::<Server>(&lossy(input.variant(&["tcp://a.example:14580", "http://[::1]/"])))
        }
        8 => cli::fuzz::config(input.byte().into(), &input.variant(CONFIGS)),
        9 => keys(&lossy(input.variant(KEYS))),
        10 => cli::fuzz::terminal_command(input.byte().into(), &lossy(input.variant(TERMINAL))),
        _ => aprs(&input.variant(APRS)),
    }
}

/// What we print of a value reads back as that value.
fn round_trip<T: FromStr<Err: Debug> + Display + Debug + PartialEq>(text: &str) {
    let Ok(value) = text.parse::<T>() else { return };
    assert_printable(&value);
    assert_eq!(value.to_string().parse::<T>().expect("our own text"), value);
}

fn addresses(text: &str) {
    round_trip::<Callsign>(text);
    round_trip::<Via>(text);
    round_trip::<FileId>(text);
    let Ok(set) = text.parse::<CallsignSet>() else { return };
    assert_printable(&set);
    let stranger = callsign("N0CALL-15");
    match text.parse::<Callsign>() {
        Ok(only) => assert!(set.contains(only) && set.contains(stranger) == (only == stranger)),
        Err(_) if set.contains(stranger) => assert!(text.contains(['*', '?', 'N', 'n'])),
        Err(_) => {}
    }
}

fn keys(text: &str) {
    round_trip::<PublicKey>(text);
    if let Ok(key) = text.parse::<SecretKey>() {
        assert_eq!(
            key.reveal().parse::<SecretKey>().map(|key| key.public_key()),
            Ok(key.public_key())
        );
    }
    // A line that was passed over would leave its callsigns unprotected.
    if let Ok(trusted) = text.parse::<TrustedKeys>() {
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let entries = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
        assert_eq!(trusted.callsigns().count(), entries.count());
    }
}

fn command(line: &str) {
    if let Ok(command) = Command::parse(line) {
        assert_eq!(Command::parse(&command.to_string()), Ok(command));
    }
}

/// No name leaves its directory or is hidden, as our private files are.
fn path(text: &str) {
    let (parsed, name) = (RemotePath::parse(text), RemotePath::file_name(text));
    assert_eq!(name.parent(), None);
    for path in parsed.into_iter().chain([name]) {
        for path in [path.portable(), path.numbered(1), path] {
            assert_printable(&path);
            assert!(Path::new(path.as_str()).components().all(|part| {
                matches!(part, Component::Normal(name) if !name.as_encoded_bytes().starts_with(b"."))
            }));
            assert_eq!(RemotePath::parse(path.as_str()).as_ref(), Ok(&path));
        }
    }
}

fn list(bytes: &[u8]) {
    if let Some(listing::Listing { entries, .. }) = listing::parse(bytes) {
        assert_eq!(
            listing::parse(listing::emit(&entries).as_bytes()),
            Some(listing::Listing { entries, bad_rows: 0 })
        );
    }
}

fn aprs(line: &[u8]) {
    let Ok(packet) = Packet::from_line(line) else { return };
    assert_printable(&packet);
    if let Some(report) = Report::decode(packet.destination().base(), packet.info()) {
        assert_printable(&report);
        let is_within = |value: Option<f64>, limit| value.is_none_or(|value| value.abs() <= limit);
        assert!(
            is_within(report.latitude, 90.0)
                && is_within(report.longitude, 180.0)
                && is_within(report.course, 360.0)
        );
        assert!(report.to_json().is_object());
    }
    assert_eq!(Packet::from_line(&packet.to_line()).as_ref(), Ok(&packet));
    if let Ok(frame) = packet.to_frame() {
        assert_eq!(Packet::from_frame(&frame).expect("our own frame").info(), packet.info());
    }
}

/// Any readings are refused, or make a report of the fixed length that our decoder understands.
fn weather(input: &mut Input) {
    let mut reading = || match input.byte() {
        0 => None,
        1 => Some(f64::from_be_bytes(std::array::from_fn(|_| input.byte()))),
        2 => Some(-f64::from(input.number()) / 100.0),
        _ => Some(f64::from(input.number()) / 10.0),
    };
    let weather = Weather {
        wind_direction: reading(),
        wind_speed: reading(),
        wind_gust: reading(),
        temperature: reading(),
        rain_last_hour: reading(),
        rain_last_24_hours: reading(),
        rain_today: reading(),
        humidity: reading(),
        pressure: reading(),
        luminosity: reading(),
        ..Weather::new(reading().unwrap_or(0.0), reading().unwrap_or(0.0), UNIX_EPOCH)
    };
    let Ok(report) = weather.report() else { return };
    let fields = report.strip_suffix(&weather.software).expect("the tag comes last");
    assert_eq!(fields.len(), if weather.luminosity.is_some() { 67 } else { 63 }, "{report}");
    let words = describe("APRS", report.as_bytes()).expect("our own report");
    assert!(words.ends_with(&format!(": {}", weather.software)), "{report} reads as {words}");
}

/// Lines are bounded, and a long one costs only itself.
fn aprs_is(whole: &[u8]) {
    let (mut stream, mut lines) = (whole, 0);
    while let Ok(line) = block_on(read_line(&mut stream)) {
        lines += 1;
        match line {
            Line::Comment(comment) => assert_printable(comment),
            Line::Data(data) => assert!(data.len() <= MAX_LINE && !data.contains(&b'\n')),
            Line::TooLong => assert!(whole.len() > MAX_LINE),
        }
    }
    assert_eq!(lines, memchr::memchr_iter(b'\n', whole).count());
}

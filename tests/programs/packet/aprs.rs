//! `kissferry aprs` without APRS-IS, and Direwolf's reading of our weather reports.

use crate::support::*;
use kissferry::aprs::{Weather, WindUnit};
use std::time::UNIX_EPOCH;

const WEATHER: &str = "aprs weather --my-callsign n0call-13 --lat 35.99999 --lon -78.7 \
                       --time 2025-06-09T16:05+02:00";
const REPORT: &str = "@091405z3600.00N/07842.00W_";
const TAG: &str = concat!("kissferry", env!("CARGO_PKG_VERSION"));

fn output(arguments: &str) -> String {
    String::from_utf8(kissferry(arguments).run().expect(0).stdout.clone()).unwrap()
}

#[test]
fn it_prints_a_passcode() {
    assert_eq!(output("aprs passcode vk2tds-9"), "21422\n");
}

#[test]
fn weather_is_the_same_in_either_system_of_units() {
    for readings in [
        "--temp -4 --wind-speed 10 --wind-gust 23 --rain-hour .01 --rain-24h 1 --pressure 29.87",
        "--temp -20°C --wind-speed 16km/h --wind-gust 20kn --rain-hour 0.25mm --rain-24h 2.54cm \
         --pressure 1011.5hPa",
    ] {
        let rest =
            "--wind-dir 180 --rain-today 0 --humidity 100% --luminosity 1000 --station-type X";
        assert_eq!(
            output(&format!("{WEATHER} {readings} {rest}")),
            format!(
                "N0CALL-13>APZKFY,TCPIP*:{REPORT}180/010g023t-04r001p100P000h00b10115l000{TAG}-X\n"
            )
        );
    }
    let knots =
        output(&format!("{WEATHER} --wind-speed 10m/s --wind-gust 10m/s --send-wind-in knots"));
    assert!(knots.contains("_.../019g022t"), "{knots}");
}

#[test]
fn weather_refuses_by_name() {
    for (flag, log) in [
        ("--humidity=0", "the humidity is 0 %"),
        ("--rain-24h=10", "the rain in the last 24 hours is 10 in"),
        ("--temp=20K", "one of: F, C"),
        ("--station-type=a\nb", "station type"),
    ] {
        assert!(kissferry(WEATHER).arg(flag).run().expect(2).says(log).stdout.is_empty());
    }
}

#[test]
fn a_typed_flag_that_would_not_act_is_refused() {
    let tnc = Hub::default().tnc();
    let server = format!("--to tcp://127.0.0.1:{}", tnc.port());
    let radio = format!("--to tnc --port {}", tnc.port());
    for (to, flag) in [
        ("", "--port=9001"),
        ("", "--tx-delay=300"),
        ("", "--metrics-listen=0"),
        ("", "--passcode=13023"),
        ("", "--server-timeout=60"),
        (&server, "--full-duplex"),
        (&radio, "--server-timeout=5"),
        (&radio, "--passcode=13023"),
    ] {
        let log = format!("{} acts only with", flag.split('=').next().unwrap());
        kissferry(&format!("{WEATHER} {to} {flag}")).run().expect(2).says(&log);
    }
    kissferry(&format!("aprs send {server} -baud 9600 A>B:>Hi"))
        .run()
        .expect(2)
        .says("--baud acts");
    kissferry(&format!("aprs send {radio} --my-callsign C A>B:>Hi"))
        .run()
        .expect(2)
        .says("leave out --my-callsign");
}

#[test]
fn variables_and_files_may_hold_what_does_not_apply() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "port = 8001\npasscode = 13023\nlon = 1").unwrap();
    let mut weather = kissferry("aprs weather --my-callsign N0CALL --lat 1 --config");
    weather.arg(file.path()).env("KISSFERRY_TX_DELAY", "300");
    assert!(weather.run().expect(0).stdout.starts_with(b"N0CALL>APZKFY"));
    weather.arg("--port=8001").run().expect(2).says("--port acts only with --to=tnc");
}

#[test]
fn packets_go_to_the_tnc() {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let to = format!("--to tnc --port {}", tnc.port());
    kissferry(&format!("aprs send {to} W1AW-B>APRS:>Hi")).run().expect(2).says("on the air");
    output(&format!("{WEATHER} {to} --via wide2-1"));
    hub.wait_for_frames(1);
    output(&format!("aprs send {to} W1AW>APZ001:>Hi"));
    hub.wait_for_frames(2);
    assert_eq!(
        hub.frames().iter().map(ToString::to_string).collect::<Vec<_>>(),
        [
            &format!("N0CALL-13>APZKFY,WIDE2-1:{REPORT}.../...g...t...r...p...P...h..b.....{TAG}"),
            "W1AW>APZ001:>Hi"
        ]
    );
}

/// Each boundary in turn, then anything in range, and now and then nothing.
fn observation(index: usize, random: &mut fastrand::Rng) -> Weather {
    let mut pick = |edges: &[f64]| match edges.get(index) {
        Some(&edge) => Some(edge),
        None => {
            Some(edges[0] + random.f64() * (edges[1] - edges[0])).filter(|_| random.u8(..8) > 0)
        }
    };
    let latitude = pick(&[-90.0, 90.0, 35.99999, -35.99999, 0.0]).unwrap_or_default();
    let longitude = pick(&[-180.0, 180.0, 179.99999, -78.99999, 0.0]).unwrap_or_default();
    let mut weather = Weather::new(latitude, longitude, UNIX_EPOCH);
    // Direwolf takes the wind only as a pair.
    let wind = pick(&[0.0, 360.0, 1.0]).zip(pick(&[0.0, 999.0, 1.0]));
    (weather.wind_direction, weather.wind_speed) = wind.unzip();
    weather.wind_unit = if index.is_multiple_of(2) { WindUnit::Knots } else { WindUnit::Mph };
    weather.wind_gust = pick(&[0.0, 999.0]);
    weather.temperature = pick(&[-99.0, 999.0, -1.0, -0.4, 0.0, -10.0, 100.0]);
    weather.rain_last_hour = pick(&[0.0, 9.99, 0.01, 0.29]);
    weather.rain_last_24_hours = pick(&[0.0, 9.99, 0.10]);
    weather.rain_today = pick(&[0.0, 9.99, 9.994]);
    weather.humidity = pick(&[1.0, 100.0, 99.0, 99.6]);
    weather.pressure = pick(&[25.0, 33.0, 29.87, 29.70, 29.52, 29.53]);
    weather.luminosity = pick(&[0.0, 1999.0, 999.0, 1000.0, 999.6]);
    weather
}

/// The numbers in the comma-separated part of `text` that holds `label`.
fn numbers(text: &str, label: &str) -> Vec<f64> {
    let part = text.split([',', '\n']).find(|part| part.contains(label)).unwrap_or_default();
    part.split(' ').filter_map(|word| word.parse().ok()).collect()
}

#[test]
#[ignore = "needs Direwolf's decode_aprs"]
fn direwolf_reads_our_weather_back() {
    let mut random = fastrand::Rng::with_seed(1);
    let observations: Vec<_> = (0..500).map(|index| observation(index, &mut random)).collect();
    let lines = observations.iter().map(|w| format!("N0CALL>APZKFY:{}\n", w.report().unwrap()));
    let exit = command("decode_aprs", "").input(lines.collect::<String>()).run();
    let decoded = String::from_utf8_lossy(&exit.expect(0).stdout);
    // Takes the colours out.
    let pieces = decoded.split('\x1b').filter_map(|piece| Some(piece.split_once(['m', 'J'])?.1));
    let decoded: String = pieces.collect();
    let reports: Vec<_> = decoded.split("N0CALL>").skip(1).collect();
    assert_eq!(reports.len(), observations.len());

    for (weather, report) in observations.iter().zip(reports) {
        let (_, text) = report.split_once("Weather Report").expect(report);
        let angle =
            |positive, negative| match (&numbers(text, positive)[..], &numbers(text, negative)[..])
            {
                ([degrees, minutes], _) => Some(degrees + minutes / 60.0),
                (_, [degrees, minutes]) => Some(-degrees - minutes / 60.0),
                _ => None,
            };
        let read = |label| numbers(text, label).first().copied();
        // Direwolf takes the field for knots, and shows it in mph.
        let misread = if weather.wind_unit == WindUnit::Mph { 1.150_779 } else { 1.0 };
        // Each may be off by half a step of its field, and by the rounding of what is shown.
        for (got, put, tolerance) in [
            (angle("N ", "S "), Some(weather.latitude), 0.000_09),
            (angle("E ", "W "), Some(weather.longitude), 0.000_09),
            (read("wind "), weather.wind_speed.map(|speed| speed * misread), 0.63),
            (read("direction "), weather.wind_direction, 0.5),
            (read("gust "), weather.wind_gust, 0.5),
            (read("temperature "), weather.temperature, 0.5),
            (read("in last hour"), weather.rain_last_hour, 0.005),
            (read("in last 24 hours"), weather.rain_last_24_hours, 0.005),
            (read("since midnight"), weather.rain_today, 0.005),
            (read("humidity "), weather.humidity, 0.5),
            // Direwolf converts a little high: it shows 1053.6 hPa, or 31.113 inHg, as 31.12.
            (read("barometer "), weather.pressure, 0.011),
            (read("watts"), weather.luminosity, 0.5),
        ] {
            let close = got.zip(put).map_or(got == put, |(a, b)| (a - b).abs() <= tolerance);
            assert!(close, "put in {put:?} and got {got:?} from {report}");
        }
    }
}

//! A decoded packet in words.

use super::report::{Antenna, Kind, Report, Telemetry, readings::Readings};
use crate::codec::text::Printable;
use std::fmt;

/// What an information field says, safe to print. Mic-E keeps half of it in the `destination`.
pub(crate) fn describe(destination: &str, info: &[u8]) -> Option<String> {
    Report::decode(destination, info).map(|report| report.to_string())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::Position => "position",
            Kind::MicE => "Mic-E",
            Kind::Nmea => "NMEA",
            Kind::Weather => "weather",
            Kind::Object => "object",
            Kind::Item => "item",
            Kind::Message => "message",
            Kind::Ack => "ack",
            Kind::Reject => "reject",
            Kind::Status => "status",
            Kind::Telemetry => "telemetry",
            Kind::Query => "query",
            Kind::Capabilities => "capabilities",
            Kind::ThirdParty => "third party",
        };
        let id = self.id.as_ref().map(|id| format!(" {id}")).unwrap_or_default();
        let text = self
            .inner
            .as_ref()
            .map_or_else(|| Printable(&self.text).to_string(), ToString::to_string);
        let parts: Vec<_> =
            [facts(self).join(", "), text].into_iter().filter(|part| !part.is_empty()).collect();
        f.write_str(format!("[APRS {kind}{id}] {}", parts.join(": ")).trim_end())
    }
}

fn facts(report: &Report) -> Vec<String> {
    let before_weather = [
        report.header.clone(),
        report.name.clone(),
        (report.is_alive == Some(false)).then(|| "killed".to_owned()),
        report.addressee.as_ref().map(|addressee| format!("to {addressee}")),
        report.reply_to.as_ref().map(|id| format!("acknowledges {id}")),
        place(report),
        report.locator.clone(),
        match (&report.symbol, &report.weather) {
            (Some(symbol), None) => Some(format!("symbol {symbol}")),
            _ => None,
        },
        report.speed_knots.map(|knots| format!("{knots:.0} kn")),
        report.course.map(|degrees| format!("course {degrees:.0}°")),
        report.altitude_feet.map(|feet| format!("{feet:.0} ft")),
        report.range_miles.map(|miles| format!("range {miles:.0} mi")),
        report.antenna.map(antenna),
        report.state.map(str::to_owned),
        report.radio.map(str::to_owned),
    ];
    let telemetry = report.telemetry.as_ref().map(telemetry);
    before_weather
        .into_iter()
        .chain(report.weather.into_iter().flat_map(weather))
        .chain([telemetry])
        .flatten()
        .collect()
}

fn place(report: &Report) -> Option<String> {
    let (north, east) = report.latitude.zip(report.longitude)?;
    Some(format!(
        "{}{:.4}°{} {:.4}°{}",
        if report.ambiguity.is_some() { "near " } else { "" },
        north.abs(),
        if north < 0.0 { 'S' } else { 'N' },
        east.abs(),
        if east < 0.0 { 'W' } else { 'E' },
    ))
}

fn antenna(Antenna { watts, height_feet, gain_db, direction }: Antenna) -> String {
    let direction = direction.map(|degrees| format!(" towards {degrees}°")).unwrap_or_default();
    format!("{watts} W into {gain_db} dB at {height_feet} ft{direction}")
}

fn telemetry(Telemetry { sequence, values, bits }: &Telemetry) -> String {
    let values: Vec<_> = values
        .iter()
        .map(|value| value.map_or("-".to_owned(), |value| value.to_string()))
        .collect();
    let parts = [
        sequence.map(|sequence| format!("sequence {sequence}")),
        Some(format!("values {}", values.join(" "))),
        bits.as_ref().map(|bits| format!("bits {bits}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn weather(readings: Readings) -> [Option<String>; 12] {
    let speed = readings.wind_mph.map(|mph| format!(" {mph:.0} mph"));
    let wind: String = speed
        .into_iter()
        .chain(readings.wind_direction.map(|degrees| format!(" from {degrees}°")))
        .collect();
    [
        (!wind.is_empty()).then(|| format!("wind{wind}")),
        readings.gust_mph.map(|mph| format!("gust {mph:.0} mph")),
        readings.temperature_fahrenheit.map(|degrees| format!("{degrees} °F")),
        readings.rain_hour_inches.map(|inches| format!("rain {inches:.2} in last hour")),
        readings.rain_24h_inches.map(|inches| format!("rain {inches:.2} in last 24 h")),
        readings.rain_today_inches.map(|inches| format!("rain {inches:.2} in today")),
        readings.humidity_percent.map(|percent| format!("humidity {percent}%")),
        readings.pressure_hpa.map(|hpa| format!("{hpa:.1} hPa")),
        readings.luminosity_w_m2.map(|watts| format!("{watts} W/m²")),
        readings.snow_24h_inches.map(|inches| format!("snow {inches} in last 24 h")),
        readings.rain_counter.map(|count| format!("rain counter {count}")),
        readings.radiation_nsv_h.map(|dose| format!("radiation {dose} nSv/h")),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*, sample};

    const SAMPLES: &[(&str, &str)] = &[
        ("!4903.50N/07201.75W-Test", "[APRS position] 49.0583°N 72.0292°W, symbol /-: Test"),
        ("!4903.  N/07201.  W-", "[APRS position] near 49.0500°N 72.0167°W, symbol /-"),
        ("=/5L!!<*e7>7P[", "[APRS position] 49.5000°N 72.7500°W, symbol />, 36 kn, course 88°"),
        (
            "`(_fn\"Oj/",
            "[APRS Mic-E] 33.4273°N 112.1290°W, symbol /j, 20 kn, course 251°, returning",
        ),
        (
            "@091405z3542.00S/07842.00E_180/005g...t-05r001h00b10058L864tag\r",
            "[APRS weather] 35.7000°S 78.7000°E, wind 5 mph from 180°, -5 °F, \
             rain 0.01 in last hour, humidity 100%, 1005.8 hPa, 864 W/m²: tag",
        ),
        (
            "@092345z/5L!!<*e7_7P[g005l010",
            "[APRS weather] 49.5000°N 72.7500°W, wind 42 mph from 88°, gust 5 mph, 1010 W/m²",
        ),
        ("_10090556c220s004t077", "[APRS weather] wind 4 mph from 220°, 77 °F"),
        (":W1AW     :Hi{1", "[APRS message 1] to W1AW: Hi"),
        (">092345zQRV\x1b[2J", "[APRS status] QRV<0x1b>[2J"),
        (">https://example.org/", "[APRS status] https://example.org/"),
        (
            "@992345z4903.50N/07201.75W-x",
            "[APRS position] 49.0583°N 72.0292°W, symbol /-: 992345z x",
        ),
        (">12.6V / 0.2A", "[APRS status] 12.6V / 0.2A"),
        (">FN31pr/- home", "[APRS status] FN31PR, symbol /-: home"),
        ("_10090556c220s004t077h070", "[APRS weather] wind 4 mph from 220°, 77 °F, humidity 70%"),
        (
            "_10090556c400s004t1077b101255s1.5#012",
            "[APRS weather] wind 4 mph, snow 1.5 in last 24 h, rain counter 12: c400t1077b101255",
        ),
        (
            "!/5L!!<*e7_!!G220/004g005",
            "[APRS weather] 49.5000°N 72.7500°W, wind 4 mph from 220°, gust 5 mph",
        ),
        ("!4903.50N/07201.75W_Home", "[APRS position] 49.0583°N 72.0292°W, symbol /_: Home"),
        (
            "$ULTW00A10040FFEA0000271000000000000101F400010001000C0050",
            "[APRS weather] wind 5 mph from 90°, gust 10 mph, -2.2 °F, rain 0.12 in today, humidity 50%, 1000.0 hPa",
        ),
        (":W1AW     :use {x} here{12", "[APRS message 12] to W1AW: use {x} here"),
        (":W1AW     :Hi{AB}CD", "[APRS message AB] to W1AW, acknowledges CD: Hi"),
        (":W1AW     :acknowledged", "[APRS message] to W1AW: acknowledged"),
        (":W1AW     :ack12", "[APRS ack 12] to W1AW"),
        (
            "`(_fn \x1cj/]\"4T}Hi=",
            "[APRS Mic-E] 33.4273°N 112.1290°W, symbol /j, 20 kn, 200 ft, returning, Kenwood TM-D710: Hi",
        ),
        (
            "!4903.50N/07201.75W>088/036/A=001234",
            "[APRS position] 49.0583°N 72.0292°W, symbol />, 36 kn, course 88°, 1234 ft",
        ),
        (
            "!4903.50N/07201.75W>400/036/A=0012345",
            "[APRS position] 49.0583°N 72.0292°W, symbol />: 400/036/A=0012345",
        ),
        (
            "!4903.50N/07201.75W#PHG5132!W99!|!\"!#|",
            "[APRS position] 49.0585°N 72.0293°W, symbol /#, 25 W into 3 dB at 20 ft towards 90°, \
             sequence 1, values 2",
        ),
        (
            ";NET      *092345z4903.50N/07201.75W-",
            "[APRS object] NET, 49.0583°N 72.0292°W, symbol /-",
        ),
        (")AID 2_4903.50N/07201.75WA", "[APRS item] AID 2, killed, 49.0583°N 72.0292°W, symbol /A"),
        (
            "T#005,199,000,,0.5,-3,01101001",
            "[APRS telemetry] sequence 5, values 199 0 - 0.5 -3, bits 01101001",
        ),
        (
            "$GPRMC,063909,A,3349.4302,N,11700.3721,W,43.022,89.3,291099,13.6,E*52",
            "[APRS NMEA] 33.8238°N 117.0062°W, 43 kn, course 89°",
        ),
        (
            "}W1AW>APRS,TCPIP,K1ABC*:>Hi",
            "[APRS third party] W1AW>APRS,TCPIP,K1ABC*: [APRS status] Hi",
        ),
    ];

    #[test]
    fn each_kind_is_put_into_words() {
        for &(info, words) in SAMPLES {
            assert_eq!(describe("S32UVT", info.as_bytes()).as_deref(), Some(words));
        }
        for info in [
            "",
            "hello",
            "!not a position at all",
            "!9903.50N/07201.75W-",
            ":short:x",
            "_x",
            "!4975.00N/07299.00W-",
            "!9000.01N/07201.75W-",
            "!/{{{{<*e7>7P[",
            "T#1,1,x",
            "$GPGLL,4916.45,N,12311.12,W*00",
            "$GPRMC,063909,V,3349.4302,N,11700.3721,W,,",
            "<html>",
            "@4903.50N/07201.75W-Test",
            "/home/user/documents/file.txt",
            "!Attention-all-stations",
            "!",
        ] {
            assert_eq!(describe("APRS", info.as_bytes()), None, "{info}");
        }
    }

    #[test]
    fn json_has_the_values_that_are_known() {
        let report = Report::decode("APRS", b"@092345z4930.00N/07245.00W_220/...t-07 hi").unwrap();
        assert_eq!(
            report.to_json(),
            serde_json::json!({
                "type": "weather", "latitude": 49.5, "longitude": -72.75, "symbol": "/_", "text": "hi",
                "time": {"day": 9, "hour": 23, "minute": 45, "is_local": false},
                "weather": {"wind_direction": 220.0, "temperature_fahrenheit": -7.0},
            })
        );
    }

    #[test]
    fn no_one_wrong_byte_or_early_end_panics() {
        for &(info, _) in SAMPLES {
            for (index, byte) in (0..info.len()).flat_map(|i| (0..=255).map(move |b| (i, b))) {
                let mut info = info.as_bytes().to_vec();
                info[index] = byte;
                for info in [&info, &info[..=index]] {
                    assert!(
                        !describe("S32UVT", info).unwrap_or_default().contains(char::is_control)
                    );
                }
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn damaged_packets_never_panic_or_steer_a_terminal(
            (info, _) in sample::select(SAMPLES),
            destination in vec(sample::select(&b"0123456789ABCDEFGHIJKLMPQRSTUVWXYZa"[..]), 5..8),
            damage in vec((any::<sample::Index>(), prop_oneof![any::<u8>(), 28..128u8]), 0..10),
        ) {
            let mut info = info.as_bytes().to_vec();
            for (index, byte) in damage {
                *index.get_mut(&mut info) = byte;
            }
            let words = describe(str::from_utf8(&destination).unwrap(), &info);
            prop_assert!(!words.unwrap_or_default().contains(char::is_control));
        }
    }
}

//! Goodput against loss, as SVG.

pub struct Point {
    pub bitrate: u32,
    pub loss: f64,
    /// Classic, then fast.
    pub shares: [f64; 2],
}

const SERIES: [(&str, &str); 2] = [("classic", "#b35806"), ("fast", "#2166ac")];

fn x(loss: f64) -> f64 {
    60.0 + loss * 900.0
}

fn y(share: f64) -> f64 {
    300.0 - share * 260.0
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, words: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#)
}

pub fn draw(points: &[Point]) -> String {
    let mut parts = vec![
        concat!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 660 350" "#,
            r#"font-family="sans-serif" font-size="13">"#
        )
        .to_owned(),
        r#"<rect width="660" height="350" fill="white"/>"#.to_owned(),
        text(x(0.0), 22.0, "start", "black", "Goodput, as a share of the channel's capacity"),
        text(x(0.25), 340.0, "middle", "black", "Full frames lost"),
    ];
    for step in 0..=5 {
        let (share, loss) = (f64::from(step) / 5.0, f64::from(step) / 10.0);
        parts.push(format!(
            r##"<path d="M{} {:.0}H{}" stroke="#ddd"/>"##,
            x(0.0),
            y(share),
            x(0.5)
        ));
        parts.push(text(x(0.0) - 8.0, y(share) + 4.0, "end", "black", &format!("{share:.1}")));
        parts.push(text(x(loss), y(0.0) + 18.0, "middle", "black", &format!("{}%", step * 10)));
    }
    for (line, (dashes, nudge)) in
        points.chunk_by(|a, b| a.bitrate == b.bitrate).zip([("none", 0.0), ("6 4", 10.0)])
    {
        for (series, (name, colour)) in SERIES.into_iter().enumerate() {
            let at = |point: &Point| format!("{:.0},{:.1}", x(point.loss), y(point.shares[series]));
            let corners = line.iter().map(at).collect::<Vec<_>>().join(" ");
            let stroke =
                format!(r#"stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}""#);
            parts.push(format!(r#"<polyline points="{corners}" fill="none" {stroke}/>"#));
            let last = &line[line.len() - 1];
            let label = format!("{name}, {} bit/s", last.bitrate);
            parts.push(text(
                x(last.loss) + 8.0,
                y(last.shares[series]) + nudge,
                "start",
                colour,
                &label,
            ));
        }
    }
    parts.join("\n") + "\n</svg>\n"
}

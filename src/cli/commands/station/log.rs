//! `kissferry log`: all the traffic that a station has sent and received.

use crate::{
    Priority,
    actors::daemon::history::{
        Outcome, Way,
        log::{self, Filter, Row},
    },
    cli::{
        args::{contacts::ContactsFlag, state::StateFlag, values::TypedCallsign},
        shell::exit::refuse_if,
    },
    codec::{
        files::note,
        text::{Printable, size},
    },
};
use anyhow::{Context, ensure};
use clap::Args;
use jiff::{
    Span, Timestamp, ZonedDateTime,
    civil::{Date, DateTime, Time},
    tz::TimeZone,
};
use std::io::{self, BufWriter, ErrorKind, Write};
use tracing::{info, warn};

const EXAMPLES: &str = "\
Examples:
  kissferry log --my-callsign W1AW
  kissferry log --since 08:00 --until 12:00
  kissferry log --since 2027-03-06 --until 2027-03-07 --csv > exercise.csv";

const COLUMNS: [&str; 15] = [
    "number",
    "time",
    "direction",
    "from",
    "from_name",
    "to",
    "to_name",
    "priority",
    "name",
    "note",
    "size",
    "is_repeat",
    "outcome",
    "error",
    "through",
];

/// Print the log of all that `kissferry station` has sent and received
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// The callsign of your station
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<TypedCallsign>,
    #[command(flatten)]
    state: StateFlag,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Start at this local time, such as 08:00, 2027-03-06 or "2027-03-06 08:00", or so long ago, such as 2h
    #[arg(long, value_name = "TIME", value_parser = |text: &str| moment(text, &ZonedDateTime::now(), Edge::Start))]
    since: Option<Timestamp>,
    /// End just before this time, or with the whole of this day
    #[arg(long, value_name = "TIME", value_parser = |text: &str| moment(text, &ZonedDateTime::now(), Edge::End))]
    until: Option<Timestamp>,
    /// Print CSV for a spreadsheet
    #[arg(long)]
    csv: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

/// Which end of a day is meant by its date.
#[derive(Clone, Copy)]
enum Edge {
    Start,
    End,
}

fn moment(text: &str, now: &ZonedDateTime, edge: Edge) -> Result<Timestamp, String> {
    let text = text.trim();
    let local =
        |time: DateTime| time.to_zoned_datetime(now.time_zone().clone()).map(|it| it.timestamp());
    let moment = if let Ok(date) = Date::strptime("%Y-%m-%d", text) {
        match edge {
            Edge::Start => local(date.into()),
            Edge::End => date.tomorrow().and_then(|next| local(next.into())),
        }
    } else if let Ok(time) = Time::strptime("%H:%M", text).or(Time::strptime("%H:%M:%S", text)) {
        local(now.date().to_datetime(time))
    } else if let Ok(span) = text.parse::<Span>() {
        now.checked_sub(span.abs()).map(|it| it.timestamp())
    } else {
        text.parse().or_else(|_| text.parse().and_then(local))
    };
    moment.map_err(|_| {
        "write a time such as 08:00, 2027-03-06, \"2027-03-06 08:00\", 2027-03-06T13:00Z or 2h"
            .into()
    })
}

pub(crate) fn run(flags: &Flags) -> anyhow::Result<()> {
    let Flags { since, until, csv, json, .. } = *flags;
    refuse_if(csv && json, "--csv and --json exclude each other; give one of them")?;
    refuse_if(
        since.zip(until).is_some_and(|(since, until)| since >= until),
        "--since must be before --until; a time without a date is today's",
    )?;
    let station = flags.my_callsign.as_ref().map(TypedCallsign::on_air);
    let directory = flags.state.directory(station)?;
    ensure!(
        directory.is_dir(),
        "no station has kept a log in {}; check --my-callsign or --state-directory",
        directory.display()
    );
    let roster = flags.contacts.load_for_names(&flags.state, station)?;
    let filter = Filter { since, until, ..Filter::default() };
    let zone = TimeZone::system();
    let mut out = BufWriter::new(io::stdout().lock());
    let mut printed = 0;
    if csv {
        // Without this mark Excel takes UTF-8 for the code page of Windows.
        out.write_all("\u{feff}".as_bytes())?;
        write_cells(&mut out, COLUMNS.map(String::from))?;
    }
    let unreadable = log::read(&directory, station, &roster, |row| {
        if !filter.admits(&row) {
            return Ok(());
        }
        printed += 1;
        let time = row.time.to_zoned_datetime(zone.clone());
        if csv {
            return write_cells(&mut out, cells(&row, &time));
        } else if json {
            return writeln!(out, "{}", serde_json::to_string(&row)?);
        } else if printed == 1 {
            writeln!(out, "{:>5}  {:23}  {:24}  {:24}  Message", "No.", "Time", "From", "To")?;
        }
        writeln!(out, "{}", Printable(line(&row, &time)))
    });
    match unreadable.and_then(|count| out.flush().map(|()| count)) {
        // A reader such as `head` has had enough.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
        Err(error) => {
            Err(error).context(format!("cannot print the log in {}", directory.display()))?
        }
        Ok(0) if printed == 0 => info!("no traffic has been logged in that time"),
        Ok(0) => {}
        Ok(count) => warn!("lines of the log that are damaged, or need a later kissferry: {count}"),
    }
    Ok(())
}

fn line(row: &Row, time: &ZonedDateTime) -> String {
    let station = |callsign: &str, name: &Option<String>| match name {
        Some(name) => format!("{name} ({callsign})"),
        None => callsign.to_owned(),
    };
    let (from, to) = (station(&row.from, &row.from_name), station(&row.to, &row.to_name));
    let urgency = if row.priority == Priority::Urgent { "URGENT " } else { "" };
    // The outcome comes before the words from the air, which could otherwise pass for it.
    let outcome = match row.outcome {
        Outcome::Delivered if row.is_repeat => "REPEAT ",
        Outcome::Delivered => "",
        Outcome::Sent => "BROADCAST ",
        Outcome::Left if row.direction == Way::Received => "TAKEN ON ",
        Outcome::Left => "LEFT ",
        Outcome::Failed => "FAILED ",
        Outcome::Cancelled => "CANCELLED ",
    };
    let through = match row.through.join(",") {
        relays if relays.is_empty() => relays,
        relays => format!("(through {relays}) "),
    };
    let message = match &row.note {
        Some(text) => format!("\"{}\"", note::in_one_line(text)),
        None if row.size == 0 && row.error.is_some() => row.name.clone(),
        None => format!("{}, {}", row.name, size(row.size)),
    };
    let error = row.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
    let time = time.strftime("%Y-%m-%d %H:%M:%S %Z").to_string();
    format!(
        "{:>5}  {time:23}  {from:24}  {to:24}  {outcome}{urgency}{through}{message}{error}",
        row.number
    )
}

/// In the order of [`COLUMNS`].
fn cells(row: &Row, time: &ZonedDateTime) -> [String; COLUMNS.len()] {
    let optional = |text: &Option<String>| as_text(text.as_deref().unwrap_or_default());
    [
        row.number.to_string(),
        time.strftime("%Y-%m-%d %H:%M:%S").to_string(),
        if row.direction == Way::Sent { "sent" } else { "received" }.into(),
        as_text(&row.from),
        optional(&row.from_name),
        as_text(&row.to),
        optional(&row.to_name),
        format!("{:?}", row.priority).to_lowercase(),
        as_text(&row.name),
        optional(&row.note),
        row.size.to_string(),
        row.is_repeat.to_string(),
        format!("{:?}", row.outcome).to_lowercase(),
        optional(&row.error),
        as_text(&row.through.join(" ")),
    ]
}

fn write_cells(out: impl Write, cells: [String; COLUMNS.len()]) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(cells)?;
    writer.into_inner().map(drop).map_err(|error| error.into_error())
}

/// `text` as a cell that no spreadsheet takes for a formula, a number or a date, which an apostrophe prevents.
///
/// Where the decimal mark is a comma, a spreadsheet starts a cell at each semicolon, and a row at each line break.
fn as_text(text: &str) -> String {
    let is_formula =
        |part: &str| part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let text = Printable(note::in_one_line(text)).to_string();
    let guard =
        |(place, part): (usize, &str)| match is_formula(part) || (place == 0 && is_value(&text)) {
            true => format!("'{part}"),
            false => part.to_owned(),
        };
    text.split(';').enumerate().map(guard).collect::<Vec<_>>().join(";")
}

/// Whether `text` has no words but those of numbers, times, dates and truth values, as English spreadsheets read them.
fn is_value(text: &str) -> bool {
    const WORDS: &str = "e t am pm true false jan january feb february mar march apr april may jun june jul july \
                         aug august sep sept september oct october nov november dec december";
    let mut words = text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    text.contains(char::is_alphanumeric)
        && words.all(|word| WORDS.split(' ').any(|known| known.eq_ignore_ascii_case(word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_local_unless_they_say_otherwise_and_a_date_ends_with_its_day() {
        let now: ZonedDateTime = "2027-03-06T15:00-05:00[-05:00]".parse().unwrap();
        for (text, edge, expected) in [
            ("8:30", Edge::Start, "2027-03-06T13:30:00Z"),
            ("2027-03-05", Edge::Start, "2027-03-05T05:00:00Z"),
            ("2027-03-05", Edge::End, "2027-03-06T05:00:00Z"),
            ("2027-03-05 08:00", Edge::End, "2027-03-05T13:00:00Z"),
            ("2027-03-05T08:00Z", Edge::End, "2027-03-05T08:00:00Z"),
            ("2h", Edge::Start, "2027-03-06T18:00:00Z"),
        ] {
            assert_eq!(moment(text, &now, edge).unwrap().to_string(), expected, "{text}");
        }
        assert!(
            ["03/05/2027", "25:00", "0800"].iter().all(|it| moment(it, &now, Edge::End).is_err())
        );
    }

    #[test]
    fn text_from_the_air_stays_text_in_a_spreadsheet() {
        for (text, cell) in [
            ("=1+1", "'=1+1"),
            ("\t@SUM(A1)", "'@SUM(A1)"),
            ("ok;\"-cmd\n=x", "ok;'\"-cmd =x"),
            ("0012", "'0012"),
            ("Mar 5, 5 PM", "'Mar 5, 5 PM"),
            ("12 cots; no water", "12 cots; no water"),
        ] {
            assert_eq!(as_text(text), cell);
        }
    }
}

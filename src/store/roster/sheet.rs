//! The cells of a CSV file, read as a spreadsheet shows them, and written so that it shows them again.

use super::RosterError;
use crate::codec::text::text_of;
use std::io;

const DELIMITERS: [u8; 3] = *b",;\t";
/// How the workbooks of Excel, LibreOffice and Numbers start, and those of Excel before 2007.
const WORKBOOKS: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];
/// A spreadsheet evaluates a cell that starts with one of these.
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];
/// A spreadsheet that is set up for another country starts a new cell after any of these, even in quotes.
const CELL_ENDS: [char; 4] = [',', ';', '\t', '\n'];
/// Text that was copied from a web page may hold these, which have no width.
const INVISIBLE: [char; 4] = ['\u{ad}', '\u{200b}', '\u{2060}', '\u{feff}'];

#[derive(Clone, Debug)]
pub(super) struct Sheet {
    /// Empty rows are kept, so that a row's number is its index plus one.
    pub rows: Vec<Vec<String>>,
    pub delimiter: u8,
    /// The file starts with a line such as `sep=;`, which Excel obeys and does not show as a row.
    names_delimiter: bool,
}

impl Sheet {
    /// Reads `bytes` with the delimiter that gives a row which `is_header`, and returns that row's index too.
    pub fn read(
        bytes: &[u8],
        is_header: impl Fn(&[String]) -> bool,
    ) -> Result<Option<(Self, usize)>, RosterError> {
        let no_text = |what: &str| RosterError::File(format!("it is {what}; save it as CSV"));
        if WORKBOOKS.iter().any(|start| bytes.starts_with(start)) {
            return Err(no_text("a workbook, such as an .xlsx file"));
        }
        let text = text_of(bytes, false).ok_or_else(|| no_text("not text"))?;
        // The end-of-file mark of DOS is still added by `copy`.
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
        let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n") + "\n";
        let (first, rest) = text.split_once('\n').unwrap_or_default();
        let named = match first.trim_matches('"').to_ascii_lowercase().as_bytes() {
            [b's', b'e', b'p', b'=', delimiter, ..] if delimiter.is_ascii() => Some(*delimiter),
            _ => None,
        };
        let text = if named.is_some() { rest } else { &text };
        let mut broken = None;
        for delimiter in named.into_iter().chain(DELIMITERS) {
            let mut rows = Vec::new();
            let read = read_rows(text, delimiter, &mut rows);
            if let Some(header) = rows.iter().position(|row| is_header(row)) {
                return read.map(|()| {
                    Some((Self { rows, delimiter, names_delimiter: named.is_some() }, header))
                });
            }
            broken = broken.or(read.err());
        }
        broken.map_or(Ok(None), Err)
    }

    pub fn with_header(names: &[&str]) -> Self {
        let header = names.iter().map(|&name| name.to_owned()).collect();
        Self { rows: vec![header], delimiter: b',', names_delimiter: false }
    }

    /// The delimiter stays, since it is the one that the operator's spreadsheet expects.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let mut start = "\u{feff}".to_owned();
        if self.names_delimiter {
            start += &format!("sep={}\r\n", char::from(self.delimiter));
        }
        let mut writer = csv::WriterBuilder::new()
            .delimiter(self.delimiter)
            .terminator(csv::Terminator::CRLF)
            .flexible(true)
            .from_writer(start.into_bytes());
        for row in &self.rows {
            let mut cells = Vec::from_iter(row.iter().map(|cell| inert(cell)));
            // A row of fewer cells would be written as `""`.
            cells.resize(cells.len().max(2), String::new());
            writer.write_record(cells)?;
        }
        let bytes = writer.into_inner().map_err(|error| error.into_error())?;
        // Excel splits at tabs only in UTF-16, and after `sep=` it ignores the mark of UTF-8.
        if self.delimiter == b'\t' || self.names_delimiter {
            let text = String::from_utf8_lossy(&bytes);
            return Ok(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        }
        Ok(bytes)
    }
}

/// Adds to `rows` those of `text`, up to the first that is broken.
fn read_rows(text: &str, delimiter: u8, rows: &mut Vec<Vec<String>>) -> Result<(), RosterError> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    let mut start = 0;
    while reader.read_record(&mut record).map_err(|error| RosterError::File(error.to_string()))? {
        let end = reader.position().byte() as usize;
        let written = text.get(start..end).unwrap_or_default();
        start = end;
        // The reader skips empty lines, which a spreadsheet counts as rows.
        rows.extend(written.bytes().take_while(|&byte| byte == b'\n').map(|_| Vec::new()));
        // The reader lets a stray quote swallow the rows that follow, whose stations would then be missing unnoticed.
        let is_runaway = |cell: &str| {
            cell.contains('\n') && !written.contains(&format!("\"{}\"", cell.replace('"', "\"\"")))
        };
        if record.iter().any(is_runaway) {
            let why = "a quote (\") is opened and not closed".to_owned();
            return Err(RosterError::Row { row: rows.len() + 1, why });
        }
        rows.push(record.iter().map(str::to_owned).collect());
    }
    Ok(())
}

fn is_formula(text: &str) -> bool {
    let text = text.trim().trim_end_matches(CELL_ENDS);
    text.starts_with(FORMULA_STARTS) && text.len() > 1 && text.parse::<f64>().is_err()
}

/// `cell` with an apostrophe, the mark of text, before whatever could be taken for a formula.
fn inert(cell: &str) -> String {
    let mark = |(place, part): (usize, &str)| {
        let starts_cell = place == 0 || !part.starts_with(' ');
        format!("{}{part}", if starts_cell && is_formula(part) { "'" } else { "" })
    };
    cell.split_inclusive(CELL_ENDS).enumerate().map(mark).collect()
}

/// What a cell says, without padding, invisible characters and the marks of [`inert`].
pub(super) fn value(cell: &str) -> String {
    // After a space the reader takes quotes for text.
    let quoted =
        cell.strip_prefix(' ').and_then(|it| it.trim().strip_prefix('"')?.strip_suffix('"'));
    let parts = quoted.unwrap_or(cell).split_inclusive(CELL_ENDS);
    let unmarked =
        parts.map(|part| part.strip_prefix('\'').filter(|rest| is_formula(rest)).unwrap_or(part));
    let text = String::from_iter(unmarked).replace(INVISIBLE, "");
    Vec::from_iter(text.split_whitespace()).join(" ")
}

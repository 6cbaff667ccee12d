//! A server's listing as a web page.

use crate::codec::{
    ax25::callsign::Callsign,
    files::listing::{ListEntry, Listing},
    text::{Printable, size},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const IN_A_LINK: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
const HEAD: &str = "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
    <style>:root{color-scheme:light dark;font-family:system-ui}td,th{padding:.2em 1em;text-align:left}</style>";

pub(super) fn html(server: Callsign, Listing { entries, bad_rows }: &Listing) -> String {
    let is_incomplete = *bad_rows > 0 || entries.iter().any(|entry| entry.incomplete);
    let warning = if is_incomplete { "<p>This listing is incomplete.</p>" } else { "" };
    let rows: String = entries.iter().map(row).collect();
    format!(
        "{HEAD}<title>{server}</title><h1>{server}</h1>{warning}\n\
         <table><tr><th>Name<th>Modified<th>Size\n{rows}</table>\n"
    )
}

fn row(entry: &ListEntry) -> String {
    let name = escaped(&entry.path);
    let modified = escaped(&entry.modified);
    let link = utf8_percent_encode(entry.path.trim_start_matches('/'), IN_A_LINK);
    match entry.size {
        Some(bytes) => {
            format!("<tr><td><a href=\"/{link}\">{name}</a><td>{modified}<td>{}\n", size(bytes))
        }
        None => format!("<tr><td>{name}<td>{modified}<td>\n"),
    }
}

/// For text between tags.
fn escaped(text: &str) -> String {
    Printable(text).to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

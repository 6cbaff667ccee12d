//! Keeps the page's types, in `page/src/types.d.ts`, the same as those that the API sends.

use super::{servers, views};
use crate::{
    actors::{
        daemon::{arrivals, channel_monitor, drafts, history, jobs, outbox::view},
        link::BitrateBasis,
        station::{activity::Phase, heard::HeardStation},
    },
    store::{roster::Contact, state::entry::PriorityName},
};
use std::{env, fs};
use ts_rs::{Config, TS};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/page/src/types.d.ts");
const HOW_TO_UPDATE: &str = "UPDATE_TYPES=1 cargo test --lib web::api::types";

#[test]
fn the_page_has_the_types_that_the_api_sends() {
    let declarations = [
        BitrateBasis::decl,
        Phase::decl,
        PriorityName::decl,
        views::Station::decl,
        views::Server::decl,
        servers::Listing::decl,
        servers::Row::decl,
        servers::Echo::decl,
        jobs::JobView::decl,
        view::EntryView::decl,
        view::RecipientView::decl,
        view::State::decl,
        history::Record::decl,
        history::FileRecord::decl,
        history::Outcome::decl,
        history::Way::decl,
        history::log::Row::decl,
        arrivals::InboxFile::decl,
        HeardStation::decl,
        Contact::decl,
        channel_monitor::Span::decl,
        channel_monitor::Line::decl,
        drafts::Estimate::decl,
        drafts::FileEstimate::decl,
    ];
    let config = Config::new().with_large_int("number");
    let mut expected = format!("// What the API sends. Made from the Rust by: {HOW_TO_UPDATE}\n");
    for declare in declarations {
        let declaration = declare(&config);
        let code = declaration.lines().filter(|line| !line.trim_start().starts_with(['/', '*']));
        expected += &format!("\nexport {}\n", code.map(str::trim).collect::<Vec<_>>().join(" "));
    }
    if env::var_os("UPDATE_TYPES").is_some() {
        fs::write(PATH, &expected).unwrap();
    }
    let actual = fs::read_to_string(PATH).unwrap();
    assert!(
        actual.lines().eq(expected.lines()),
        "the page's types are out of date; run {HOW_TO_UPDATE}"
    );
}

//! The station's API and the client's gateway. The page itself is tested in `page/tests`.

mod contacts;
mod gateway;
mod notes;
mod relays;
mod station;

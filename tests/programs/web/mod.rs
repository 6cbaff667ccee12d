//! The station's API and the client's gateway. The page itself is tested in `page/tests`.

mod gateway;
mod station;

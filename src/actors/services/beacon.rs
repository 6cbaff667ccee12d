//! Station identification.

use crate::{
    actors::link::Link,
    codec::ax25::{Envelope, Frame, callsign::Callsign},
    telemetry,
};
use std::time::Duration;

/// From now on, `link` sends the `licensed` callsign from `address` whenever its transmissions call for that.
pub(crate) fn identify(link: &Link, address: Callsign, licensed: &str) {
    let frame = Frame::new(Envelope::new(address, Callsign::ID), format!("DE {licensed}"));
    link.port().identify_with(frame.to_bytes());
}

/// Sends `frame` as soon as the TNC is up, and then every `period`, until the link closes.
pub(crate) fn start(link: &Link, frame: Frame, period: Duration) {
    let sending = link.clone();
    link.spawn_until_closed(async move {
        while sending.up().await.is_ok() && sending.send(&frame).await.is_ok() {
            if !sending.tnc().is_stopped() {
                telemetry::beacon();
            }
            tokio::time::sleep(period).await;
        }
    });
}

//! Station identification.

use crate::{actors::link::Link, codec::ax25::Frame, telemetry};
use std::time::Duration;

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

//! One parameter of a TNC, and the KISS command that carries it.

use super::device::Speed;
use super::{KissFrame, SET_HARDWARE, TICK, TX_DELAY, TX_TAIL, device::Device};
use std::time::Duration;

/// A parameter of a TNC, with its value. Times are multiples of 10 ms, up to 2550 ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setting {
    /// From keying up to the first frame. Up to 1200 ms on a TH-D74 or TH-D75.
    TxDelay(Duration),
    /// The chance of transmitting in a clear slot is this plus one, in 256.
    Persistence(u8),
    /// The wait between those chances. Up to 2500 ms on a TH-D74 or TH-D75.
    SlotTime(Duration),
    /// How long the transmitter stays keyed after the last frame.
    TxTail(Duration),
    /// Whether to transmit without waiting for a clear channel.
    FullDuplex(bool),
    /// The bit rate of a Kenwood. The same command means something else to other TNCs, and can
    /// write their flash, so it is refused for them.
    Speed(Speed),
}

/// The TNC does not take a setting. Nothing was sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingError {
    /// A time is too long, or falls between two steps.
    #[error("the {name} cannot be {value:?}: this TNC takes 0 to {} ms, in steps of 10", max.as_millis())]
    #[non_exhaustive]
    Range {
        /// Which setting.
        name: &'static str,
        /// What was asked for.
        value: Duration,
        /// The most that the device takes.
        max: Duration,
    },
    /// The device has no such setting.
    #[error("the {name} can be set only on a TH-D75, a TH-D74, or a TM-D710 as it enters KISS")]
    #[non_exhaustive]
    Unsupported {
        /// Which setting.
        name: &'static str,
    },
}

impl Setting {
    /// Checks the value against the range of `device`, or without one that of KISS.
    pub(crate) fn encode(self, device: Option<Device>) -> Result<Command, SettingError> {
        let handheld = device.is_some_and(Device::is_handheld);
        let most = |on_handheld| if handheld { on_handheld } else { u8::MAX };
        let (code, value) = match self {
            Self::TxDelay(time) => (TX_DELAY, ticks("TX delay", time, most(120))?),
            Self::Persistence(value) => (2, value),
            Self::SlotTime(time) => (3, ticks("slot time", time, most(250))?),
            Self::TxTail(time) => (TX_TAIL, ticks("TX tail", time, u8::MAX)?),
            Self::FullDuplex(full) => (5, full.into()),
            Self::Speed(_) if !handheld => return Err(SettingError::Unsupported { name: "speed" }),
            Self::Speed(Speed::Bps1200) => (SET_HARDWARE, 0),
            Self::Speed(Speed::Bps9600) => (SET_HARDWARE, 5),
        };
        Ok(Command { code, value })
    }
}

/// A setting that has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Command {
    pub(crate) code: u8,
    value: u8,
}

impl Command {
    pub fn frame(self, port: u8) -> KissFrame {
        KissFrame::new(port, self.code, vec![self.value])
    }
}

fn ticks(name: &'static str, value: Duration, most: u8) -> Result<u8, SettingError> {
    let ticks = u8::try_from(value.as_nanos() / TICK.as_nanos()).ok();
    (ticks.filter(|&ticks| ticks <= most && TICK * ticks.into() == value))
        .ok_or(SettingError::Range { name, value, max: TICK * most.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_time_ends_exactly_at_its_devices_limit() {
        let handheld = Some(Device::ThD75);
        for (setting, device, max) in [
            (Setting::TxDelay as fn(Duration) -> Setting, handheld, 1200),
            (Setting::SlotTime, handheld, 2500),
            (Setting::TxTail, handheld, 2550),
            (Setting::TxDelay, None, 2550),
            (Setting::SlotTime, Some(Device::Tnc2), 2550),
        ] {
            let sent = |ms| setting(Duration::from_millis(ms)).encode(device).ok();
            let values = [0, max, max + 10, 15, u64::MAX].map(|ms| Some(sent(ms)?.value.into()));
            assert_eq!(values, [Some(0), Some(max / 10), None, None, None]);
        }
    }
}

//! Everything that a TNC is told when it is connected, and when it is left.

use super::{
    KissFrame,
    device::{Band, Device, SETTLE, Speed, Step},
    setting::{Command, Setting, SettingError},
};
use bytes::Bytes;
use std::time::Duration;

/// A kind of TNC and settings that it takes. The default sends nothing.
///
/// ```
/// use kissferry::tnc::{Band, Device, Setting, Setup};
/// use std::time::Duration;
///
/// let slow = Setting::TxDelay(Duration::from_millis(1500));
/// assert!(Setup::default().with(slow).is_ok());
///
/// let refusal = Setup::new(Device::ThD75).band(Band::B)?.with(slow).unwrap_err();
/// assert!(refusal.to_string().contains("0 to 1200 ms"));
/// # Ok::<(), kissferry::tnc::SettingError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    device: Option<Device>,
    band: Band,
    /// A TM-D710 takes its speed at its prompt, not by a KISS command.
    entry_speed: Option<Speed>,
    commands: Vec<Command>,
    entry_lines: Vec<Step>,
    exit_lines: Vec<Step>,
}

impl Setup {
    /// For a device that must be put in KISS mode.
    pub fn new(device: Device) -> Self {
        Self { device: Some(device), ..Self::default() }
    }

    /// Chooses the band of a Kenwood, which is otherwise A.
    pub fn band(self, band: Band) -> Result<Self, SettingError> {
        if !self.device.is_some_and(Device::has_bands) {
            return Err(SettingError::Unsupported { name: "band" });
        }
        Ok(Self { band, ..self })
    }

    /// Adds a setting, in place of any earlier value of it.
    pub fn with(mut self, setting: Setting) -> Result<Self, SettingError> {
        match (self.device, setting) {
            (Some(Device::TmD710), Setting::Speed(speed)) => self.entry_speed = Some(speed),
            _ => _ = self.change(setting)?,
        }
        Ok(self)
    }

    /// Adds bytes to send on the way into KISS mode, and the time to wait after them.
    ///
    /// They are sent as they are, so a command needs its CR. With a [`Device`], they come just
    /// before the device's own command for KISS mode. Without one, they must do the entering.
    ///
    /// ```
    /// # use kissferry::tnc::{Setup, Tnc};
    /// # use std::time::Duration;
    /// # use tokio::io::AsyncReadExt;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// let setup = Setup::default()
    ///     .entry_line("\x1b@K\r", Duration::from_secs(2))
    ///     .exit_line("BYE\r", Duration::ZERO);
    /// let mut tnc = Tnc::new(port);
    /// tnc.enter(setup).await?;
    /// drop(tnc.leave().await?);
    ///
    /// let mut heard = Vec::new();
    /// radio.read_to_end(&mut heard).await?;
    /// assert_eq!(heard, b"\x1b@K\r\xc0\xff\xc0BYE\r");
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn entry_line(mut self, line: impl Into<Bytes>, pause: Duration) -> Self {
        self.entry_lines.push(Step::new(line, pause));
        self
    }

    /// Adds bytes to send just after leaving KISS mode, and the time to wait after them.
    #[must_use]
    pub fn exit_line(mut self, line: impl Into<Bytes>, pause: Duration) -> Self {
        self.exit_lines.push(Step::new(line, pause));
        self
    }

    /// Records a setting for a TNC that is already in KISS mode.
    pub(crate) fn change(&mut self, setting: Setting) -> Result<Command, SettingError> {
        let command = setting.encode(self.device)?;
        self.commands.retain(|earlier| earlier.code != command.code);
        self.commands.push(command);
        Ok(command)
    }

    pub(crate) fn entry(&self) -> Vec<Step> {
        let speed = self.entry_speed.unwrap_or(Speed::Bps1200);
        let approach = self.device.into_iter().flat_map(|it| it.approach(self.band, speed));
        let entry = self.device.into_iter().flat_map(|device| device.entry(self.band));
        approach.chain(self.entry_lines.iter().cloned()).chain(entry).collect()
    }

    /// The KISS command that ends KISS mode, and all that follows it.
    pub(crate) fn exit(&self) -> Vec<Step> {
        let mut steps = self.exit_lines.clone();
        steps.extend(self.device.into_iter().flat_map(|device| device.exit(self.band)));
        let pause = if steps.is_empty() { Duration::ZERO } else { SETTLE };
        steps.insert(0, Step::new(KissFrame::leave().to_wire(), pause));
        steps
    }

    /// A frame as this TNC must be given it.
    pub(crate) fn wire(&self, frame: &KissFrame) -> Bytes {
        self.device.into_iter().fold(frame.to_wire(), |wire, device| device.disarm(wire))
    }

    pub(crate) fn is_full_duplex(&self) -> bool {
        Setting::FullDuplex(true)
            .encode(self.device)
            .is_ok_and(|command| self.commands.contains(&command))
    }

    pub(crate) fn commands(&self) -> &[Command] {
        &self.commands
    }

    /// Whether the TNC is ours to take out of KISS mode at the end.
    pub(crate) fn leaves_kiss(&self) -> bool {
        self.device.is_some() || !self.entry_lines.is_empty() || !self.exit_lines.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn script(steps: &[Step]) -> String {
        let step = |it: &Step| format!("{} {}", it.line.escape_ascii(), it.pause.as_secs_f32());
        steps.iter().map(step).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn own_lines_are_said_at_the_tncs_prompt() {
        let setup = Setup::new(Device::TmD710).band(Band::B).unwrap();
        let setup = setup.entry_line("IN", Duration::ZERO).exit_line("OUT", Duration::ZERO);
        assert_eq!(
            script(&setup.entry()),
            r"TC 1\r 1, TN 2,1\r 4, HBAUD 1200\r 1, IN 0, KISS ON\r 1, RESTART\r 2"
        );
        assert_eq!(script(&setup.exit()), r"\xc0\xff\xc0 1, OUT 0, TC 1\r 1, TN 0,1\r 0");
    }

    #[test]
    fn only_a_tm_d710_has_its_command_broken_up() {
        let frame = KissFrame::data(0, "TC 0\rTTC 0\rTC 0");
        let wire = Setup::new(Device::TmD710).wire(&frame);
        assert_eq!(&wire[..], b"\xc0\x00T\xdbC 0\rTT\xdbC 0\rTC 0\xc0");
        for other in [Setup::default(), Setup::new(Device::ThD75), Setup::new(Device::Tnc2)] {
            assert_eq!(other.wire(&frame), frame.to_wire());
        }
    }
}

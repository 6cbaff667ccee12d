//! Everything that a TNC is told when it is connected.

use super::{
    device::{Band, Device, Step},
    setting::{Command, Setting, SettingError, Speed},
};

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

    /// Records a setting for a TNC that is already in KISS mode.
    pub(crate) fn change(&mut self, setting: Setting) -> Result<Command, SettingError> {
        let command = setting.encode(self.device)?;
        self.commands.retain(|earlier| earlier.code != command.code);
        self.commands.push(command);
        Ok(command)
    }

    pub(crate) fn entry(&self) -> Vec<Step> {
        let speed = self.entry_speed.unwrap_or(Speed::Bps1200);
        self.device.map(|device| device.entry(self.band, speed)).unwrap_or_default()
    }

    pub(crate) fn commands(&self) -> &[Command] {
        &self.commands
    }

    pub(crate) fn enters_kiss(&self) -> bool {
        self.device.is_some()
    }
}

//! `kissferry tnc`: set a TNC up once, take it out of KISS mode, or look for it.

use crate::{
    actors::blocking,
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{console::print, exit::refuse_if},
    },
    tnc::Tnc,
};
use anyhow::Context;
use clap::Args;
use std::path::Path;
use tokio_serial::{SerialPortInfo, SerialPortType};
use tracing::info;

/// Set a TNC's timing once, enter or leave KISS mode, or list the serial ports
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Here --tnc enters KISS mode and stays in it.\n\nExamples:
  kissferry tnc --list-ports
  kissferry tnc --port 8001 --tx-delay 250 --persistence 63
  kissferry tnc --serial-port /dev/ttyUSB0 --baud 9600 --leave-kiss")]
pub(crate) struct Flags {
    /// Take the TNC out of KISS mode
    #[arg(long)]
    leave_kiss: bool,
    /// Print this computer's serial ports, and connect to nothing
    #[arg(long)]
    list_ports: bool,
    #[command(flatten)]
    link: LinkFlags,
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    if flags.list_ports {
        refuse_if(flags.leave_kiss, "--list-ports does not go with --leave-kiss; leave one out")?;
        LinkFlags::refuse_with("--list-ports", typed)?;
        return list_ports().await;
    }
    flags.link.airtime.refuse_in("tnc", typed)?;
    refuse_if(
        flags.leave_kiss && typed.has("tnc_init"),
        "--leave-kiss does not enter KISS mode, so --tnc-init would do nothing; leave one out",
    )?;
    refuse_if(
        !flags.leave_kiss && typed.has("tnc_exit"),
        "here --tnc-exit acts only with --leave-kiss",
    )?;
    let endpoint = flags.link.endpoint()?;
    let setup = endpoint.setup.clone();
    refuse_if(
        !flags.leave_kiss && setup.entry().is_empty() && setup.commands().is_empty(),
        "nothing to do; give a setting such as --tx-delay, or --tnc, --leave-kiss or --list-ports",
    )?;
    let mut tnc = flags.link.open_directly().await?;
    if flags.leave_kiss {
        tnc.apply(setup).await?;
        Tnc::new(tnc.leave().await?).close().await?;
        info!("told the TNC at {endpoint} to leave KISS mode");
    } else {
        tnc.enter(setup).await?;
        tnc.close().await?;
        info!("sent the settings to the TNC at {endpoint}");
    }
    Ok(())
}

/// This computer's serial ports, in the order of their names.
pub(super) async fn serial_ports() -> anyhow::Result<Vec<SerialPortInfo>> {
    // The scan panics without this directory, which some containers lack.
    let listable = !cfg!(target_os = "linux") || Path::new("/sys/class/tty").is_dir();
    anyhow::ensure!(listable, "cannot list the serial ports without /sys/class/tty; look in /dev");
    let mut ports =
        blocking(tokio_serial::available_ports).await.context("cannot list the serial ports")?;
    ports.sort_by(|a, b| a.port_name.cmp(&b.port_name));
    Ok(ports)
}

async fn list_ports() -> anyhow::Result<()> {
    let ports = serial_ports().await?;
    if ports.is_empty() {
        info!("no serial ports found; is the TNC plugged in?");
    }
    Ok(ports.iter().map(describe).try_for_each(print)?)
}

pub(super) fn describe(port: &SerialPortInfo) -> String {
    let kind = match &port.port_type {
        SerialPortType::UsbPort(usb) => {
            let names = [&usb.manufacturer, &usb.product].into_iter().flatten();
            names.fold(format!("USB {:04x}:{:04x}", usb.vid, usb.pid), |all, name| all + " " + name)
        }
        SerialPortType::BluetoothPort => "Bluetooth".to_owned(),
        SerialPortType::PciPort => "PCI".to_owned(),
        SerialPortType::Unknown => "serial".to_owned(),
    };
    format!("{}\t{kind}", port.port_name)
}

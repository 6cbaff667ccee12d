//! A serial port for a [`Tnc`], made of a pseudo-terminal.

use super::Tnc;
use nix::{
    fcntl::OFlag,
    pty::{grantpt, posix_openpt, ptsname_r, unlockpt},
    sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr},
};
use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream},
    os::unix::fs::{OpenOptionsExt, symlink},
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::Duration,
};

/// Dropping it unplugs it.
pub struct SerialCable {
    device: PathBuf,
    pump: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl SerialCable {
    /// Makes `tnc` appear at `device`, as a link to a new pseudo-terminal.
    pub fn plug(tnc: &Tnc, device: &Path) -> Self {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let mut master = posix_openpt(flags).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        let name = ptsname_r(&master).unwrap();
        let slave = File::options().read(true).custom_flags(flags.bits()).open(&name).unwrap();
        let mut modes = tcgetattr(&slave).unwrap();
        cfmakeraw(&mut modes);
        tcsetattr(&slave, SetArg::TCSANOW, &modes).unwrap();

        let before = tnc.connections();
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, tnc.port())).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.set_nodelay(true).unwrap();
        tnc.wait_for_connections(before + 1);
        symlink(name, device).unwrap();

        let (plugged, unplugged) = mpsc::channel();
        let pump = thread::spawn(move || {
            let _keeps_its_modes = slave;
            let (mut up, mut down) = (Vec::new(), Vec::new());
            let tick = Duration::from_millis(1);
            while unplugged.recv_timeout(tick) == Err(RecvTimeoutError::Timeout) {
                carry(&mut master, &mut up, &mut socket);
                carry(&mut socket, &mut down, &mut master);
            }
        });
        Self { device: device.to_owned(), pump: Some((plugged, pump)) }
    }
}

/// Moves what it can without blocking.
fn carry(from: &mut impl Read, pending: &mut Vec<u8>, to: &mut impl Write) {
    // It ends in `WouldBlock`, and keeps what it read before.
    let _ = from.read_to_end(pending);
    pending.drain(..to.write(pending).unwrap_or(0));
}

impl Drop for SerialCable {
    fn drop(&mut self) {
        // Its directory may have gone first.
        let _ = fs::remove_file(&self.device);
        if let Some((plugged, pump)) = self.pump.take() {
            drop(plugged);
            pump.join().unwrap();
        }
    }
}

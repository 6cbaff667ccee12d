//! Real Direwolf modems, joined by a simulated half-duplex audio path.
//!
//! ALSA's file plugin turns each modem's speaker into a FIFO, and its microphone is standard
//! input, so no sound card is needed.

use crate::support::{DEADLINE, Directory, Launch, Program, command};
use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    sys::stat::Mode,
    unistd::mkfifo,
};
use std::{
    fs::File,
    io::{self, PipeWriter, Read, Write},
    net::{Ipv4Addr, TcpListener},
    ops::Index,
    os::unix::fs::OpenOptionsExt,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

const SAMPLE_RATE: usize = 48_000;
const TICK: Duration = Duration::from_millis(10);
/// One tick of 16-bit mono audio.
const BLOCK: usize = SAMPLE_RATE * 2 * TICK.as_millis() as usize / 1000;
/// About a sound card's buffer. With more, a modem would unkey long before its audio ends.
const SPEAKER_BUFFER: i32 = 16_384;

/// Modems, numbered from 0, that all hear each other. Dropping them stops them.
pub struct Modems(Vec<Modem>);

impl Modems {
    /// Starts two, as [`Self::start_many`] does.
    pub fn start(bitrate: u32, loss: f64) -> Self {
        Self::start_many(2, bitrate, loss)
    }

    /// Returns once all take clients. Each discards the share `loss` of the frames it hears.
    pub fn start_many(count: usize, bitrate: u32, loss: f64) -> Self {
        let (modems, radios): (Vec<_>, Vec<_>) =
            (0..count).map(|number| Modem::start(&format!("N{number}TNC"), bitrate, loss)).unzip();
        thread::spawn(move || carry_audio(radios));
        for modem in &modems {
            modem.wait_for("Ready to accept KISS TCP client");
            modem.wait_for("Ready to accept AGW client");
        }
        Self(modems)
    }
}

impl Index<usize> for Modems {
    type Output = Modem;

    fn index(&self, index: usize) -> &Modem {
        &self.0[index]
    }
}

/// One Direwolf.
pub struct Modem {
    /// Its KISS TCP port.
    pub kiss_port: u16,
    /// Its AGW port.
    pub agw_port: u16,
    direwolf: Program,
    _home: Directory,
}

impl Modem {
    fn start(callsign: &str, bitrate: u32, loss: f64) -> (Self, Radio) {
        let (home, kiss_port, agw_port) = (Directory::default(), free_port(), free_port());
        let fifo = home.join("speaker");
        mkfifo(&fifo, Mode::S_IRWXU).unwrap();
        // Open for writing too, so that a silent modem never reads as the end of the file.
        let mut options = File::options();
        options.read(true).write(true).custom_flags(OFlag::O_NONBLOCK.bits());
        let speaker = options.open(&fifo).unwrap();
        fcntl(&speaker, FcntlArg::F_SETPIPE_SZ(SPEAKER_BUFFER)).unwrap();
        home.write(
            ".asoundrc",
            format!("pcm.radio {{\n type file\n format raw\n file {fifo:?}\n slave.pcm null\n}}\n"),
        );
        let settings = [
            "ADEVICE stdin radio".to_owned(),
            format!("ARATE {SAMPLE_RATE}"),
            format!("MYCALL {callsign}"),
            format!("MODEM {bitrate}"),
            format!("KISSPORT {kiss_port}"),
            format!("AGWPORT {agw_port}\n"),
        ];
        home.write("modem.conf", settings.join("\n"));

        let mut direwolf = command("direwolf", "-c modem.conf -t 0 -q d");
        if loss > 0.0 {
            direwolf.arg("-E").arg(format!("R{:.0}", loss * 100.0));
        }
        let (input, microphone) = io::pipe().unwrap();
        let direwolf = direwolf.current_dir(&*home).env("HOME", &*home).stdin(input).start();
        (Self { kiss_port, agw_port, direwolf, _home: home }, Radio { speaker, microphone })
    }

    /// What it has printed so far, which includes every frame sent and heard.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.direwolf.stdout()).into_owned() + &self.direwolf.log()
    }

    /// Waits until its log holds `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        let began = Instant::now();
        while !self.log().contains(text) {
            assert!(began.elapsed() < DEADLINE, "no {text:?} from Direwolf:\n{}", self.log());
            thread::sleep(TICK);
        }
    }
}

/// Direwolf refuses most of the ports that the system would choose. None is given out twice.
fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(20_000..30_000).into());
    loop {
        let port = NEXT.fetch_add(1, Ordering::Relaxed);
        if TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() {
            return port;
        }
    }
}

struct Radio {
    speaker: File,
    microphone: PipeWriter,
}

impl Radio {
    /// The next block of its transmission, if it is transmitting.
    fn transmitted(&mut self) -> Option<[u8; BLOCK]> {
        let mut block = [0; BLOCK];
        self.speaker.read(&mut block).ok().map(|_| block)
    }
}

/// Runs in real time until a modem has gone. A radio hears nothing while it transmits, and the
/// sum of the others' audio while it does not.
fn carry_audio(mut radios: Vec<Radio>) -> io::Result<()> {
    let mut due = Instant::now();
    loop {
        let sent: Vec<_> = radios.iter_mut().map(Radio::transmitted).collect();
        let air = sent.iter().flatten().fold([0; BLOCK], mix);
        for (radio, own) in radios.iter_mut().zip(&sent) {
            radio.microphone.write_all(if own.is_some() { &[0; BLOCK] } else { &air })?;
        }
        due += TICK;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}

fn mix(mut sum: [u8; BLOCK], block: &[u8; BLOCK]) -> [u8; BLOCK] {
    let sample = |bytes: &[u8]| i16::from_le_bytes([bytes[0], bytes[1]]);
    for (sum, added) in sum.chunks_mut(2).zip(block.chunks(2)) {
        let mixed = sample(sum).saturating_add(sample(added));
        sum.copy_from_slice(&mixed.to_le_bytes());
    }
    sum
}

//! A real file server and a real inbox, on a paused clock, fed frames through their TNC.

use super::{callsign, forge, input::Input};
use crate::{
    Endpoint, Envelope, Frame, KissCodec, KissFrame, Link, ReceiveOptions, ServeOptions, Station,
    actors::link::Transport,
    codec::files::{
        classic::Body,
        fast::{
            self, Cue, Data, TurnNumber, Version,
            offer::{Codec, Features, Offer, Packing},
        },
        file_id::FileId,
        keys::TrustedKeys,
        packet::Packet,
    },
    store::blob::Blob,
};
use futures::{FutureExt, SinkExt, StreamExt};
use std::{
    collections::BTreeSet,
    error::Error,
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{io::DuplexStream, time};
use tokio_util::codec::Framed;

const SERVER: &str = "SERVER";
const INBOX: &str = "INBOX";
/// Must sign, and never does.
const LISTED: &str = "LISTED";
/// Deeper than any name made here can climb, so that even a fault stays in the temporary directory.
const SHARE: &str = "1/2/3/share";
/// Lies outside the share, and must never be offered.
const SECRET: &str = "secret";
/// The only content that is ever sent under its true MD5.
const CONTENT: &[u8] = b"the one true file, in two symbols";
const MOST_STEPS: usize = 40;

/// The dispatcher and the sessions. They touch nothing outside their directory, save no wrong
/// file, fall silent when left alone, and then still answer.
pub fn server(bytes: &[u8]) {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime").block_on(run(&mut Input(bytes))).expect("the station works");
}

async fn run(input: &mut Input<'_>) -> Result<(), Box<dyn Error>> {
    let root = tempfile::tempdir()?;
    let (root, share) = (root.path(), root.path().join(SHARE));
    let secret = share.with_file_name(SECRET);
    fs::create_dir_all(share.join("dir"))?;
    fs::write(share.join("file"), CONTENT)?;
    fs::write(&secret, SECRET)?;
    #[cfg(unix)]
    std::os::unix::fs::symlink("..", share.join("link"))?;
    let outside = || walk(root).map(|all| all.into_iter().filter(|path| !path.starts_with(&share)));
    let before: BTreeSet<_> = outside()?.collect();

    let (link, mut air) = start(&share, input).await?;
    for _ in 0..MOST_STEPS {
        if !input.is_empty() {
            air.step(input, &secret).await?;
        }
    }
    air.listen(Duration::from_secs(10 * 3600)).await?;
    assert_eq!(air.listen(Duration::from_secs(10 * 3600)).await?, []);
    air.version = Version::One;
    let envelope = Envelope::new(callsign("LAST"), callsign(SERVER));
    air.send(&envelope, Packet::Classic(air.id, Body::Command("LIST".into()))).await?;
    let answers = air.listen(Duration::from_secs(1)).await?;
    assert!(matches!(answers[..], [Packet::Classic(_, Body::Response { success: true, .. }), ..]));
    link.close().await;

    assert_eq!(outside()?.collect::<BTreeSet<_>>(), before);
    assert_eq!(fs::read(&secret)?, SECRET.as_bytes());
    for path in walk(&share)?.iter().filter(|path| path.is_file() && !path.is_symlink()) {
        let (partial, content) =
            (path.extension().is_some_and(|end| end == "part"), fs::read(path)?);
        assert!(partial || content == CONTENT || content.starts_with(b"Welcome"), "{path:?}");
    }
    Ok(())
}

/// Everything below a directory, without following links.
fn walk(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            paths.extend(walk(&entry.path())?);
        }
        paths.push(entry.path());
    }
    Ok(paths)
}

async fn start(share: &Path, input: &mut Input<'_>) -> Result<(Link, Air), Box<dyn Error>> {
    let (ours, theirs) = tokio::io::duplex(1 << 16);
    let theirs = Mutex::new(Some(Box::new(theirs) as Box<dyn Transport>));
    let open =
        move || crate::actors::lock(&theirs).take().ok_or(io::ErrorKind::NotConnected.into());
    let link = Link::connect(Endpoint::simulated(Arc::new(open), 1200)).await?;

    let key = "ed25519:11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";
    let trusted_keys: TrustedKeys = format!("{LISTED} {key}").parse()?;
    let mut options = ServeOptions {
        trusted_keys: trusted_keys.clone(),
        per_callsign: input.flag(),
        replace: input.flag(),
        max_concurrency: input.pick(&[1, 2]),
        quota: input.pick(&[None, Some(100)]),
        ..ServeOptions::per_callsign(share)
    };
    // Compressing is slow, and reads nothing from the air.
    options.send.compress = false;
    Station::new(link.clone(), callsign(SERVER)).serve(options).await?;
    let options = ReceiveOptions {
        accept_broadcast: input.flag(),
        trusted_keys,
        ..ReceiveOptions::new(share)
    };
    let mut inbox = Station::new(link.clone(), callsign(INBOX)).receive(options).await?;
    tokio::spawn(async move {
        while let Some(mut transfer) = inbox.next().await {
            tokio::spawn(async move { transfer.finished().map(drop).await });
        }
    });

    let (_, identity) = Blob::snapshot(CONTENT)?;
    let packing = Packing { codec: Codec::Stored, len: identity.size, crc: 0 };
    let offer = Offer {
        name: "new".into(),
        size: identity.size,
        md5: identity.md5,
        packing,
        nonce: 1,
        features: Features::NONE,
        modified: None,
        part: None,
    };
    let envelope = Envelope::new(callsign("N0CALL"), callsign(SERVER));
    let (tnc, secret) =
        (Framed::new(ours, KissCodec::default()), Blob::snapshot(SECRET.as_bytes())?.1.md5);
    Ok((link, Air { version: Version::One, tnc, envelope, id: FileId::nth(0), offer, secret }))
}

/// The other stations.
struct Air {
    tnc: Framed<DuplexStream, KissCodec>,
    envelope: Envelope,
    id: FileId,
    offer: Offer,
    version: Version,
    secret: [u8; 16],
}

impl Air {
    async fn step(&mut self, input: &mut Input<'_>, secret: &Path) -> io::Result<()> {
        let (id, offer, turn) = (self.id, self.offer.clone(), TurnNumber::default());
        let mut pause = Duration::from_millis(100);
        let packet = match input.byte() % 12 {
            0 => {
                self.version = input.pick(&[Version::One, Version::Two]);
                self.id = FileId::nth(input.pick(&[0, 1, 62]));
                self.envelope.source = callsign(input.pick(&["N0CALL", "W1AW", SERVER, LISTED]));
                self.envelope.destination = callsign(input.pick(&[SERVER, INBOX]));
                self.envelope.via = input.pick(&["", "", "A*", "A*,B"]).parse().expect("a path");
                None
            }
            1 => {
                pause = input.pause();
                None
            }
            2 => {
                self.offer.name = name(input, secret);
                None
            }
            3 => {
                self.offer.size = u64::from(input.number()) << input.pick(&[0, 0, 10, 48]);
                let codec = input.pick(&[Codec::Stored, Codec::Zlib, Codec::Brotli]);
                self.offer.packing = Packing { codec, len: input.number().into(), crc: 0 };
                None
            }
            4..=6 => {
                let line = match input.pick(&["PUT", "GET", "LIST", "DEL", "MKD", "REN"]) {
                    "REN" => format!("REN {}|{}", name(input, secret), name(input, secret)),
                    verb => format!("{verb} {}", name(input, secret)),
                };
                Some(Packet::Classic(id, Body::Command(line)))
            }
            7 => {
                let silence = Duration::ZERO;
                Some(input.pick(&[
                    Packet::Classic(id, Body::Header(forge::header(&offer, 2))),
                    Packet::Fast(
                        id,
                        fast::Body::Offer { offer, turn, cue: Cue::Answer, silence, token: 0 },
                    ),
                ]))
            }
            8 => {
                let (tag, symbols) = (id.tag(), CONTENT.into());
                Some(input.pick(&[
                    Packet::Classic(id, Body::Data { seq: 2, burst_end: 2, chunk: CONTENT.into() }),
                    Packet::Data(Data {
                        tag,
                        countdown: 0,
                        turn,
                        block: 0,
                        index: 0,
                        symbols,
                        check: fast::Check::Long,
                    }),
                ]))
            }
            _ => forge::packet(input, id, &offer, self.version),
        };
        if let Some(packet) = packet {
            self.send(&self.envelope.clone(), packet).await?;
        }
        self.listen(pause).await.map(drop)
    }

    async fn send(&mut self, envelope: &Envelope, packet: Packet) -> io::Result<()> {
        self.tnc
            .send(KissFrame::data(
                0,
                Frame::new(envelope.clone(), packet.encode(envelope, self.version.framing()))
                    .to_bytes(),
            ))
            .await
    }

    /// What the station transmits for a while.
    async fn listen(&mut self, time: Duration) -> io::Result<Vec<Packet>> {
        let (until, mut heard) = (time::Instant::now() + time, Vec::new());
        while let Ok(frame) = time::timeout_at(until, self.tnc.next()).await {
            let frame = Frame::from_bytes(frame.expect("the link stays up")?.payload().clone());
            let frame = frame.expect("a UI frame");
            let (packet, _) = Packet::decode(&frame.envelope, &frame.info).expect("our own packet");
            if frame.envelope.destination == callsign(LISTED) {
                let refused =
                    matches!(packet, Packet::Classic(_, Body::Response { success: false, .. }));
                assert!(refused, "{packet} without a signature");
            }
            if let Packet::Classic(_, Body::Header(header)) = &packet {
                assert_ne!(header.md5, self.secret);
            }
            if let Some(offer) = packet.offer() {
                assert_ne!(offer.md5, self.secret);
                // Answers to a download must bear its nonce.
                self.offer.nonce = offer.nonce;
            }
            heard.push(packet);
        }
        Ok(heard)
    }
}

/// A path that may try to leave the share, but never aims beyond the temporary directory.
fn name(input: &mut Input, secret: &Path) -> String {
    let directory = input.pick(&["", "", "dir/", "../", "link/", "./dir/../../", "..\\", "new/"]);
    match input.byte() % 8 {
        0 => secret.display().to_string(),
        1 => {
            directory.to_owned()
                + &String::from_utf8_lossy(input.bytes()).replace(['/', '\\', ':'], "")
        }
        _ => directory.to_owned() + input.pick(&["file", "new", "dir", "link", SECRET, "..", ".x"]),
    }
}

//! What a link says to its TNC, byte for byte, on a paused clock.

use super::Lane;
use crate::{
    Endpoint, KissFrame, Link,
    actors::{lock, now},
    tnc::{Band, Device, Setting, Setup, Speed, Tnc},
};
use std::{
    io,
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

const D710_WIRE: &[u8] = b"TC 1\rTN 2,1\rHBAUD 9600\rKISS ON\rRESTART\r\
    \xc0\x00T\xdbC 0\r\xc0\xc0\xff\xc0TC 1\rTN 0,1\r";

/// A link to a TNC that takes `buffer` bytes at a time.
async fn link(buffer: usize) -> (Link, DuplexStream) {
    let (ours, theirs) = duplex(buffer);
    let ours = Mutex::new(Some(ours));
    let open = move || Ok(Box::new(lock(&ours).take().ok_or(io::ErrorKind::NotFound)?) as _);
    (Link::connect(Endpoint::simulated(Arc::new(open), 1)).await.unwrap(), theirs)
}

#[tokio::test(start_paused = true)]
async fn closing_in_mid_write_finishes_the_frame() {
    let (link, mut tnc) = link(4).await;
    link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "a whole frame")).await.unwrap();
    let mut wire = Vec::new();
    tokio::join!(link.close(), async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        tnc.read_to_end(&mut wire).await.unwrap();
    });
    assert_eq!(wire, b"\xc0\x00a whole frame\xc0");
}

/// A link that finds a fresh TNC each time it connects.
async fn set_up(setup: Setup) -> (Link, tokio::sync::mpsc::Receiver<DuplexStream>) {
    let (plugged, tncs) = tokio::sync::mpsc::channel(4);
    let open = move || {
        let (ours, theirs) = duplex(128);
        plugged.try_send(theirs).unwrap();
        Ok(Box::new(ours) as _)
    };
    (Link::connect(Endpoint::simulated(Arc::new(open), 1).setup(setup)).await.unwrap(), tncs)
}

#[tokio::test(start_paused = true)]
async fn a_change_is_sent_alone_and_kept_for_the_next_connection() {
    let setup = Setup::default().with(Setting::Persistence(1)).unwrap();
    let (link, mut tncs) = set_up(setup.with(Setting::FullDuplex(true)).unwrap()).await;
    let mut first = tncs.recv().await.unwrap();
    assert_eq!(first.read_u64().await.unwrap(), 0xc00201c0_c00501c0);
    link.set(Setting::Speed(Speed::Bps9600)).await.unwrap_err();
    link.set(Setting::Persistence(2)).await.unwrap();
    assert_eq!(first.read_u32().await.unwrap(), 0xc00202c0);
    drop(first);

    let (mut second, mut wire) = (tncs.recv().await.unwrap(), Vec::new());
    link.close().await;
    second.read_to_end(&mut wire).await.unwrap();
    assert_eq!(wire, b"\xc0\x05\x01\xc0\xc0\x02\x02\xc0");
    link.set(Setting::Persistence(3)).await.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn closing_during_the_longest_entry_still_sends_and_leaves() {
    let setup = Setup::new(Device::TmD710).band(Band::B).unwrap();
    let (link, mut tncs) = set_up(setup.with(Setting::Speed(Speed::Bps9600)).unwrap()).await;
    link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "TC 0\r")).await.unwrap();
    link.close().await;
    let mut wire = Vec::new();
    tncs.recv().await.unwrap().read_to_end(&mut wire).await.unwrap();
    assert_eq!(wire, D710_WIRE);
}

#[tokio::test(start_paused = true)]
async fn a_direct_connection_says_what_a_link_says() {
    let setup = Setup::new(Device::TmD710).band(Band::B).unwrap();
    let (ours, mut radio) = duplex(128);
    let (mut tnc, mut wire) = (Tnc::new(ours), Vec::new());
    tnc.enter(setup.with(Setting::Speed(Speed::Bps9600)).unwrap()).await.unwrap();
    tnc.send_data("TC 0\r").await.unwrap();
    drop(tnc.leave().await.unwrap());
    radio.read_to_end(&mut wire).await.unwrap();
    assert_eq!(wire, D710_WIRE);
}

#[tokio::test(start_paused = true)]
async fn closing_waits_for_the_pauses_between_exit_lines() {
    let pause = Duration::from_secs(30);
    let setup = Setup::default().exit_line("a", pause).exit_line("b", Duration::ZERO);
    let (link, mut tncs) = set_up(setup).await;
    let (mut tnc, start) = (tncs.recv().await.unwrap(), now());
    let mut heard = Vec::new();
    tokio::join!(link.close(), async {
        while let Ok(byte) = tnc.read_u8().await {
            heard.push((byte, (now() - start).as_secs()));
        }
    });
    assert_eq!(heard, [(0xc0, 0), (0xff, 0), (0xc0, 0), (b'a', 1), (b'b', 31)]);
}

#[tokio::test(start_paused = true)]
async fn a_backlog_too_long_to_drain_does_not_keep_the_tnc_in_kiss() {
    let (link, mut tncs) = set_up(Setup::new(Device::ThD75)).await;
    for _ in 0..200 {
        link.send_kiss_in(Lane::Bulk, &KissFrame::data(0, "0123456789")).await.unwrap();
    }
    let (mut tnc, mut wire) = (tncs.recv().await.unwrap(), Vec::new());
    tokio::join!(link.close(), async {
        while let Ok(byte) = tnc.read_u8().await {
            wire.push(byte);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    });
    assert!(wire.len() < 2000 && wire.ends_with(b"9\xc0\xc0\xff\xc0"));
}

#[tokio::test(start_paused = true)]
async fn a_prompt_is_heard_only_after_the_entry_lines() {
    let (link, mut tncs) = set_up(Setup::new(Device::ThD75)).await;
    let mut tnc = tncs.recv().await.unwrap();
    tnc.read_exact(&mut [0; 7]).await.unwrap();
    tnc.write_all(b"?\r").await.unwrap();
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(link.text_heard(), None);

    link.send_kiss(&KissFrame::data(0, &b"\x82\r\x82"[..])).await.unwrap();
    tnc.read_exact(&mut [0; 6]).await.unwrap();
    tnc.write_all(b"\xc0\x00\x82\r\n?EH\r\ncmd:\x82\xc0").await.unwrap();
    let answered = now();
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(link.text_heard(), Some((answered, "?EH cmd:".to_owned())));
}

#[tokio::test(start_paused = true)]
async fn control_frames_pass_bulk_data() {
    let (link, mut tnc) = link(64).await;
    for (lane, payload) in [(Lane::Bulk, "1"), (Lane::Bulk, "2"), (Lane::Control, "!")] {
        link.send_kiss_in(lane, &KissFrame::data(0, payload)).await.unwrap();
    }
    let mut wire = [0; 12];
    tnc.read_exact(&mut wire).await.unwrap();
    assert_eq!(&wire, b"\xc0\x00!\xc0\xc0\x001\xc0\xc0\x002\xc0");
}

#[tokio::test(start_paused = true)]
async fn a_lost_frame_counts_for_every_sender_that_began_before_it_and_for_no_other() {
    let (link, _tnc) = link(64).await;
    let before = link.checkpoint();
    link.muted().store(true, Ordering::Relaxed);
    link.send_ax25(Lane::Bulk, "lost".into()).await.unwrap();
    assert_eq!([link.flush_all(before).await, link.flush_all(before).await], [false, false]);

    link.send_ax25(Lane::Bulk, "lost too".into()).await.unwrap();
    let after = link.checkpoint();
    assert!(link.flush_all(after).await);
    link.muted().store(false, Ordering::Relaxed);
    link.send_ax25(Lane::Bulk, "sent".into()).await.unwrap();
    assert!(link.flush_all(after).await);
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_is_cut_off_by_an_outage_is_lost_though_the_tnc_comes_back() {
    let (link, mut tncs) = set_up(Setup::default()).await;
    let (mut first, before) = (tncs.recv().await.unwrap(), link.checkpoint());
    link.send_ax25(Lane::Control, vec![0; 500].into()).await.unwrap();
    first.read_u8().await.unwrap();
    drop(first);
    let _second = tncs.recv().await.unwrap();
    link.up().await.unwrap();
    assert_eq!([link.flush(before).await, link.flush(link.checkpoint()).await], [false, true]);
}

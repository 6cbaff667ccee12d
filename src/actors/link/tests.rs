//! What a link says to its TNC, byte for byte, on a paused clock.

use crate::{
    Endpoint, KissFrame, Link,
    actors::{lock, now},
    protocol::transmitter::FrameQueue,
    tnc::{Band, Device, Setting, Setup, Speed, Tnc},
};
use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    sync::mpsc::{self, Receiver},
};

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
    link.enqueue(FrameQueue::Guests, KissFrame::data(0, "a whole frame")).await.unwrap();
    let mut wire = Vec::new();
    tokio::join!(link.close(), async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        tnc.read_to_end(&mut wire).await.unwrap();
    });
    assert_eq!(wire, b"\xc0\x00a whole frame\xc0");
}

async fn set_up(setup: Setup) -> (Link, Receiver<DuplexStream>) {
    configured(|endpoint| endpoint.setup(setup)).await
}

/// A link that finds a fresh TNC each time it connects.
async fn configured(change: impl FnOnce(Endpoint) -> Endpoint) -> (Link, Receiver<DuplexStream>) {
    let (plugged, tncs) = mpsc::channel(4);
    let open = move || {
        let (ours, theirs) = duplex(128);
        plugged.try_send(theirs).unwrap();
        Ok(Box::new(ours) as _)
    };
    (Link::connect(change(Endpoint::simulated(Arc::new(open), 1))).await.unwrap(), tncs)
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
    link.enqueue(FrameQueue::Guests, KissFrame::data(0, "TC 0\r")).await.unwrap();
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
        link.send_kiss(&KissFrame::data(0, "0123456789")).await.unwrap();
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
    assert_eq!(link.tnc().text_heard(), None);

    link.send_kiss(&KissFrame::data(0, &b"\x82\r\x82"[..])).await.unwrap();
    tnc.read_exact(&mut [0; 6]).await.unwrap();
    tnc.write_all(b"\xc0\x00\x82\r\n?EH\r\ncmd:\x82\xc0").await.unwrap();
    let answered = now();
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(link.tnc().text_heard(), Some((answered, "?EH cmd:".to_owned())));
}

#[tokio::test(start_paused = true)]
async fn the_programs_own_frames_pass_those_of_other_programs() {
    let (link, mut tnc) = link(64).await;
    for (queue, payload) in
        [(FrameQueue::Guests, "1"), (FrameQueue::Guests, "2"), (FrameQueue::Own, "!")]
    {
        link.enqueue(queue, KissFrame::data(0, payload)).await.unwrap();
    }
    let mut wire = [0; 12];
    tnc.read_exact(&mut wire).await.unwrap();
    assert_eq!(&wire, b"\xc0\x001\xc0\xc0\x00!\xc0\xc0\x002\xc0");
}

#[tokio::test(start_paused = true)]
async fn a_lost_frame_counts_for_every_sender_that_began_before_it_and_for_no_other() {
    let (link, _tnc) = link(64).await;
    let tally = &link.port().tallies.own;
    let before = tally.checkpoint();
    link.tnc().set_stopped(true);
    link.send_kiss(&KissFrame::data(0, "lost")).await.unwrap();
    assert_eq!([link.flush(tally, before).await, link.flush(tally, before).await], [false, false]);

    link.send_kiss(&KissFrame::data(0, "lost too")).await.unwrap();
    let after = tally.checkpoint();
    assert!(link.flush(tally, after).await);
    link.tnc().set_stopped(false);
    link.send_kiss(&KissFrame::data(0, "sent")).await.unwrap();
    assert!(link.flush(tally, after).await);
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_is_cut_off_by_an_outage_is_lost_though_the_tnc_comes_back() {
    let (link, mut tncs) = set_up(Setup::default()).await;
    let tally = &link.port().tallies.own;
    let mut first = tncs.recv().await.unwrap();
    let before = tally.checkpoint();
    link.send_kiss(&KissFrame::data(0, vec![0; 500])).await.unwrap();
    first.read_u8().await.unwrap();
    drop(first);
    let _second = tncs.recv().await.unwrap();
    link.up().await.unwrap();
    assert!(!link.flush(tally, before).await && link.flush(tally, tally.checkpoint()).await);
}

/// Spends 5.5 s of air time at 1200 bit/s, which leaves a duty cycle's first balance 2.5 s short.
async fn overdraw(link: &Link, tnc: &mut DuplexStream) {
    link.send_kiss(&KissFrame::data(0, vec![0; 745])).await.unwrap();
    tnc.read_exact(&mut [0; 748]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn commands_are_free_and_acknowledged_data_is_not() {
    let (link, mut tncs) = configured(|endpoint| endpoint.duty_cycle(0.25)).await;
    let mut tnc = tncs.recv().await.unwrap();
    let start = now();
    overdraw(&link, &mut tnc).await;
    for (command, after) in [(2, 0), (12, 10_020)] {
        link.send_kiss(&KissFrame::new(0, command, "x")).await.unwrap();
        assert_eq!(tnc.read_u32().await.unwrap().to_be_bytes(), [0xc0, command, b'x', 0xc0]);
        assert_eq!((now() - start).as_millis(), after);
    }
}

#[tokio::test(start_paused = true)]
async fn each_port_has_a_duty_cycle_and_settings_of_its_own() {
    let (link, mut tncs) = configured(|endpoint| endpoint.duty_cycle(0.01)).await;
    let mut tnc = tncs.recv().await.unwrap();
    let start = now();
    overdraw(&link, &mut tnc).await;
    link.to_port(1).set(Setting::Persistence(7)).await.unwrap();
    link.send_kiss(&KissFrame::data(1, "x")).await.unwrap();
    assert_eq!(&tnc.read_u64().await.unwrap().to_be_bytes(), b"\xc0\x12\x07\xc0\xc0\x10x\xc0");
    assert_eq!(now(), start);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_waits_for_room_does_not_hang_closing() {
    let (link, mut tncs) = configured(|endpoint| endpoint.duty_cycle(0.01)).await;
    let mut tnc = tncs.recv().await.unwrap();
    let start = now();
    overdraw(&link, &mut tnc).await;
    let flooding = link.clone();
    link.spawn(async move {
        for _ in 0..1000 {
            let _ = flooding.send_kiss(&KissFrame::data(0, "x")).await;
        }
    });
    link.close().await;
    assert!(now() - start < Duration::from_secs(1));
    assert_eq!(tnc.read_to_end(&mut Vec::new()).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn closing_waits_for_frames_that_need_another_transmission_unless_it_is_hurried() {
    for (is_hurried, frames) in [(false, 100), (true, 28)] {
        let (link, mut tncs) = configured(|endpoint| endpoint.bitrate(1200)).await;
        let mut tnc = tncs.recv().await.unwrap();
        for _ in 0..100 {
            link.send_kiss(&KissFrame::data(0, vec![0; 147])).await.unwrap();
        }
        let close =
            async { if is_hurried { link.tnc().close_now().await } else { link.close().await } };
        let mut wire = Vec::new();
        tokio::join!(close, tnc.read_to_end(&mut wire)).1.unwrap();
        assert_eq!(wire.len(), frames * 150);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_frame_outlives_the_renewal_of_a_silent_connection() {
    let renewal = Duration::from_secs(200);
    let (link, mut tncs) =
        configured(|endpoint| endpoint.duty_cycle(0.01).reconnect_when_idle(renewal)).await;
    let mut first = tncs.recv().await.unwrap();
    overdraw(&link, &mut first).await;
    link.send_kiss(&KissFrame::data(0, "1")).await.unwrap();
    assert!(link.flush(&link.port().tallies.own, Default::default()).await);
    let mut second = tncs.recv().await.unwrap();
    assert_eq!(&second.read_u32().await.unwrap().to_be_bytes(), b"\xc0\x001\xc0");
}

#[tokio::test(start_paused = true)]
async fn a_program_that_is_held_back_loses_nothing_in_a_short_outage() {
    let (link, mut tncs) = configured(|endpoint| endpoint.bitrate(1200)).await;
    let mut first = tncs.recv().await.unwrap();
    let program = async {
        for _ in 0..100 {
            link.enqueue(FrameQueue::Guests, KissFrame::data(0, vec![0; 147])).await.unwrap();
        }
        link.close().await;
    };
    let restart = async {
        first.read_exact(&mut [0; 28 * 150]).await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
        drop(first);
        tncs.recv().await.unwrap().read_to_end(&mut Vec::new()).await.unwrap()
    };
    assert_eq!(tokio::join!(program, restart).1, 72 * 150);
}

#[tokio::test(start_paused = true)]
async fn in_a_long_outage_no_one_waits_for_a_place() {
    let (link, tnc) = link(64).await;
    drop(tnc);
    tokio::time::sleep(Duration::from_secs(11)).await;
    let start = now();
    for _ in 0..100 {
        link.enqueue(FrameQueue::Guests, KissFrame::data(0, "x")).await.unwrap();
    }
    assert_eq!((now(), link.port().tallies.guests.waiting()), (start, 16));
}

#[tokio::test(start_paused = true)]
async fn the_command_that_ends_kiss_mode_follows_the_frames_before_it() {
    let (link, mut tnc) = link(64).await;
    for frame in [KissFrame::data(0, "1"), KissFrame::data(0, "2"), KissFrame::leave()] {
        link.send_kiss(&frame).await.unwrap();
    }
    let mut wire = [0; 11];
    tnc.read_exact(&mut wire).await.unwrap();
    assert_eq!(&wire, b"\xc0\x001\xc0\xc0\x002\xc0\xc0\xff\xc0");
}

//! A byte that is lost or changed between a TNC and its computer costs a frame, and is never acted on.

use crate::{air::*, files::server::Site, meddler::*};
use kissferry::{Client, Frame, Protocol, SendOptions, sim::Settings};

/// Each way in which a cable or a modem spoils the information at `place`.
fn spoil(info: &[u8], place: usize) -> [Vec<u8>; 3] {
    let (before, after) = (&info[..place], &info[place + 1..]);
    [[before, &[info[place] ^ 1], after].concat(), [before, after].concat(), before.to_vec()]
}

/// Damages the `nth` frame that is sent, in that way and at that place, if it is so long.
fn damage_once(nth: usize, way: usize, place: usize) -> impl FnMut(&Frame) -> Option<Frame> {
    let mut numbers = 0..;
    move |frame| {
        (numbers.next() == Some(nth) && place < frame.info.len())
            .then(|| with_info(frame, spoil(&frame.info, place)[way].clone()))
    }
}

#[test]
fn any_frame_of_a_transfer_may_be_damaged() {
    let content = random_bytes(2500, 1);
    let bytes_on_air = |nth, way, place| {
        simulate(async {
            let pair = Pair::new(Settings::default()).await;
            meddle(&pair.channel, &pair.tncs, damage_once(nth, way, place));
            pair.deliver(&content, &SendOptions::default()).await;
            pair.channel.totals().bytes
        })
    };
    let undamaged = bytes_on_air(usize::MAX, 0, 0);
    for nth in 0..17 {
        for (way, place) in (0..3).flat_map(|way| [0, 2, 5, 23, 100].map(|place| (way, place))) {
            let extra = bytes_on_air(nth, way, place).saturating_sub(undamaged);
            // The frame again, a spare, and at worst a poll with its answer. Starting again is 2900.
            assert!(extra < 1100, "frame {nth}, way {way}, byte {place}: {extra} bytes more");
        }
    }
}

#[test]
fn a_damaged_name_or_size_is_never_acted_on() {
    for protocol in [Protocol::Auto, Protocol::Fast] {
        let options = with(|options: &mut SendOptions| options.protocol = protocol);
        for (way, place) in (0..3).flat_map(|way| (0..100).map(move |place| (way, place))) {
            simulate(async {
                let pair = Pair::new(Settings::default()).await;
                meddle(&pair.channel, &pair.tncs, damage_once(0, way, place));
                pair.deliver(b"hello", &options).await;
            });
        }
    }
}

#[test]
fn a_damaged_command_is_never_carried_out() {
    // A changed or lost byte turns this name into that of the file beside it.
    for (name, neighbour) in [("a.txt0", "a.txt"), ("b.txt", "c.txt")] {
        for (way, place) in (0..2).flat_map(|way| (0..28).map(move |place| (way, place))) {
            simulate(async {
                let site = Site::new(Settings::default(), |_| {}).await;
                for name in [name, neighbour] {
                    std::fs::write(site.files.join(name), "abc").unwrap();
                }
                let mut expected = files(&site.files);
                expected.remove(name);
                let tnc = site.channel.add_tnc();
                let (ours, server) = (station(&tnc, SENDER).await, site.station.callsign());
                meddle(&site.channel, &[tnc, site.tnc.clone()], damage_once(0, way, place));
                let deleted = Client::new(ours, server, SendOptions::default()).delete(name).await;
                assert!(deleted.is_ok(), "way {way}, byte {place}: {deleted:?}");
                assert_eq!(files(&site.files), expected, "way {way}, byte {place}");
            });
        }
    }
}

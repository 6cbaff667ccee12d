//! Nets of radios that stay deaf after sending, and of modems whose frames are short or slow.

use super::*;

/// Reports, a rush for one file and a bulletin, each among all and in a star.
fn serves_everyone(stations: usize, change: impl Fn(&mut Settings)) {
    for (seed, is_star) in [(1, false), (2, true)] {
        let net = async || {
            let mut settings = lossy(1200, 0.05, seed);
            change(&mut settings);
            let net = Net::on(settings, stations).await;
            if is_star { net.into_star() } else { net }
        };
        simulate(async {
            let net = net().await;
            slowest(net.reports(2000, &SendOptions::default()).await);
            net.finish().await;
        });
        simulate(async {
            let net = net().await;
            net.serve(&[("map", 4000)]).await;
            slowest(join_all(net.field.iter().map(|site| site.get("map", 4000))).await);
            net.finish().await;
        });
        simulate(async {
            let net = net().await;
            join_all(net.field.iter().map(Site::listen)).await;
            slowest(net.bulletin(4000).await);
            net.finish().await;
        });
    }
}

#[test]
fn a_net_of_deaf_radios_serves_everyone() {
    for millis in [600, 1000, 1800] {
        serves_everyone(5, |settings| settings.hang = Duration::from_millis(millis));
    }
}

#[test]
fn a_net_whose_frames_take_seconds_serves_everyone() {
    serves_everyone(3, |settings| settings.frame_time = Some(seconds(3)));
}

#[test]
fn a_net_whose_frames_are_cut_or_padded_serves_everyone() {
    serves_everyone(3, |settings| settings.truncate = Some(123));
    serves_everyone(3, |settings| settings.pad_to = Some(272));
}

//! A net beside forgers, other nets and older stations.

use super::*;
use tokio::join;

/// What a real hub grants to three stations that report.
fn real_grants() -> Vec<Frame> {
    simulate(async {
        let net = Net::star(3, 0.0, 1).await;
        slowest(net.reports(5000, &SendOptions::default()).await);
        net.air.lock().unwrap().iter().filter(|frame| floor(frame).is_some()).cloned().collect()
    })
}

#[test]
fn grants_that_are_replayed_for_ever_silence_nobody() {
    // The whole recording in a loop, and each different grant by itself.
    let grants = real_grants();
    assert!(grants.iter().any(|grant| floor(grant) == Some(TURN)));
    let mut recordings: Vec<_> = grants.iter().map(|grant| vec![grant.clone()]).collect();
    recordings.dedup();
    recordings.push(grants);
    for (seed, recording) in (1..).zip(recordings) {
        simulate(async {
            let (net, options) = (Net::open(4, 0.0, seed).await, SendOptions::default());
            let [member, other, third, forger] = &net.field[..] else { unreachable!() };
            let link = forger.station.link().clone();
            tokio::spawn(async move {
                for grant in recording.iter().cycle() {
                    link.send(grant).await.unwrap();
                    sleep(seconds(5)).await;
                }
            });
            join!(net.hub.listen(), third.listen(), sleep(seconds(12)));
            let (to_hub, to_third) =
                join!(member.report(&net.hub, 5000, &options), other.report(third, 5000, &options));
            // A station believes for half an hour that it is in line, if the grants list it.
            let (to_hub, to_third) = (to_hub.unwrap(), to_third.unwrap());
            assert!(to_hub < seconds(2100) && to_third < seconds(900), "{to_hub:?}, {to_third:?}");
            net.finish().await;
        });
    }
}

#[test]
fn two_nets_on_one_frequency_both_finish() {
    let had_two_nets = |&seed: &u64| {
        simulate(async {
            let (mut net, options) = (Net::star(6, 0.05, seed).await, SendOptions::default());
            let (hub, field) = (Site::new(&net.channel, "W2HUB").await, net.field.split_off(3));
            hub.listen().await;
            let second = join_all(field.iter().map(|site| site.report(&hub, 3000, &options)));
            let (first, second) = join!(net.reports(3000, &options), second);
            let time = slowest(first).max(slowest(second));
            assert!(time < seconds(900), "{time:?}");
            net.finish().await;
            net.turns_given_by(&net.hub) > 0 && net.turns_given_by(&hub) > 0
        })
    };
    // A hub that happens to hear its stations one at a time forms no net.
    assert!((1..=5).filter(had_two_nets).count() >= 3);
}

/// The Go sender sends nothing until it is acknowledged again, so here all that ours repeats meanwhile is lost.
#[test]
fn a_classic_sender_whose_bursts_were_lost_before_the_net_opened_is_asked_again() {
    /// The bursts that these acknowledgements draw are lost, so the receiver has backed off by the last.
    const IN_VAIN: std::ops::RangeInclusive<usize> = 3..=7;
    simulate(async {
        let (mut net, options) = (Net::star(4, 0.0, 1).await, SendOptions::default());
        let old = net.field.pop().unwrap();
        let (station, acks) = (old.station.callsign(), Arc::new(Mutex::new(Vec::new())));
        let times = Arc::clone(&acks);
        net.air = record(&net.channel, move |frame| {
            let mut times = times.lock().unwrap();
            times.extend((frame.envelope.destination == station).then(Instant::now));
            frame.envelope.source != station || !IN_VAIN.contains(&times.len())
        });
        net.hub.listen().await;
        let classic = classic();
        let (old, new) = join!(old.report(&net.hub, 6000, &classic), async {
            while acks.lock().unwrap().len() < *IN_VAIN.end() {
                sleep(seconds(1)).await;
            }
            join_all(net.field.iter().map(|site| site.report(&net.hub, 9000, &options))).await
        });
        let acks = acks.lock().unwrap();
        let wait = acks[*IN_VAIN.end()] - acks[IN_VAIN.end() - 1];
        assert!(wait < seconds(50), "{wait:?}");
        old.unwrap();
        slowest(new);
    });
}

#[test]
fn a_classic_sender_gets_its_file_through_a_net() {
    for seed in 1..=5 {
        simulate(async {
            let (mut net, options) = (Net::star(5, 0.05, seed).await, SendOptions::default());
            let old = net.field.pop().unwrap();
            let (new, old) = join!(net.reports(5000, &options), async {
                net.next(|frame| floor(frame) == Some(TURN)).await;
                old.report(&net.hub, 2000, &classic()).await
            });
            let time = slowest(new).max(old.unwrap());
            assert!(time < seconds(600), "{time:?}");
            net.finish().await;
        });
    }
}

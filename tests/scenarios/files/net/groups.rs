//! One file for many stations, with a receipt from each.

use super::*;
use tokio::join;

async fn listen_all(sites: &[Site]) {
    join_all(sites.iter().map(Site::listen)).await;
}

#[test]
fn a_group_takes_far_less_air_time_than_one_by_one() {
    let airtime = |stations, seed| {
        simulate(async {
            let net = Net::star(stations, 0.05, seed).await;
            listen_all(&net.field).await;
            slowest(net.bulletin(8000).await);
            net.finish().await
        })
    };
    for seed in 1..=3 {
        let (shared, one_by_one) = (airtime(6, seed), airtime(1, seed) * 6);
        assert!(shared < one_by_one / 3, "{shared:?} against {one_by_one:?}");
    }
}

#[test]
fn what_a_member_has_overheard_counts_as_sent_in_the_time_that_it_took() {
    simulate(async {
        let net = Net::star(2, 0.3, 1).await;
        net.field[0].listen().await;
        let saving = ReceiveOptions::new(net.field[1].saved.path());
        let mut inbox = net.field[1].station.receive(saving).await.unwrap();
        net.publish("plan", 6000);
        let group = [0, 1].map(|place| net.field[place].station.callsign());
        let batch = batch_of(net.public.path(), ["plan"]);
        let sent = net.hub.station.send_to_group(&group, &batch, &SendOptions::default());
        let mut sent = sent.unwrap().remove(1);
        sleep(seconds(5)).await;
        assert_eq!(sent.progress().borrow().size, 6000);
        let received = inbox.next().await.unwrap().finished().await.unwrap();
        for receipt in [received, sent.finished().await.unwrap()] {
            assert!(receipt.reused == 0 && receipt.elapsed > seconds(40), "{receipt:?}");
        }
    });
}

#[test]
fn a_hub_that_exits_closes_its_net_so_that_its_next_run_is_answered_at_once() {
    for seed in 1..=3 {
        simulate(async {
            let net = Net::star(2, 0.0, seed).await;
            listen_all(&net.field).await;
            slowest(net.bulletin(500).await);
            net.hub.station.link().close().await;
            sleep(seconds(3)).await;
            let again = Site::new(&net.channel, HUB).await;
            let time = again.send(&net.field[1], "next", 100, &SendOptions::default()).await;
            assert!(time.as_ref().unwrap() < &seconds(7), "{time:?}");
        });
    }
}

#[test]
fn a_group_survives_the_loss_of_any_one_control_frame() {
    lose_each_control_frame(async |net| {
        listen_all(&net.field).await;
        net.bulletin(1500).await
    });
}

#[test]
fn a_member_that_dies_is_reported_and_the_rest_have_the_file() {
    // The first member is the pilot. The longer file is offered to all before it is sent.
    for (seed, (victim, len)) in (1..).zip([(0, 8000), (2, 8000), (0, 34_000), (2, 34_000)]) {
        simulate(async {
            let net = Net::star(3, 0.05, seed).await;
            listen_all(&net.field).await;
            let (mut outcomes, ()) = join!(net.bulletin(len), async {
                net.next(is_data).await;
                sleep(seconds(20)).await;
                net.field[victim].kill().await;
            });
            assert!(outcomes.remove(victim).is_err());
            slowest(outcomes);
            net.finish().await;
        });
    }
}

#[test]
fn an_absent_member_delays_the_others_by_seconds() {
    let time = |absent: Option<usize>| {
        simulate(async {
            let net = Net::star(4, 0.0, 1).await;
            listen_all(&net.field).await;
            if let Some(place) = absent {
                net.field[place].kill().await;
            }
            let mut outcomes = net.bulletin(8000).await;
            if let Some(outcome) = absent.map(|place| outcomes.remove(place)) {
                assert!(matches!(outcome, Err(TransferError::NoAnswer(_))), "{outcome:?}");
            }
            net.finish().await;
            slowest(outcomes)
        })
    };
    let usual = time(None);
    for place in 0..4 {
        let delay = time(Some(place)).saturating_sub(usual);
        assert!(delay < seconds(40), "without member {place}: {delay:?}");
    }
}

#[test]
fn members_that_hold_the_file_cost_no_more_data() {
    let data_frames = |holders: &[usize]| {
        simulate(async {
            let net = Net::star(3, 0.0, 1).await;
            for &place in holders {
                fs::write(net.field[place].saved.path().join("plan"), content("plan", 8000))
                    .unwrap();
            }
            listen_all(&net.field).await;
            slowest(net.bulletin(8000).await);
            net.finish().await;
            assert!(net.field.iter().all(|site| files(site.saved.path()).len() == 1));
            net.count(is_data)
        })
    };
    let usual = data_frames(&[]);
    for place in 0..3 {
        assert!(data_frames(&[place]) <= usual + usual / 10, "member {place} holds it");
    }
    assert!(data_frames(&[0, 1, 2]) < usual / 10);
}

#[test]
fn members_that_will_not_take_the_file_fail_alone_and_save_nothing() {
    for (seed, (small, private)) in (1..).zip([(0, 1), (1, 0), (2, 3)]) {
        simulate(async {
            let net = Net::star(4, 0.05, seed).await;
            for (place, site) in net.field.iter().enumerate() {
                listen(&site.station, site.saved.path(), |options| match place {
                    _ if place == small => options.max_file_size = 1000,
                    _ if place == private => options.callsigns = SENDER.parse().unwrap(),
                    _ => {}
                })
                .await;
            }
            let outcomes = net.bulletin(4000).await;
            net.finish().await;
            assert!(matches!(outcomes[small], Err(TransferError::Refused(_))), "{outcomes:?}");
            for (place, site) in net.field.iter().enumerate() {
                let is_willing = place != small && place != private;
                assert_eq!(outcomes[place].is_ok(), is_willing, "{outcomes:?}");
                assert_eq!(files(site.saved.path()).len(), usize::from(is_willing));
            }
        });
    }
}

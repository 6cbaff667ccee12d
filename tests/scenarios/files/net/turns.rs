//! A hub gives turns to the stations that want it.

use super::*;
use kissferry::Priority;
use tokio::join;

fn marked(priority: Priority) -> SendOptions {
    with(|options: &mut SendOptions| options.priority = priority)
}

#[test]
fn six_stations_that_cannot_hear_each_other_report_in_turns() {
    for seed in 1..=5 {
        simulate(async {
            let net = Net::star(6, 0.05, seed).await;
            let time = slowest(net.reports(2000, &SendOptions::default()).await);
            assert!(time < seconds(300), "{time:?}");
            assert!(net.turns_given_by(&net.hub) >= 5);
            net.finish().await;
        });
    }
}

#[test]
fn six_stations_report_in_turns_through_a_digipeater() {
    for seed in 1..=5 {
        simulate(async {
            let net = Net::star(6, 0.05, seed).await;
            net.channel.add_digipeater(call(DIGIPEATER), 32);
            net.field.iter().for_each(|site| net.channel.hide(&site.tnc, &net.hub.tnc));
            let options = with(|it: &mut SendOptions| it.via = DIGIPEATER.parse().unwrap());
            let time = slowest(net.reports(2000, &options).await);
            assert!(time < seconds(900), "{time:?}");
            // Each grant is on the air twice.
            assert!(net.turns_given_by(&net.hub) >= 10);
            net.finish().await;
        });
    }
}

#[test]
fn reports_survive_the_loss_of_any_one_control_frame() {
    lose_each_control_frame(async |net| net.reports(1500, &SendOptions::default()).await);
}

#[test]
fn when_the_hub_dies_the_members_give_up_and_can_then_reach_each_other() {
    for seed in 1..=5 {
        simulate(async {
            let (net, options) = (Net::open(4, 0.05, seed).await, SendOptions::default());
            let (outcomes, killed) = join!(net.reports(12_000, &options), async {
                net.next(|frame| floor(frame) == Some(TURN)).await;
                net.hub.kill().await;
                Instant::now()
            });
            assert!(outcomes.iter().all(Result::is_err), "{outcomes:?}");
            // They hear each other call, and a busy channel stretches their patience up to eightfold.
            assert!(killed.elapsed() < seconds(2000), "{:?}", killed.elapsed());
            net.field[1].listen().await;
            let time = net.field[0].report(&net.field[1], 2000, &options).await.unwrap();
            assert!(time < seconds(60), "{time:?}");
            net.finish().await;
        });
    }
}

#[test]
fn a_station_that_dies_in_its_turn_does_not_hold_up_the_rest() {
    for seed in 1..=5 {
        simulate(async {
            let (net, options) = (Net::star(4, 0.05, seed).await, SendOptions::default());
            let (mut outcomes, victim) = join!(net.reports(5000, &options), async {
                net.next(|frame| floor(frame) == Some(TURN)).await;
                let speaker = net.next(is_data).await.envelope.source;
                let place = net.field.iter().position(|it| it.station.callsign() == speaker);
                net.field[place.unwrap()].kill().await;
                place.unwrap()
            });
            assert!(outcomes.remove(victim).is_err());
            let time = slowest(outcomes);
            assert!(time < seconds(400), "{time:?}");
            assert_eq!(files(net.hub.saved.path()).len(), 3);
            net.finish().await;
        });
    }
}

#[test]
fn one_transmission_serves_all_who_ask_for_a_file_even_late() {
    let airtime = |delays: &[u64], seed| {
        simulate(async {
            let net = Net::star(delays.len(), 0.05, seed).await;
            net.serve(&[("plan", 8000)]).await;
            let gets = net.field.iter().zip(delays).map(|(site, &delay)| async move {
                sleep(seconds(delay)).await;
                site.get("plan", 8000).await
            });
            slowest(join_all(gets).await);
            net.finish().await
        })
    };
    for seed in 1..=3 {
        let one_each = airtime(&[0], seed) * 5;
        for delays in [[0; 5], [0, 2, 4, 6, 50]] {
            let shared = airtime(&delays, seed);
            assert!(shared < one_each / 2, "{delays:?}: {shared:?} against {one_each:?}");
        }
    }
}

#[test]
fn a_short_get_passes_two_long_ones() {
    for seed in 1..=5 {
        simulate(async {
            let net = Net::star(3, 0.05, seed).await;
            net.serve(&[("map", 30_000), ("photo", 30_000), ("note", 400)]).await;
            let (map, photo, note) =
                join!(net.field[0].get("map", 30_000), net.field[1].get("photo", 30_000), async {
                    sleep(seconds(60)).await;
                    net.field[2].get("note", 400).await.unwrap()
                });
            assert!(note < seconds(100), "{note:?}");
            assert!(seconds(60) + note < map.unwrap().min(photo.unwrap()));
            net.finish().await;
        });
    }
}

#[test]
fn an_urgent_file_passes_ordinary_ones_that_began_before_it() {
    let time = |priority, seed| {
        simulate(async {
            let (mut net, ordinary) = (Net::star(4, 0.05, seed).await, SendOptions::default());
            let hurried = net.field.pop().unwrap();
            let (others, time) = join!(net.reports(8000, &ordinary), async {
                let began = Instant::now();
                net.next(|frame| floor(frame) == Some(TURN)).await;
                hurried.report(&net.hub, 8000, &marked(priority)).await.unwrap();
                began.elapsed()
            });
            net.finish().await;
            (time, slowest(others))
        })
    };
    for seed in 1..=3 {
        let ((urgent, others), (plain, _)) =
            (time(Priority::Urgent, seed), time(Priority::Ordinary, seed));
        assert!(urgent < others && urgent < plain, "{urgent:?}, {others:?}, {plain:?}");
    }
}

#[test]
fn a_long_urgent_file_gets_no_more_than_a_fair_share() {
    for seed in 1..=3 {
        simulate(async {
            let (mut net, ordinary) = (Net::star(2, 0.05, seed).await, SendOptions::default());
            let (greedy, urgent) = (net.field.pop().unwrap(), marked(Priority::Urgent));
            let (long, short) =
                join!(greedy.report(&net.hub, 75_000, &urgent), net.reports(30_000, &ordinary));
            // With half of the channel it ends first. The quarter kept for the patient would not do.
            let (long, short) = (long.unwrap(), slowest(short));
            assert!(short < long, "{short:?}, {long:?}");
            net.finish().await;
        });
    }
}

#[test]
fn a_station_with_three_urgent_files_at_a_time_starves_nobody() {
    let mut saved = 0;
    for seed in 1..=3 {
        saved += simulate(async {
            let (mut net, ordinary) = (Net::star(2, 0.05, seed).await, SendOptions::default());
            let (greedy, urgent) = (net.field.pop().unwrap(), marked(Priority::Urgent));
            // Three at a time, so that it always has one waiting.
            let flood = join_all((0..3).map(async |lane| {
                for number in 0.. {
                    greedy
                        .send(&net.hub, &format!("{lane}-{number}"), 3000, &urgent)
                        .await
                        .unwrap();
                }
            }));
            let time = tokio::select! {
                biased;
                outcomes = net.reports(12_000, &ordinary) => slowest(outcomes),
                _ = flood => unreachable!(),
            };
            // Alone it would take 100 seconds.
            assert!(time < seconds(450), "{time:?}");
            let saved = files(net.hub.saved.path()).len();
            net.finish().await;
            saved
        });
    }
    // The three lanes finish in steps, so a single run may end just before one.
    assert!(saved >= 12, "the urgent files were held back: {saved} were saved");
}

#[test]
fn a_station_that_sends_one_urgent_file_after_another_starves_nobody() {
    for seed in 1..=3 {
        simulate(async {
            let (mut net, ordinary) = (Net::star(2, 0.05, seed).await, SendOptions::default());
            let (greedy, urgent) = (net.field.pop().unwrap(), marked(Priority::Urgent));
            let flood = async {
                for number in 0.. {
                    greedy.send(&net.hub, &format!("{number}"), 3000, &urgent).await.unwrap();
                }
            };
            let time = tokio::select! {
                biased;
                outcomes = net.reports(12_000, &ordinary) => slowest(outcomes),
                () = flood => unreachable!(),
            };
            // Alone it would take 100 seconds.
            assert!(time < seconds(450), "{time:?}");
            assert!(files(net.hub.saved.path()).len() > 2, "the urgent files were held back");
            net.finish().await;
        });
    }
}

#[test]
fn a_hidden_station_gets_its_share_beside_a_long_urgent_file_in_good_time() {
    for seed in 1..=3 {
        simulate(async {
            let (mut net, ordinary) = (Net::star(2, 0.05, seed).await, SendOptions::default());
            let (greedy, urgent) = (net.field.pop().unwrap(), marked(Priority::Urgent));
            let (long, short) =
                join!(greedy.report(&net.hub, 50_000, &urgent), net.reports(12_000, &ordinary));
            // Alone they take 400 seconds and 100. The urgent one has a head start, and then they share.
            let (long, short) = (long.unwrap(), slowest(short));
            assert!(short < seconds(480) && short < long, "{short:?}, {long:?}");
            net.finish().await;
        });
    }
}

//! The ledger, the scheduler and the monitor together, on a virtual clock.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::*;
use crate::config::Settings;
use crate::ids::{TitleId, TrackId};

const START: Time = Time(1 << 50);
const MBIT: u64 = 1_000_000;

fn link(rate: &str, admission: &[(&str, &str)]) -> Link {
    let mut flags = vec![("link.rate", rate.to_owned())];
    flags.extend(
        admission
            .iter()
            .map(|(key, value)| (*key, (*value).to_owned())),
    );
    let settings = Settings::from_flags(&flags).unwrap();
    Link::new(settings.link.rate, &settings.admission, START)
}

fn need(title: u64, rate: u64) -> Need {
    Need {
        title: TitleId(title),
        track: TrackId(rate as u32),
        run: Some(Run {
            start: Duration::ZERO,
            end: Duration::ZERO,
        }),
        rate: Rate(rate),
    }
}

fn request(viewing: u64, title: u64, ladder: &[u64]) -> AdmissionRequest {
    let offer = |rate: &u64| Offer {
        needs: (*rate > 0)
            .then(|| need(title, *rate))
            .into_iter()
            .collect(),
        is_partly_cached: false,
    };
    AdmissionRequest {
        viewing: ViewingId(viewing),
        client: Ipv4Addr::LOCALHOST.into(),
        offers: ladder.iter().map(offer).collect(),
    }
}

/// Reserves the best offer that fits.
fn apply(link: &mut Link, request: &AdmissionRequest) -> Admission {
    let admission = link.assess(request, true);
    if let Admission::Admitted(fits) = &admission {
        let best = fits.iter().rposition(|fits| *fits).unwrap();
        link.admit(request, &request.offers[best].needs, START);
    }
    admission
}

/// The rate of the best rung that a viewer of a title of their own is shown.
fn best(link: &mut Link, viewing: u64, ladder: &[u64]) -> Option<u64> {
    let Admission::Admitted(fits) = apply(link, &request(viewing, viewing, ladder)) else {
        return None;
    };
    Some(ladder[fits.iter().rposition(|fits| *fits)?])
}

#[test]
fn the_link_takes_what_fits_and_more_on_a_ladder() {
    let admitted = |ladder: &[u64]| {
        let mut link = link("16M", &[]);
        (0..16)
            .filter_map(|viewing| best(&mut link, viewing, ladder))
            .collect::<Vec<_>>()
    };
    assert_eq!(admitted(&[2_200_000]).len(), 7);
    assert_eq!(
        admitted(&[550_000, 1_100_000, 2_200_000])[5..],
        [2_200_000, 1_100_000, 550_000, 550_000]
    );
}

#[test]
fn cached_shared_and_oversized_viewings_are_never_refused() {
    let mut link = link("3M", &[]);
    assert_eq!(best(&mut link, 1, &[2 * MBIT]), Some(2 * MBIT));
    assert_eq!(best(&mut link, 2, &[2 * MBIT]), None);
    assert_eq!(best(&mut link, 3, &[0]), Some(0));
    assert_eq!(
        apply(&mut link, &request(4, 4, &[4 * MBIT])),
        Admission::TooLarge
    );
    assert_eq!(
        apply(&mut link, &request(5, 1, &[2 * MBIT])),
        Admission::Admitted(vec![true])
    );
    link.ledger.release(ViewingId(1));
    assert_eq!(
        (link.ledger.granted(ViewingId(5)), link.ledger.reserved()),
        (Rate(2 * MBIT), Rate(2 * MBIT))
    );
}

#[test]
fn a_switch_up_takes_only_what_is_free_and_the_rest_when_it_comes() {
    let mut link = link("4M", &[("admission.minimum_share", "0%")]);
    best(&mut link, 1, &[MBIT]);
    best(&mut link, 2, &[2 * MBIT]);
    link.ledger.update(
        ViewingId(1),
        Ipv4Addr::LOCALHOST.into(),
        &[need(1, 3 * MBIT)],
    );
    assert_eq!(
        [1, 2].map(|id| link.ledger.granted(ViewingId(id)).0),
        [2 * MBIT, 2 * MBIT]
    );
    link.ledger.release(ViewingId(2));
    assert_eq!(link.ledger.granted(ViewingId(1)), Rate(3 * MBIT));
}

#[test]
fn the_trunk_is_for_partly_cached_viewings() {
    let mut link = link("10M", &[("admission.trunk", "50%")]);
    assert_eq!(
        [1, 2].map(|viewing| best(&mut link, viewing, &[3 * MBIT]).is_some()),
        [true, false]
    );
    let mut partly = request(3, 3, &[3 * MBIT]);
    partly.offers[0].is_partly_cached = true;
    assert_eq!(apply(&mut link, &partly), Admission::Admitted(vec![true]));
}

#[test]
fn one_address_holds_only_so_many_reservations() {
    let mut link = link("10M", &[("admission.per_address", "1")]);
    best(&mut link, 1, &[MBIT]);
    assert_eq!(
        apply(&mut link, &request(2, 2, &[MBIT])),
        Admission::Refused(Shortage::Address)
    );
    assert_eq!(best(&mut link, 3, &[0]), Some(0));
}

#[test]
fn a_leader_who_seeks_takes_nothing_of_what_the_followers_will_need() {
    let mut link = link("3M", &[]);
    let (leader, follower, client) = (ViewingId(1), ViewingId(2), Ipv4Addr::LOCALHOST.into());
    let whole = need(1, 2 * MBIT);
    let (rate, run) = (Rate(1_900_000), None);
    link.ledger.update(leader, client, &[whole]);
    link.ledger
        .update(follower, client, &[Need { rate, ..whole }]);

    link.ledger.update(leader, client, &[Need { run, ..whole }]);
    link.ledger.update(follower, client, &[whole]);

    assert_eq!(link.ledger.granted(follower), Rate(2 * MBIT));
    assert_eq!(link.ledger.granted(leader), Rate(940_000));
}

#[test]
fn the_queue_keeps_its_order_and_nobody_passes_it() {
    for (order, first) in [("arrival", 1), ("resource", 2), ("revenue", 3)] {
        let mut link = link(
            "10M",
            &[
                ("admission.queue_order", order),
                ("admission.queue_length", "3"),
            ],
        );
        let joined = [(1, 2, 1.0), (2, 1, 1.0), (3, 3, 5.0), (4, 1, 9.0)]
            .map(|(id, rate, revenue)| link.queue.join(ViewingId(id), Rate(rate * MBIT), revenue));
        assert_eq!(joined, [true, true, true, false]);
        let admitted = (1..=4)
            .rev()
            .find(|viewing| best(&mut link, *viewing, &[MBIT]).is_some());
        assert_eq!(admitted, Some(first), "{order}");
    }
}

#[test]
fn random_use_never_overbooks_and_leaves_nothing_behind() {
    let mut random = fastrand::Rng::with_seed(2002);
    let mut link = link("20M", &[]);
    for _ in 0..5000 {
        let (viewing, title, rate) = (random.u64(..30), random.u64(..5), random.u64(..4) * MBIT);
        let others: Vec<_> = (0..30).filter(|id| *id != viewing).map(ViewingId).collect();
        let had_some = |link: &Link| {
            others
                .iter()
                .map(|id| link.ledger.granted(*id) > Rate(0))
                .collect::<Vec<_>>()
        };
        let before = had_some(&link);
        match random.u8(..3) {
            0 => drop(apply(&mut link, &request(viewing, title, &[rate]))),
            1 => link.ledger.update(
                ViewingId(viewing),
                Ipv4Addr::LOCALHOST.into(),
                &[need(title, rate)],
            ),
            _ => link.ledger.release(ViewingId(viewing)),
        }
        assert!(link.ledger.reserved() <= Rate(19_600_000));
        assert!(
            before
                .iter()
                .zip(had_some(&link))
                .all(|(before, after)| after || !before)
        );
    }
    (0..30).for_each(|viewing| link.ledger.release(ViewingId(viewing)));
    assert_eq!((link.ledger.reserved(), link.ledger.len()), (Rate(0), 0));
}

/// A transfer that always has bytes ready: its service at a given time, and its weight.
type Greedy = (fn(Time) -> Service, f64);

/// Runs the transfers for ten seconds, as viewings 0, 1, 2…, and returns their rates in Mbit/s.
fn rates(link: &mut Link, transfers: &[Greedy]) -> Vec<f64> {
    let mut bytes = vec![0; transfers.len()];
    let mut waiting = HashMap::new();
    let mut ready: Vec<usize> = (0..transfers.len()).collect();
    for now in (0..10_000).map(|millisecond| START + Duration::from_millis(millisecond)) {
        for index in ready.drain(..) {
            let (service, weight) = transfers[index];
            let demand = TransferDemand {
                service: service(now),
                viewings: vec![ViewingId(index as u64)],
                weight,
                not_before: Time(0),
                is_unsent: false,
            };
            waiting.insert(link.submit(demand, 65_536), index);
        }
        for grant in link.dispatch(now).0 {
            bytes[waiting[&grant.ticket]] += grant.bytes;
            ready.push(waiting[&grant.ticket]);
        }
    }
    bytes
        .into_iter()
        .map(|bytes| bytes as f64 * 8.0 / 10e6)
        .collect()
}

fn assert_near(actual: &[f64], expected: &[f64]) {
    assert!(
        actual
            .iter()
            .zip(expected)
            .all(|(a, e)| (a - e).abs() <= 0.25),
        "{actual:?} is not {expected:?}"
    );
}

const DUE: fn(Time) -> Service = Service::Stream;
const FAR_AHEAD: fn(Time) -> Service = |now| Service::Stream(now + Duration::from_secs(60));

#[test]
fn nobody_takes_from_a_reservation_or_from_the_minimum() {
    let mut link = link("10M", &[("admission.minimum_share", "10%")]);
    best(&mut link, 0, &[2 * MBIT]);
    best(&mut link, 1, &[4 * MBIT]);
    let rates = rates(
        &mut link,
        &[(DUE, 1e9), (FAR_AHEAD, 1.0), (|_| Service::Download, 1.0)],
    );
    // The run may end while a turn of 10 ms is owed.
    let one_turn = 10.0 * 0.010 / 10.0;
    assert!(
        rates[1] + one_turn >= 4.0 && rates[2] + one_turn >= 0.5,
        "{rates:?}"
    );
    assert_near(&[rates.iter().sum()], &[10.0]);
}

#[test]
fn read_ahead_shares_the_rest_by_weight_and_warming_gets_none() {
    let transfers: [Greedy; 3] = [
        (FAR_AHEAD, 1e6),
        (FAR_AHEAD, 4e6),
        (|_| Service::Warming, 1e9),
    ];
    assert_near(&rates(&mut link("10M", &[]), &transfers), &[2.0, 8.0, 0.0]);
    assert_near(&rates(&mut link("10M", &[]), &transfers[2..]), &[10.0]);
}

#[test]
fn text_goes_before_read_ahead_once_it_has_waited_long_enough() {
    let text: Greedy = (|_| Service::Small(START + Duration::from_secs(5)), 1.0);
    assert_near(
        &rates(&mut link("10M", &[]), &[(FAR_AHEAD, 1e9), text]),
        &[5.0, 5.0],
    );
}

#[test]
fn spare_capacity_goes_to_whoever_has_least_buffered() {
    let near: Greedy = (|now| Service::Stream(now + Duration::from_secs(10)), 1e6);
    let rates = rates(&mut link("10M", &[]), &[near, (FAR_AHEAD, 1e6)]);
    assert!(rates[0] > 9.5, "{rates:?}");
}

/// So many titles have a stream that starts or stops waiting for the network.
fn note_waits(link: &mut Link, titles: u64, is_waiting: bool, now: Time) {
    for subject in 0..titles {
        let is_stream = true;
        link.monitor
            .note_socket_wait(Waiter { subject, is_stream }, is_waiting, now);
    }
}

#[test]
fn no_request_is_sent_ahead_into_a_congested_network() {
    let mut link = link("10M", &[]);
    let demand = TransferDemand {
        service: FAR_AHEAD(START),
        viewings: Vec::new(),
        weight: 1.0,
        not_before: Time(0),
        is_unsent: true,
    };
    link.submit(demand, 1000);
    note_waits(&mut link, 3, true, START);
    let (grants, next) = link.dispatch(START);
    assert!(grants.is_empty() && next > Some(START));

    note_waits(&mut link, 1, false, START);
    assert_eq!(link.dispatch(START).0.len(), 1);
}

#[test]
fn a_download_does_not_take_the_turns_of_a_stream_that_is_held_back() {
    let mut link = link("10M", &[("admission.minimum_share", "0%")]);
    let demand = |service, is_unsent| TransferDemand {
        service,
        viewings: Vec::new(),
        weight: 1.0,
        not_before: Time(0),
        is_unsent,
    };
    let stream = link.submit(demand(FAR_AHEAD(START), true), 1000);
    let download = link.submit(demand(Service::Download, false), 1000);
    link.submit(demand(Service::Warming, false), 1000);
    note_waits(&mut link, 3, true, START);
    assert!(link.dispatch(START).0.is_empty());

    link.withdraw(stream);
    assert_eq!(link.dispatch(START).0[0].ticket, download);
}

/// Lets a network of `real` Mbit/s carry all that the pace allows of so many `titles`, for so many
/// half seconds.
fn saturate(link: &mut Link, (real, titles): (u64, u64), samples: u32, now: &mut Time) {
    for _ in 0..samples {
        let pace = link.monitor.pace().unwrap_or(Rate(u64::MAX));
        let waiting = if Rate(real * MBIT) < pace { titles } else { 0 };
        let half_second = Duration::from_millis(500);
        note_waits(link, waiting, true, *now);
        link.monitor.note_backlog(waiting == 0, *now);
        link.monitor
            .note_bytes(pace.min(Rate(real * MBIT)).bytes_in(half_second));
        *now = *now + half_second;
        note_waits(link, waiting, false, *now);
        link.tick(*now);
    }
}

#[test]
fn admission_follows_a_link_that_shrinks_and_recovers() {
    let (mut link, mut now) = (link("16M", &[]), START);
    saturate(&mut link, (5, 2), 40, &mut now);
    assert_eq!(link.report().capacity, Some(5 * MBIT));
    assert_eq!(
        (0..8)
            .filter_map(|viewing| best(&mut link, viewing, &[2 * MBIT]))
            .count(),
        2
    );
    saturate(&mut link, (100, 2), 30, &mut now);
    assert_eq!(link.report().capacity, Some(16 * MBIT));
}

#[test]
fn a_dip_lowers_targets_at_once_and_admission_only_if_it_lasts() {
    let (mut link, mut now) = (link("auto", &[]), START);
    saturate(&mut link, (16, 2), 8, &mut now);
    saturate(&mut link, (2, 2), 30, &mut now);
    let report = link.report();
    assert!(
        report.estimate < Some(3 * MBIT) && report.capacity == Some(16 * MBIT),
        "{report:?}"
    );

    saturate(&mut link, (2, 2), 120, &mut now);
    assert!(link.report().capacity < Some(2_100_000));
}

#[test]
fn auto_goes_by_what_it_has_measured_or_else_by_what_it_remembers() {
    let (mut link, mut now) = (link("auto", &[]), START);
    assert!(best(&mut link, 1, &[50 * MBIT]).is_some());
    link.monitor.remember(Rate(100 * MBIT), now);
    assert_eq!(link.report().capacity, Some(100 * MBIT));
    saturate(&mut link, (51, 2), 4, &mut now);
    assert_eq!(best(&mut link, 2, &[2 * MBIT]), None);
}

#[test]
fn one_slow_title_is_not_taken_for_a_slow_link() {
    let (mut link, mut now) = (link("16M", &[]), START);
    saturate(&mut link, (1, 1), 40, &mut now);
    assert_eq!(link.report().estimate, None);
}

#[test]
fn a_starved_cpu_is_not_taken_for_a_slow_link() {
    let (mut link, mut now) = (link("16M", &[]), START);
    for _ in 0..40 {
        link.monitor.note_lateness(Duration::from_millis(150));
        saturate(&mut link, (1, 2), 1, &mut now);
    }
    assert_eq!(link.report().estimate, None);
}

#[test]
fn a_link_that_is_nearly_always_busy_is_not_taken_for_a_slow_one() {
    let (mut link, mut now) = (link("16M", &[]), START);
    for _ in 0..20 {
        let busy = Duration::from_millis(430);
        note_waits(&mut link, 2, true, now);
        link.monitor.note_bytes(Rate(16 * MBIT).bytes_in(busy));
        note_waits(&mut link, 2, false, now + busy);
        now = now + Duration::from_millis(500);
        link.tick(now);
    }
    assert_eq!(link.report().capacity, Some(16 * MBIT));
}

#[test]
fn downloads_that_trickle_do_not_slow_the_link_for_those_who_hold_it() {
    let (mut link, mut now) = (link("16M", &[]), START);
    assert!(best(&mut link, 1, &[8 * MBIT]).is_some());
    for subject in [7, 8] {
        let is_stream = false;
        link.monitor
            .note_socket_wait(Waiter { subject, is_stream }, true, now);
    }
    for _ in 0..20 {
        link.monitor.note_bytes(10_000);
        now = now + Duration::from_millis(500);
        link.tick(now);
    }
    assert_eq!(link.monitor.pace(), Some(Rate(16 * MBIT)));
}

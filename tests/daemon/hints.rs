//! What players say in CMCD, and what they are told in CMSD.

use crate::support::films::on_link;
use crate::support::{Origin, Proxy, assert_contains};

#[test]
fn a_session_id_tells_viewers_apart_and_keeps_one_together() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let proxy = on_link(&origin).start();
    let arrive = || proxy.get("/a/master.m3u8");

    arrive().header("CMCD-Session", "sid=\"one\"").send();
    arrive().header("X-Playback-Session-Id", "two").send();
    assert_eq!(proxy.metric("strata_active_viewings"), 2);

    let query = "/a/master.m3u8?CMCD=ot%3Dm%2Csid%3D%22one%22";
    proxy.get(query).by("another agent").send().assert_hit();
    assert_eq!(proxy.metric("strata_active_viewings"), 2);
}

#[test]
fn a_stated_buffer_sets_the_viewers_clock() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let proxy = on_link(&origin).start();
    proxy.viewer("ann", "a").start(1000);
    let buffer_after = |hint| {
        let call = proxy.get("/a/1000/1.ts").by("ann");
        assert_eq!(call.header("CMCD-Request", hint).send().status, 200);
        proxy.report("viewings")[0]["buffer_seconds"]
            .as_f64()
            .unwrap()
    };

    // The part itself adds ten seconds.
    assert!((140.0..=210.0).contains(&buffer_after("bl=200000")));
    assert!(buffer_after("bl=200000,dl=10000") <= 20.0);
}

#[test]
fn a_viewer_with_a_reservation_is_told_how_much_it_can_take() {
    let origin = Origin::start();
    origin.put_hls("large", &[8000]);
    origin.put_hls("a", &[1000]);
    let proxy = on_link(&origin).start();
    proxy.viewer("hog", "large").arrive();

    let part = proxy.viewer("ann", "a").start(1000).play(1000, 1);

    assert_contains(part.header("cmsd-static"), "ot=v,st=v,d=10000");
    assert_contains(part.header("cmsd-dynamic"), "\"strata\";rtt=");
    assert_contains(part.header("cmsd-dynamic"), ";etp=1800;mb=1800");
}

#[test]
fn on_an_unlimited_link_only_players_that_send_cmcd_get_cmsd() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let proxy = Proxy::before(&origin.url()).start();
    let arrive = || proxy.get("/a/master.m3u8");

    assert_eq!(arrive().send().headers.get("cmsd-static"), None);
    // Nonsense in it is ignored.
    let told = arrive()
        .header("CMCD-Request", "bl=-1,dl=1e99,,=,sid")
        .send();
    assert_eq!(told.header("cmsd-static"), "ot=m,st=v");
}

#[test]
fn a_shield_s_advice_to_one_viewer_is_not_stored_for_others() {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    let shield = on_link(&origin).start();
    let edge = Proxy::before(&shield.url("")).start();
    edge.viewer("ann", "a").start(1000);
    edge.settle();

    let part = edge.viewer("bob", "a").play(1000, 0);

    assert!(
        part.headers.get("cmsd-static").is_some() && part.headers.get("cmsd-dynamic").is_none()
    );
}

//! Origins that write each viewer's token, or the host that they asked, into a playlist.

use serde_json::json;

use crate::support::films::{HLS, PARTS, playlist};
use crate::support::{KIB, Origin, Proxy, Reply, Request, assert_contains, wait_until};

const LIST: &str = "/a/1000/index.m3u8";

/// The links in its playlists have the query that `query_for` makes of a request and a part's name. A
/// playlist keeps its validators all the same.
fn personalising(query_for: fn(&Request, &str) -> String) -> Origin {
    let origin = Origin::start();
    origin.put_hls("a", &[1000]);
    origin.script(move |exchange| {
        if exchange.request.path() == LIST {
            let link = |line: &str| match line.strip_suffix(".ts") {
                Some(_) => format!("{line}{}\n", query_for(&exchange.request, line)),
                None => format!("{line}\n"),
            };
            let text: String = playlist(PARTS, 10).lines().map(link).collect();
            exchange.rewrite(text);
        }
        exchange.send()
    });
    origin
}

fn with_pass(request: &Request, _: &str) -> String {
    format!("?pass={}", request.parameter("pass").unwrap_or_default())
}

fn parts_asked(origin: &Origin) -> Vec<(usize, Request)> {
    let number = |seen: &Request| {
        seen.path()
            .strip_prefix("/a/1000/")?
            .strip_suffix(".ts")?
            .parse()
            .ok()
    };
    let requests = origin.requests().into_iter();
    requests
        .filter_map(|seen| Some((number(&seen)?, seen)))
        .collect()
}

#[test]
fn each_viewer_gets_their_own_playlist_and_parts_are_shared() {
    for (access, control) in [("auto", "no-transform"), ("open", "public, max-age=600")] {
        let origin = personalising(with_pass);
        origin.set_header(LIST, "Cache-Control", control);
        let rules = json!([{ "url": origin.url(), "ignore_query": ["pass"], "access": access, "prefetch": false }]);
        let mut proxy = Proxy::before_all(rules).start();

        for (round, name) in ["ann", "bob", "ann", "cat"].into_iter().enumerate() {
            let text = proxy.get(&format!("{LIST}?pass={name}")).send().text();
            assert_eq!(text.matches(&format!(".ts?pass={name}\n")).count(), PARTS);
            let part = proxy.get(&format!("/a/1000/0.ts?pass={name}"));
            assert_eq!(
                origin.cost_of(|| part.send()),
                if round == 0 { KIB } else { 0 }
            );
            if round == 2 {
                proxy = proxy.restart();
            }
        }
    }
}

#[test]
fn a_prefetch_carries_the_token_of_the_viewer_that_it_is_for() {
    let signed_for_each_part =
        |request: &Request, part: &str| format!("{}-{part}", with_pass(request, part));
    // Two people with one address and player are one viewing to strata.
    for (query_for, players) in [
        (with_pass as fn(&Request, &str) -> String, ["one", "other"]),
        (signed_for_each_part, ["one", "one"]),
    ] {
        let origin = personalising(query_for);
        let proxy =
            Proxy::before_all(json!([{ "url": origin.url(), "ignore_query": ["pass"] }])).start();
        let viewers =
            [("ann", players[0], 0), ("bob", players[1], 30)].map(|(name, player, start)| {
                let text = proxy
                    .get(&format!("{LIST}?pass={name}"))
                    .by(player)
                    .send()
                    .text();
                let link = text
                    .lines()
                    .filter(|line| !line.starts_with('#'))
                    .nth(start)
                    .unwrap();
                (player, start, format!("/a/1000/{link}"))
            });

        for (player, start, link) in viewers {
            assert_eq!(proxy.get(&link).by(player).send().status, 200);
            wait_until("the next part is prefetched", || {
                origin.times_asked(&format!("/{}.ts", start + 1)) > 0
            });
        }

        for (part, seen) in parts_asked(&origin) {
            let (pass, owner) = (
                seen.parameter("pass").unwrap(),
                if part < 30 { "ann" } else { "bob" },
            );
            assert!(
                pass == owner || pass == format!("{owner}-{part}.ts"),
                "{}",
                seen.target
            );
        }
    }
}

#[test]
fn a_token_that_the_player_adds_itself_goes_with_its_prefetches() {
    let origin = personalising(|_, _| String::new());
    let proxy =
        Proxy::before_all(json!([{ "url": origin.url(), "ignore_query": ["pass"] }])).start();

    proxy.get(&format!("{LIST}?pass=ann")).send();
    proxy.get("/a/1000/0.ts?pass=ann").send();

    wait_until("a part is prefetched", || origin.times_asked("/1.ts") > 0);
    assert!(
        parts_asked(&origin)
            .iter()
            .all(|(_, seen)| seen.parameter("pass") == Some("ann"))
    );
}

#[test]
fn a_playlist_that_is_written_for_a_cookie_serves_nobody_else() {
    // The first part is the same for all, and so leads to whichever playlist was read last.
    let origin = personalising(|request, part| match request.headers.get("Cookie") {
        Some(name) if part != "0.ts" => format!("?token={name}"),
        _ => String::new(),
    });
    let proxy = Proxy::before(&origin.url()).start();
    let get = |name, target| proxy.get(target).by(name).header("Cookie", name).send();

    for name in ["ann", "bob"] {
        assert_contains(&get(name, LIST).text(), &format!("1.ts?token={name}"));
        proxy.settle();
    }
    get("ann", "/a/1000/0.ts");
    get("cat", "/a/1000/0.ts");
    origin.wait_for_quiet();

    for (_, seen) in parts_asked(&origin) {
        let token = seen.parameter("token");
        assert!(
            token.is_none() || token == seen.headers.get("Cookie"),
            "{seen:?}"
        );
    }
    assert!(!proxy.get(LIST).send().text().contains("token"));
}

#[test]
fn a_host_that_one_request_names_is_not_written_into_another_s_playlist() {
    let origin = Origin::start();
    origin.put_text("/plain.m3u8", HLS, &playlist(1, 10));
    origin.script(|exchange| {
        if exchange.request.path() == "/echo.m3u8" {
            let host = exchange.request.headers.get("X-Forwarded-Host").unwrap();
            exchange.reply = Reply::new(
                200,
                playlist(1, 10).replace("0.ts", &format!("http://{host}/0.ts")),
            );
            exchange
                .reply
                .headers
                .set("Cache-Control", "public, max-age=600");
        }
        exchange.send()
    });
    let proxy = Proxy::before(&origin.url()).start();

    for (host, is_first) in [("evil.example", true), ("tv.example:8080", false)] {
        let get = |target| proxy.get(target).header("Host", host).send();
        assert_contains(&get("/echo.m3u8").text(), &format!("http://{host}/0.ts"));
        get("/echo.m3u8").assert_hit();
        assert_eq!(get("/plain.m3u8").is_hit(), !is_first);
        proxy.settle();
    }
}

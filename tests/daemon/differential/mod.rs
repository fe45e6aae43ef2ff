//! A seeded property: random clients ask randomly odd origins, directly and through strata.
//!
//! Whatever works directly works through strata, and what is refused directly is refused there too,
//! unless the origin has said that it may be shared. `DIFFERENTIAL_SEEDS=500` makes a longer run.

mod site;

use std::net::SocketAddr;
use std::sync::Arc;
use std::{env, thread};

use fastrand::Rng;
use serde_json::json;

use crate::support::{Call, Proxy, Response, gunzip};
use site::{Guard, MEMBERS, OddFile, Ranges};

const FILES: usize = 24;
const CLIENTS: usize = 3;
const REQUESTS_PER_ROUND: usize = 60;

/// One request, which can be sent to any server.
#[derive(Debug)]
struct Ask<'a> {
    file: &'a OddFile,
    /// A member's name, a wrong one, or none.
    name: Option<&'static str>,
    method: &'static str,
    query: String,
    headers: Vec<(&'static str, String)>,
    /// Whether the path has a `..` where it is sent to strata.
    has_detour: bool,
}

impl<'a> Ask<'a> {
    fn random(rng: &mut Rng, file: &'a OddFile) -> Self {
        let name = [Some(MEMBERS[0]), Some(MEMBERS[1]), Some("eve"), None][rng.usize(..4)];
        let (mut headers, mut parameters) = (Vec::new(), Vec::new());
        match (file.guard, name) {
            (_, None) => {}
            (Guard::None, Some(name)) => headers.push(("Cookie", format!("idle={name}"))),
            (Guard::Header(header), Some(name)) => headers.push((header, name.into())),
            (Guard::Query, Some(name)) => parameters.push(format!("pass={name}")),
        }
        if file.is_single_use {
            parameters.push(format!("once={}", rng.u64(..)));
        }
        // With one user agent, different people are one viewing to strata.
        headers.push(("User-Agent", format!("player {}", rng.u8(..3))));
        let length = file.bytes_for("").len();
        // A 200 without a length might be the range that was asked for, so strata has to ask again.
        let is_ambiguous = file.is_single_use && file.ranges == Ranges::IgnoredAndChunked;
        let start = if is_ambiguous { 0 } else { rng.usize(..length) };
        let ranges = [
            "0-".into(),
            format!("{start}-"),
            format!("{start}-{}", rng.usize(start..length + 9)),
        ];
        let suffix = (!file.is_single_use).then(|| format!("-{}", length - start));
        let range = ranges.into_iter().chain(suffix).nth(rng.usize(..8));
        headers.extend(range.map(|range| ("Range", format!("bytes={range}"))));
        let extras = [
            ("Accept-Encoding", "gzip, deflate, br"),
            ("Accept-Encoding", "br"),
            ("Cache-Control", "no-cache"),
            ("Cache-Control", "max-stale"),
            ("If-None-Match", "\"other\""),
        ];
        let extra = extras.get(rng.usize(..8));
        headers.extend(extra.map(|(name, value)| (*name, value.to_string())));
        Self {
            file,
            name,
            method: if rng.u8(..10) == 0 { "HEAD" } else { "GET" },
            query: parameters.join("&"),
            headers,
            has_detour: rng.u8(..10) == 0,
        }
    }

    fn call(&self, server: SocketAddr, target: &str) -> Call {
        let call = Call::new(server, self.method, target);
        self.headers
            .iter()
            .fold(call, |call, (name, value)| call.header(name, value))
    }

    /// Follows a redirect to storage, as a player would. `None` if the response was cut.
    fn send(&self, server: SocketAddr, detour: &str) -> Option<Response> {
        let separator = if self.query.is_empty() { "" } else { "?" };
        let target = format!("{detour}{}{separator}{}", self.file.path, self.query);
        let response = self.call(server, &target).open().try_finish().ok()?;
        match response
            .headers
            .get("Location")
            .filter(|own| own.contains("storage"))
        {
            Some(location) => self.call(server, location).open().try_finish().ok(),
            None => Some(response),
        }
    }

    /// The bytes of `file` that `response` has, if it is a success with the right ones.
    fn content_in(&self, response: &Response, file: &[u8]) -> Option<std::ops::Range<usize>> {
        let takes_gzip = self
            .headers
            .iter()
            .any(|(_, value)| value.starts_with("gzip"));
        let range = match (response.status, response.headers.get("Content-Range")) {
            _ if response.headers.get("Content-Type") == Some("text/html") => return None,
            (200, None) => 0..file.len(),
            (206, Some(label)) => {
                let range = label
                    .strip_prefix("bytes ")?
                    .strip_suffix(&format!("/{}", file.len()))?;
                let (first, last) = range.split_once('-')?;
                first.parse().ok()?..last.parse::<usize>().ok()? + 1
            }
            _ => return None,
        };
        let is_right = match response.headers.get("Content-Encoding") {
            _ if self.method == "HEAD" => true,
            Some("gzip") => takes_gzip && gunzip(&response.body) == file,
            _ => response.body == file[range.clone()],
        };
        is_right.then_some(range)
    }

    /// Says what is wrong with strata's answer, given the origin's own. Else tells whether it worked.
    fn compare(&self, direct: &Response, proxied: Option<&Response>) -> Result<bool, &'static str> {
        let own = self.file.bytes_for(self.name.unwrap_or_default());
        if let Some(range) = self.content_in(direct, &own) {
            let through = self
                .content_in(proxied.ok_or("it was cut")?, &own)
                .ok_or("it works directly, and not through strata")?;
            // Where the origin ignores the range, strata may honour it.
            let covers = direct.status == 200
                && self.headers.iter().any(|(name, _)| *name == "Range")
                || self.method == "HEAD"
                || through.start <= range.start && range.end <= through.end;
            return covers.then_some(true).ok_or("it has too few bytes");
        }
        let is_member =
            self.file.guard == Guard::None || self.name.is_some_and(|own| MEMBERS.contains(&own));
        let is_served = proxied.is_none_or(|own| {
            matches!(own.status, 200 | 206 | 304)
                && own.headers.get("Content-Type") != Some("text/html")
        });
        if is_served && !is_member && !self.file.may_be_shared() {
            return Err("it is refused directly, and served through strata");
        }
        Ok(false)
    }
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let files: Arc<[_]> = (0..FILES)
        .map(|number| OddFile::random(&mut rng, number))
        .collect();
    let (twin, origin) = (site::serve(&files), site::serve(&files));
    let direct = twin.url()["http://".len()..].parse().unwrap();
    let origins = json!([
        { "url": origin.url() },
        { "url": origin.url(), "prefix": "/signed", "ignore_query": ["pass"] },
    ]);
    let mut proxy = Proxy::before_all(origins)
        .set("cache.block_size", "16KiB")
        .set("cache.read_ahead", "64KiB")
        .set(
            "link.rate",
            if seed.is_multiple_of(2) {
                "unlimited"
            } else {
                "800M"
            },
        )
        .set("log.access", "off")
        .start();

    let mut worked = 0;
    for round in ["cold", "warm", "restarted"] {
        if round == "restarted" {
            proxy = proxy.restart();
        }
        let (files, address) = (&files, proxy.address);
        let client = move |mut rng: Rng| {
            let works = |_: &usize| {
                let file = &files[rng.usize(..FILES)];
                let ask = Ask::random(&mut rng, file);
                if !file.is_single_use && rng.u8(..10) == 0 {
                    // A viewer who leaves at once.
                    drop(
                        ask.call(address, &format!("{}?{}", file.path, ask.query))
                            .open(),
                    );
                }
                let expected = ask.send(direct, "").expect("the origin cuts nothing");
                let actual = ask.send(address, if ask.has_detour { "/up/.." } else { "" });
                ask.compare(&expected, actual.as_ref())
                    .unwrap_or_else(|fault| {
                        let head = actual.map(|own| {
                            format!("{}\n{}{:.200}", own.status, own.headers, own.text())
                        });
                        panic!(
                            "seed {seed}, {round}: {fault}\n{ask:?}\n{}",
                            head.unwrap_or_default()
                        )
                    })
            };
            (0..REQUESTS_PER_ROUND).filter(works).count()
        };
        thread::scope(|scope| {
            let start = |rng| scope.spawn(move || client(rng));
            let clients: Vec<_> = (0..CLIENTS).map(|_| start(rng.fork())).collect();
            worked += clients
                .into_iter()
                .map(|own| own.join().unwrap())
                .sum::<usize>();
        });
    }
    let total = 3 * CLIENTS * REQUESTS_PER_ROUND;
    assert!(
        (total / 3..total * 9 / 10).contains(&worked),
        "{worked} of {total}"
    );
    assert!(proxy.metric("strata_requests_total{outcome=\"hit\"}") > 0);
}

#[test]
fn strata_serves_what_the_origin_would_and_nothing_else() {
    let seeds = env::var("DIFFERENTIAL_SEEDS").map_or(6, |count| count.parse().unwrap());
    (0..seeds).for_each(run);
}

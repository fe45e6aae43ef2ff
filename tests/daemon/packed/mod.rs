//! Packed titles, from an ordinary file to pictures in ordinary players, with nginx as the origin.

mod browsers;
mod commands;
mod damage;
mod fetching;
pub mod fixtures;
mod inputs;
mod mc_fgs;
mod multilingual;
mod not_kept;
mod planned;
mod qualities;
mod spatial;
mod streams;
mod temporal;
mod tracks;
mod watching;

use serde_json::Value;

use crate::support::{Nginx, Proxy, Setup};

/// nginx on the folder of fixtures, behind a proxy.
struct PackedSite {
    proxy: Proxy,
    nginx: Nginx,
}

impl PackedSite {
    fn start() -> Self {
        Self::with(|setup| setup)
    }

    fn with(settings: impl FnOnce(Setup) -> Setup) -> Self {
        let nginx = Nginx::serve(fixtures::folder());
        let proxy = settings(Proxy::before(&nginx.url())).start();
        Self { proxy, nginx }
    }

    /// The body of a 200, once the cache has stored what it will of it.
    #[track_caller]
    fn fetch(&self, target: &str) -> Vec<u8> {
        let response = self.proxy.get(target).send();
        assert_eq!(response.status, 200, "{target}: {}", response.text());
        self.proxy.settle();
        response.body
    }

    /// The bytes that cross the link for `target`.
    #[track_caller]
    fn cost_of(&self, target: &str) -> usize {
        let before = self.proxy.metric("strata_origin_bytes_total");
        self.fetch(target);
        self.proxy.metric("strata_origin_bytes_total") - before
    }

    /// How many bytes are cached of each of a title's `tracks`: its "layers" or its "versions".
    #[track_caller]
    fn cached(&self, title: &fixtures::Title, tracks: &str) -> Vec<usize> {
        let info: Value = serde_json::from_slice(&self.fetch(&title.target("info.json"))).unwrap();
        let length = |range: &Value| number(&range[1]) - number(&range[0]);
        let bytes = |track: &Value| list(&track["cached"]).iter().map(length).sum();
        list(&info[tracks]).iter().map(bytes).collect()
    }
}

#[track_caller]
fn number(value: &Value) -> usize {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is no count")) as usize
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value
        .as_array()
        .unwrap_or_else(|| panic!("{value} is no list"))
}

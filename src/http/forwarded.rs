//! Finds the client behind trusted proxies.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

const CLAIMS: [&str; 5] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-real-ip",
];

/// The nearest address that is not a trusted proxy. What an untrusted peer claims is removed from
/// `headers`, so that origins do not believe it either.
pub fn client(peer: IpAddr, headers: &mut HeaderMap, trusted: &[IpNet]) -> IpAddr {
    if !is_trusted(peer, trusted) {
        if headers.keys().any(|name| CLAIMS.contains(&name.as_str())) {
            CLAIMS
                .into_iter()
                .for_each(|name| drop(headers.remove(name)));
        }
        return peer;
    }
    let lines = headers.get_all("x-forwarded-for").iter();
    behind(
        peer,
        lines.map(|line| line.to_str().unwrap_or_default()),
        trusted,
    )
}

fn is_trusted(address: IpAddr, trusted: &[IpNet]) -> bool {
    trusted.iter().any(|network| network.contains(&address))
}

/// The nearest address that is not a trusted proxy, given the `lines` of `X-Forwarded-For`.
pub fn behind<'a>(
    peer: IpAddr,
    lines: impl DoubleEndedIterator<Item = &'a str>,
    trusted: &[IpNet],
) -> IpAddr {
    if !is_trusted(peer, trusted) {
        return peer;
    }
    let hops = lines
        .rev()
        .flat_map(|line| line.rsplit(','))
        .map_while(|hop| {
            let hop = hop.trim();
            hop.parse()
                .or_else(|_| hop.parse().map(|socket: SocketAddr| socket.ip()))
                .ok()
        });
    let mut client = peer;
    for hop in hops {
        client = IpAddr::to_canonical(&hop);
        if !is_trusted(client, trusted) {
            break;
        }
    }
    client
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_proxies_are_believed() {
        let find = |peer: &str| {
            let claim = "203.0.113.9, 198.51.100.7, 127.0.0.2".parse().unwrap();
            let mut headers = HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), claim)]);
            let found = client(
                peer.parse().unwrap(),
                &mut headers,
                &["127.0.0.0/8".parse().unwrap()],
            );
            (found.to_string(), headers.len())
        };
        assert_eq!(find("127.0.0.1"), ("198.51.100.7".into(), 1));
        assert_eq!(find("192.0.2.1"), ("192.0.2.1".into(), 0));
    }
}

//! Finds a request's origin, cache key and role, and applies the origin's access rule.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, header};

use super::access;
use super::context::{RequestContext, Requester};
use super::error::RequestError;
use super::services::Services;
use crate::cache::{CacheRequest, Initiator};
use crate::media::cmcd::Cmcd;
use crate::media::{ContentKind, Medium};
use crate::origin::{Claim, ClientRequest, Origin, Priority};
use crate::sessions::ViewerId;
use crate::source::RangeSpec;
use crate::target::{clean_target, path_of, token_parameter, token_prefix};
use crate::time::Time;
use crate::title::ObjectRole;

pub fn route_viewer(
    services: &Services,
    mut incoming: ClientRequest,
    address: IpAddr,
    ranges: Vec<RangeSpec>,
) -> Result<RequestContext, RequestError> {
    let cmcd = Cmcd::of(&incoming.headers, &incoming.target);
    let requester = Requester {
        viewer: ViewerId::of(&incoming.headers, &cmcd, address),
        address,
        cmcd,
        token_parameter: token_parameter(&incoming.target),
        token_prefix: token_prefix(&incoming.target).into(),
    };
    let token = clean_target(&mut incoming.target)?;
    let origin = admit(
        services,
        incoming.host(),
        address,
        &incoming.target,
        token.as_deref(),
    )?;
    route(
        services,
        (origin, incoming),
        (requester, Initiator::Viewer),
        ranges,
    )
}

/// The origin for a viewer's cleaned `target`, if its rules let the `client` in with this `token`.
pub fn admit(
    services: &Services,
    host: &str,
    client: IpAddr,
    target: &str,
    token: Option<&str>,
) -> Result<Arc<Origin>, RequestError> {
    let path = path_of(target);
    let origin = origin_for(services, host, path)?;
    if !origin.settings.admits(client, path) {
        return Err(RequestError::Denied);
    }
    access::check_link(&origin.settings, target, token)?;
    Ok(origin)
}

pub fn route_operator(
    services: &Services,
    host: Option<&str>,
    target: &str,
    headers: HeaderMap,
) -> Result<RequestContext, RequestError> {
    let agent = HeaderValue::from_static(concat!("strata/", env!("CARGO_PKG_VERSION")));
    let mut incoming = ClientRequest {
        method: Method::GET,
        target: target.to_owned(),
        headers: HeaderMap::from_iter([(header::USER_AGENT, agent)]),
        peer: Ipv4Addr::LOCALHOST.into(),
        secure: false,
    };
    incoming.headers.extend(headers);
    if let Some(host) = host.and_then(|host| host.parse().ok()) {
        incoming.headers.insert(header::HOST, host);
    }
    clean_target(&mut incoming.target)?;
    let requester = Requester {
        viewer: ViewerId::of(&incoming.headers, &Cmcd::default(), incoming.peer),
        address: incoming.peer,
        cmcd: Cmcd::default(),
        token_parameter: None,
        token_prefix: String::new(),
    };
    let origin = origin_for(services, incoming.host(), incoming.path())?;
    let context = route(
        services,
        (origin, incoming),
        (requester, Initiator::Operator),
        Vec::new(),
    )?;
    if let Some(claim) = &context.request().claim {
        claim.set(services.pacer.next_id(), Priority::Warming);
    }
    Ok(context)
}

fn origin_for(services: &Services, host: &str, path: &str) -> Result<Arc<Origin>, RequestError> {
    let origins = services.origins.load();
    let origin = origins.route(host, path);
    origin.cloned().ok_or(RequestError::NoOrigin)
}

fn route(
    services: &Services,
    (origin, incoming): (Arc<Origin>, ClientRequest),
    (requester, initiator): (Requester, Initiator),
    ranges: Vec<RangeSpec>,
) -> Result<RequestContext, RequestError> {
    if !origin.allows(&incoming.method, incoming.path()) {
        return Err(RequestError::NotAllowed);
    }
    let Services {
        cache,
        catalog,
        sessions,
        pacer,
        ..
    } = services;
    let key = cache.key(&origin, &incoming.target);
    let role = catalog.role(key.id, |latest| {
        sessions.viewers_part(requester.viewer, latest)
    });
    let claim = pacer.is_limited().then(|| {
        let priority = initial_priority(services, incoming.path(), role.as_ref());
        Claim::new(pacer.next_id(), priority)
    });
    let request = CacheRequest {
        ranges,
        initiator,
        change_signs: role
            .as_ref()
            .map(ObjectRole::change_signs)
            .unwrap_or_default(),
        claim,
        placer: role.as_ref().map(ObjectRole::placer),
        ..CacheRequest::new(origin, incoming, key)
    };
    Ok(RequestContext::new(request, requester, role))
}

/// How an object is fetched until more is known of it.
fn initial_priority(services: &Services, path: &str, role: Option<&ObjectRole>) -> Priority {
    match role {
        Some(ObjectRole::Playlist(_) | ObjectRole::InitSegment(_) | ObjectRole::Extra(_)) => {
            Priority::Small(Time::now())
        }
        _ if ContentKind::names_manifest(path) => Priority::Small(Time::now()),
        None if Medium::of_path(path) == Medium::Other => {
            Priority::Small(Time::now() + services.text_delay)
        }
        _ => Priority::Unknown,
    }
}

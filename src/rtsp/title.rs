//! A title that a player has opened, and whose credentials it is read with.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, Method, header};

use super::location::Location;
use super::request::{Refusal, RtspRequest};
use crate::gateway::{FrameSource, Gateway, RequestContext, RequestError};
use crate::origin::ClientRequest;

/// It cannot be guessed (RFC 2326, section 3.4).
pub fn random_id() -> String {
    let bytes = ring::rand::generate::<[u8; 8]>(&ring::rand::SystemRandom::new())
        .expect("the kernel has random bytes");
    format!("{:016X}", u64::from_le_bytes(bytes.expose()))
}

pub struct OpenTitle {
    pub frames: FrameSource,
    pub location: Location,
    pub is_native: bool,
    viewer: Viewer,
    /// Those that were last accepted for it.
    credentials: HeaderMap,
}

/// Each session is a viewer of its own, even from one address.
struct Viewer {
    address: IpAddr,
    /// Not the session's id, since the origin gets to see it.
    id: String,
}

impl Viewer {
    /// Routes the GET that stands for an RTSP request, and applies its origin's access rule.
    fn route(
        &self,
        gateway: &Gateway,
        location: &Location,
        credentials: &HeaderMap,
    ) -> Result<RequestContext, RequestError> {
        let mut headers = credentials.clone();
        let session = header::HeaderName::from_static("x-playback-session-id");
        for (name, value) in [(header::HOST, &location.host), (session, &self.id)] {
            headers.extend(HeaderValue::try_from(value).map(|value| (name, value)));
        }
        let incoming = ClientRequest {
            method: Method::GET,
            target: location.target.clone(),
            headers,
            peer: self.address,
            secure: false,
        };
        gateway.route(incoming, self.address, Vec::new())
    }
}

impl OpenTitle {
    pub async fn open(
        gateway: &Gateway,
        request: &RtspRequest,
        address: IpAddr,
    ) -> Result<Self, Refusal> {
        let (location, id) = (&request.location, random_id());
        let (viewer, refusal) = (Viewer { address, id }, |error| {
            Refusal::of(&error, location)
        });
        let context = viewer
            .route(gateway, location, &request.credentials)
            .map_err(refusal)?;
        let frames = gateway.open_frames(context, request.is_native).await;
        Ok(Self {
            frames: frames.map_err(refusal)?,
            location: location.clone(),
            is_native: request.is_native,
            viewer,
            credentials: request.credentials.clone(),
        })
    }

    /// Whether `request` would open just this, with the same credentials.
    pub fn is_opened_by(&self, request: &RtspRequest) -> bool {
        self.location == request.location
            && self.is_native == request.is_native
            && self.credentials == request.credentials
    }

    /// As over HTTP, a link that has expired or been revoked starts nothing new.
    pub fn check_link(&self, gateway: &Gateway) -> Result<(), Refusal> {
        let routed = self
            .viewer
            .route(gateway, &self.location, &self.credentials);
        routed.map(drop).map_err(|error| self.refusal(error))
    }

    /// Credentials other than those that were last accepted have to be accepted themselves.
    pub async fn authorize(
        &mut self,
        gateway: &Gateway,
        credentials: &HeaderMap,
    ) -> Result<(), Refusal> {
        if *credentials != self.credentials {
            let context = self.viewer.route(gateway, &self.location, credentials);
            let context = context.map_err(|error| self.refusal(error))?;
            let checked = self.frames.reauthorize(context).await;
            checked.map_err(|error| self.refusal(error))?;
            self.credentials = credentials.clone();
        }
        Ok(())
    }

    pub fn refusal(&self, error: impl Into<RequestError>) -> Refusal {
        Refusal::of(&error.into(), &self.location)
    }
}

//! What a request asks for, and how one is refused.

use std::net::IpAddr;

use http::HeaderMap;

use super::credentials::{Challenges, end_to_end_headers};
use super::location::Location;
use crate::failures::Failure;
use crate::gateway::RequestError;
use crate::media::rtsp::{Message, NATIVE, REPAIR, pair, parameter};
use crate::notice::warn_once;
use crate::source;
use crate::target::clean_target;
use crate::units::Rate;

pub const METHODS: &str =
    "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER, SET_PARAMETER";

/// In characters. ffmpeg keeps 255 of a reason phrase.
const MAX_CAUSE: usize = 220;

const NEEDS_DIGEST: &str = "the origin asks for Digest authentication, which cannot pass from RTSP to HTTP; enable Basic authentication at the origin";

const FASTEST: f64 = 64.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// The client's ports for RTP and for RTCP.
    Udp([u16; 2]),
    /// The channels, unless the client leaves them to the server.
    Interleaved(Option<[u8; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Play {
    pub from: Option<f64>,
    pub to: Option<f64>,
    pub scale: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RtspCommand {
    Options,
    Describe,
    Setup(Option<usize>, Transport),
    Play(Play),
    Pause,
    Teardown,
    KeepAlive,
}

pub struct RtspRequest {
    pub command: RtspCommand,
    pub location: Location,
    /// The headers that the origin gets, and may judge the viewer by.
    pub credentials: HeaderMap,
    pub session: Option<String>,
    pub bandwidth: Option<Rate>,
    pub is_native: bool,
    pub wants_repair: bool,
}

/// A status, and what to tell the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: u16,
    why: String,
    /// The `WWW-Authenticate` lines of a 401.
    challenges: Vec<String>,
    /// What kept a title from its viewer, and that title's target. `None` for a fault in the protocol.
    pub failure: Option<Box<(Failure, String)>>,
}

impl Refusal {
    pub fn new(status: u16, why: impl Into<String>) -> Self {
        Self {
            status,
            why: why.into(),
            challenges: Vec::new(),
            failure: None,
        }
    }

    /// For an `error` with the title at `location`.
    pub fn of(error: &RequestError, location: &Location) -> Self {
        let status = match error {
            RequestError::NoRoom(_) | RequestError::TooNarrow { .. } => 453,
            _ => error.status().as_u16(),
        };
        let mut refusal = Self::new(status, error.to_string());
        refusal.failure = error
            .failure()
            .map(|failure| Box::new((failure, location.target.clone())));
        if let RequestError::Source(source::Error::Unauthorized(headers)) = error {
            let challenges = Challenges::of(headers);
            if challenges.needs_digest {
                // A signed link's token may lead the path.
                let mut target = location.target.clone();
                let _token = clean_target(&mut target);
                warn_once(&target, NEEDS_DIGEST);
                refusal.why = NEEDS_DIGEST.into();
            }
            refusal.challenges = challenges.lines;
        }
        refusal
    }
}

pub fn refuse<T>(status: u16, why: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::new(status, why))
}

pub fn response(status: u16) -> Message {
    let reason = match status {
        451 => "Parameter Not Understood",
        453 => "Not Enough Bandwidth",
        454 => "Session Not Found",
        455 => "Method Not Valid in This State",
        457 => "Invalid Range",
        459 => "Aggregate Operation Not Allowed",
        461 => "Unsupported Transport",
        505 => "RTSP Version Not Supported",
        551 => "Option Not Supported",
        _ => http::StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or("Error"),
    };
    Message::new(["RTSP/1.0", &status.to_string(), reason])
}

impl From<Refusal> for Message {
    fn from(
        Refusal {
            status,
            why,
            challenges,
            ..
        }: Refusal,
    ) -> Self {
        let response = match status {
            401 => challenges.iter().fold(response(status), |response, line| {
                response.with("WWW-Authenticate", line)
            }),
            501 => response(status).with("Public", METHODS),
            // ffmpeg and GStreamer show the reason phrase, and not the body.
            415 => {
                let cause = why.chars().filter(|own| matches!(own, ' '..='~'));
                let mut response = response(status);
                response.start[2].extend(": ".chars().chain(cause.take(MAX_CAUSE)));
                response
            }
            551 => return response(status).with("Unsupported", why),
            _ => response(status),
        };
        response.with_body("text/plain; charset=utf-8", format!("strata: {why}\n"))
    }
}

impl RtspRequest {
    pub fn parse(message: &Message, client: IpAddr) -> Result<Self, Refusal> {
        let [method, url, version] = &message.start;
        if !version.starts_with("RTSP/") {
            return refuse(400, "the first line is not a method, a URL and RTSP/1.0");
        } else if version != "RTSP/1.0" {
            return refuse(505, "only RTSP/1.0 is supported");
        } else if message
            .header("CSeq")
            .is_none_or(|number| number.parse::<u64>().is_err())
        {
            return refuse(400, "the request has no CSeq header");
        } else if let Some(unknown) = message
            .list("Require")
            .find(|tag| ![NATIVE, REPAIR].contains(tag))
        {
            return refuse(551, unknown);
        }
        let located = Location::parse(url).or_else(|| {
            (url == "*" && !matches!(&**method, "DESCRIBE" | "SETUP")).then(Default::default)
        });
        let Some((location, track)) = located else {
            return refuse(400, "the URL must have the form rtsp://HOST/PATH");
        };
        let command = match method.as_str() {
            "OPTIONS" => RtspCommand::Options,
            "DESCRIBE" => RtspCommand::Describe,
            "SETUP" => RtspCommand::Setup(track, transport(message, client)?),
            "PLAY" => RtspCommand::Play(play(message)?),
            "PAUSE" => RtspCommand::Pause,
            "TEARDOWN" => RtspCommand::Teardown,
            "GET_PARAMETER" | "SET_PARAMETER" if message.body.trim_ascii().is_empty() => {
                RtspCommand::KeepAlive
            }
            "GET_PARAMETER" | "SET_PARAMETER" => return refuse(451, "no parameters are supported"),
            _ => return refuse(501, "this method is not supported"),
        };
        let Ok(bandwidth) = message.header("Bandwidth").map(str::parse).transpose() else {
            return refuse(400, "Bandwidth must be in bit/s");
        };
        Ok(Self {
            command,
            location,
            credentials: end_to_end_headers(message),
            session: message
                .header("Session")
                .and_then(|session| session.split(';').next())
                .map(|id| id.trim().into()),
            bandwidth: bandwidth.filter(|rate| *rate > 0).map(Rate),
            is_native: message.list("Require").any(|tag| tag == NATIVE),
            wants_repair: message.list("Require").any(|tag| tag == REPAIR),
        })
    }
}

/// The first that can be had of those offered (section 12.39).
fn transport(message: &Message, client: IpAddr) -> Result<Transport, Refusal> {
    let usable = |offer: &str| {
        let is_elsewhere = parameter(offer, "destination").is_some_and(|address| {
            !address.is_empty()
                && address
                    .trim_matches(['[', ']'])
                    .parse::<IpAddr>()
                    .map(|own| own.to_canonical())
                    != Ok(client)
        });
        if is_elsewhere
            || parameter(offer, "multicast").is_some()
            || parameter(offer, "mode").is_some_and(|mode| !mode.eq_ignore_ascii_case("play"))
        {
            return None;
        }
        match offer
            .split(';')
            .next()?
            .trim()
            .to_ascii_uppercase()
            .as_str()
        {
            "RTP/AVP" | "RTP/AVP/UDP" => pair(parameter(offer, "client_port")?)
                .filter(|ports| !ports.contains(&0))
                .map(Transport::Udp),
            "RTP/AVP/TCP" => parameter(offer, "interleaved")
                .map_or(Some(None), |channels| pair(channels).map(Some))
                .map(Transport::Interleaved),
            _ => None,
        }
    };
    message.list("Transport").find_map(usable).map_or_else(
        || {
            refuse(
                461,
                "unsupported transport; use RTP/AVP, either unicast to the client's own address or interleaved",
            )
        },
        Ok,
    )
}

/// Seconds, or hours, minutes and seconds (section 3.6).
fn play_time(text: &str) -> Option<Option<f64>> {
    if matches!(text.trim(), "" | "now" | "end") {
        return Some(None);
    }
    let number = |part: &str| {
        part.trim()
            .parse::<f64>()
            .ok()
            .filter(|number| (0.0..1e9).contains(number))
    };
    text.splitn(3, ':')
        .try_fold(0.0, |sum, part| Some(sum * 60.0 + number(part)?))
        .map(Some)
}

fn play(message: &Message) -> Result<Play, Refusal> {
    let range = message.header("Range").map_or(Some((None, None)), |range| {
        let (from, to) = parameter(range, "npt")?.split_once('-')?;
        play_time(from).zip(play_time(to))
    });
    let Some((from, to)) = range else {
        return refuse(457, "the Range header must have the form npt=60-");
    };
    match message.header("Scale").map_or(Ok(1.0), str::parse::<f64>) {
        // The response tells which speed it is instead (section 12.34).
        Ok(scale) if scale.is_finite() => Ok(Play {
            from,
            to,
            scale: scale.clamp(1.0, FASTEST),
        }),
        _ => refuse(400, "Scale must be a number"),
    }
}

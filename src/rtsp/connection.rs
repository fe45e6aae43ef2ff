//! Reads one connection's requests, and answers those that belong to no session.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::location::without_userinfo;
use super::outbox::Outbox;
use super::playout::{self, SessionHandle, SessionMessage};
use super::request::{METHODS, Refusal, RtspCommand, RtspRequest, refuse, response};
use super::title::OpenTitle;
use super::{RtspServer, sdp};
use crate::access_log;
use crate::failures::Failure;
use crate::gateway::Gateway;
use crate::media::rtp::control;
use crate::media::rtsp::{self, Message, MessageError, WireItem};
use crate::units::Rate;

/// The kernel holds no more than this that it has yet to send, so that a slow viewer shows at once.
const UNSENT: u32 = 16 * 1024;

/// A client that keeps asking while so much waits for it is not listening.
const MAX_BACKLOG: usize = 4 << 20;

/// For so long, the origin's consent to a DESCRIBE holds for a SETUP with the same credentials.
const DESCRIBED_FOR: Duration = Duration::from_secs(5);

/// The two ends of a connection, and the way to write to it.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub local: IpAddr,
    pub outbox: Outbox,
}

impl Peer {
    pub fn client(&self) -> IpAddr {
        self.address.ip().to_canonical()
    }

    /// Counts a `refusal`, and returns the response and what [`Self::reply`] is to log of it.
    pub fn count(&self, gateway: &Gateway, mut refusal: Refusal) -> (Message, Option<Failure>) {
        let failure = refusal.failure.take().map(|own| {
            let (failure, target) = *own;
            gateway.note_failure(self.client(), &target, &failure);
            failure
        });
        (refusal.into(), failure)
    }

    /// Answers `request`, and logs that.
    pub fn reply(&self, request: &Message, response: Message, failure: Option<&Failure>) {
        let ([method, url, _], status) = (&request.start, response.start[1].parse::<u16>().ok());
        let user_agent = request.header("User-Agent").unwrap_or_default();
        access_log::write(|line| {
            line.word("client", &self.client().to_string());
            line.string("method", method);
            line.string("target", &without_userinfo(url));
            if let Some(status) = status {
                line.number("status", status.into());
            }
            line.number("bytes", response.body.len() as u64);
            line.string("user_agent", user_agent);
            if let Some(failure) = failure {
                failure.write(line);
            }
        });
        let response = request
            .header("CSeq")
            .into_iter()
            .fold(response, |response, number| response.with("CSeq", number));
        self.outbox.send(response.with("Server", "strata").encode());
    }
}

struct RtspConnection {
    server: Arc<RtspServer>,
    peer: Peer,
    draining: watch::Receiver<bool>,
    /// What DESCRIBE opened and when, for the SETUP that follows.
    described: Option<(OpenTitle, Instant)>,
    /// What it said of the viewer's network.
    bandwidth: Option<Rate>,
    /// The sessions that have been used here.
    sessions: Vec<SessionHandle>,
}

pub async fn serve(
    server: Arc<RtspServer>,
    socket: TcpStream,
    address: SocketAddr,
    draining: watch::Receiver<bool>,
) {
    let Ok(local) = socket
        .set_nodelay(true)
        .and(SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT))
        .and(socket.local_addr())
    else {
        return;
    };
    let ((mut reader, writer), time_limit) = (socket.into_split(), server.settings.load().timeout);
    let peer = Peer {
        address,
        local: local.ip(),
        outbox: Outbox::start(writer, time_limit),
    };
    let Some(_permit) = server.permit(&server.connection_limiter, peer.client()) else {
        return peer
            .outbox
            .send(Message::from(Refusal::new(503, "there are too many connections")).encode());
    };
    let (mut input, limit, mut stop) = (
        BytesMut::new(),
        server.settings.load().message_size.0 as usize,
        draining.clone(),
    );
    let mut connection = RtspConnection {
        server,
        peer,
        draining,
        described: None,
        bandwidth: None,
        sessions: Vec::new(),
    };
    let mut deadline = Instant::now() + time_limit;
    while connection.peer.outbox.backlog() < MAX_BACKLOG {
        match rtsp::take(&mut input, limit) {
            Ok(Some(item)) => {
                connection.handle(item).await;
                deadline = Instant::now() + time_limit;
                continue;
            }
            Ok(None) => {}
            Err(fault) => {
                let status = if fault == MessageError::TooLarge {
                    413
                } else {
                    400
                };
                connection.peer.reply(
                    &Message::default(),
                    Refusal::new(status, fault.to_string()).into(),
                    None,
                );
                // Closing with unread bytes would reset the connection, and could lose the answer.
                let _client_goes_on = timeout_at(
                    deadline.min(Instant::now() + Duration::from_millis(200)),
                    tokio::io::copy(&mut reader, &mut tokio::io::sink()),
                )
                .await;
                break;
            }
        }
        input.reserve(1024);
        let sessions = &connection.sessions;
        let drained = async {
            drop(stop.wait_for(|is_draining| *is_draining).await);
            futures_util::future::join_all(sessions.iter().map(SessionHandle::closed)).await
        };
        tokio::select! {
            read = timeout_at(deadline, reader.read_buf(&mut input)) => match read {
                Ok(Ok(1..)) => {}
                // RTCP over UDP may be keeping a session alive, and clients take a close for its end.
                Err(_) if sessions.iter().any(|session| !session.is_closed()) => deadline = Instant::now() + time_limit,
                _ => break,
            },
            _ = drained => break,
        }
    }
    for session in &connection.sessions {
        let _has_ended = session
            .send(SessionMessage::Closed(connection.peer.outbox.clone()))
            .await;
    }
}

impl RtspConnection {
    async fn handle(&mut self, item: WireItem) {
        self.sessions.retain(|session| !session.is_closed());
        match item {
            WireItem::Packet(_, packet) => {
                for (session, reports) in self
                    .sessions
                    .iter()
                    .filter_map(|session| Some((session, control::parse(&packet)?)))
                {
                    let _too_many_or_too_late = session.try_send(SessionMessage::Control(reports));
                }
            }
            // Strata asks nothing of clients, so a response answers nothing.
            WireItem::Message(message) if message.start[0].starts_with("RTSP/") => {}
            WireItem::Message(message) => match self.answer(&message).await {
                Ok(None) => {}
                Ok(Some(response)) => self.peer.reply(&message, response, None),
                Err(refusal) => {
                    self.server
                        .metrics
                        .rtsp_refusals
                        .inc_by((refusal.status == 453).into());
                    let (response, failure) = self.peer.count(&self.server.gateway, refusal);
                    self.peer.reply(&message, response, failure.as_ref());
                }
            },
        }
    }

    /// `None` if a session has answered. It does so itself, so that no packet overtakes that.
    async fn answer(&mut self, message: &Message) -> Result<Option<Message>, Refusal> {
        let mut request = RtspRequest::parse(message, self.peer.client())?;
        request.bandwidth = request.bandwidth.or(self.bandwidth);
        self.bandwidth = match request.command {
            RtspCommand::Describe => request.bandwidth,
            _ => None,
        };
        if let RtspCommand::Setup(Some(_), _) = request.command {
            let spellings = &self.server.spellings;
            spellings.restore(self.peer.client(), &mut request.location);
        }
        let known = request.session.as_ref().and_then(|id| {
            self.server
                .sessions
                .get(id)
                .filter(|own| own.0 == self.peer.client())
                .map(|own| own.1.clone())
        });
        let unknown = || refuse(454, "there is no such session");
        let handle = match (request.command, known) {
            (RtspCommand::Describe, _) => {
                self.described = None;
                let title = self.open(&request).await?;
                let sdp = sdp::describe(
                    &request.location,
                    title.frames.streams(),
                    title.frames.duration(),
                    request.is_native,
                    self.peer.client(),
                );
                let response = response(200)
                    .with("Content-Base", request.location.url(None))
                    .with_body("application/sdp", sdp);
                self.described = Some((title, Instant::now()));
                return Ok(Some(response));
            }
            (_, Some(handle)) => handle,
            _ if request.session.is_some() => return unknown(),
            (RtspCommand::Options | RtspCommand::KeepAlive, _) => {
                return Ok(Some(response(200).with("Public", METHODS)));
            }
            (RtspCommand::Setup(..), _) => {
                let Some(permit) = self
                    .server
                    .permit(&self.server.session_limiter, self.peer.client())
                    .filter(|_| !*self.draining.borrow())
                else {
                    return refuse(503, "there are too many sessions");
                };
                let mut title = self.open(&request).await?;
                let admitted = title.frames.admit(request.bandwidth).await;
                admitted.map_err(|error| title.refusal(error))?;
                playout::start(
                    self.server.clone(),
                    title,
                    &request,
                    &self.peer,
                    permit,
                    self.draining.clone(),
                )
            }
            _ => return unknown(),
        };
        if !self.sessions.iter().any(|own| own.same_channel(&handle)) {
            self.sessions.push(handle.clone());
        }
        let (done, answered) = oneshot::channel();
        let _has_ended = handle
            .send(SessionMessage::Request(
                Box::new((request, message.clone(), self.peer.clone())),
                done,
            ))
            .await;
        answered.await.map_or_else(|_| unknown(), |()| Ok(None))
    }

    async fn open(&mut self, request: &RtspRequest) -> Result<OpenTitle, Refusal> {
        let (gateway, client) = (&self.server.gateway, self.peer.client());
        let title = match self.described.take() {
            Some((title, at)) if title.is_opened_by(request) && at.elapsed() < DESCRIBED_FOR => {
                title.check_link(gateway)?;
                title
            }
            _ => OpenTitle::open(gateway, request, client).await?,
        };
        self.server.spellings.remember(client, &title.location);
        Ok(title)
    }
}

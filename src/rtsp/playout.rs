//! The task that runs one session: it reads the title's frames, answers requests, and sends the packets.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::BytesMut;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::sleep;

use super::RtspServer;
use super::connection::Peer;
use super::outbox::Outbox;
use super::request::{METHODS, Play, Refusal, RtspCommand, RtspRequest, refuse, response};
use super::sender::{LossCounts, Sender};
use super::session::{Route, RtspSession, SessionAction};
use super::stream::{Packet, PacketKind};
use super::title::{OpenTitle, random_id};
use super::udp::RtcpKey;
use crate::demux::{BatchTarget, Batches, FrameSelection};
use crate::limiter::ConnectionPermit;
use crate::media::rtp::control::RtcpMessage;
use crate::media::rtsp::{Message, put_packet};
use crate::metrics::Shortfall;
use crate::target::path_of;
use crate::time::Time;

/// Fast forward shows at most one keyframe in so many real seconds.
const TRICK_PLAY_INTERVAL: f64 = 0.2;

pub enum SessionMessage {
    /// With the way to say that it has been answered.
    Request(Box<(RtspRequest, Message, Peer)>, oneshot::Sender<()>),
    Control(Vec<RtcpMessage>),
    /// The connection with this outbox has ended.
    Closed(Outbox),
}

pub type SessionHandle = mpsc::Sender<SessionMessage>;

struct Playout {
    server: Arc<RtspServer>,
    id: String,
    title: OpenTitle,
    /// The client's end of the connection that began the session.
    address: SocketAddr,
    local: std::net::IpAddr,
    /// Where interleaved packets go.
    outbox: Option<Outbox>,
    handle: SessionHandle,
    rtcp_keys: Vec<RtcpKey>,
    session: RtspSession,
    sender: Sender,
    batches: Batches,
    batch_target: Arc<Mutex<BatchTarget>>,
    /// Where play goes on from.
    position: f64,
    packets: Vec<Packet>,
    scratch: Vec<u8>,
}

/// Starts a session for a title that has been admitted. It holds the `permit` and `draining`.
pub fn start(
    server: Arc<RtspServer>,
    title: OpenTitle,
    request: &RtspRequest,
    peer: &Peer,
    permit: ConnectionPermit,
    draining: watch::Receiver<bool>,
) -> SessionHandle {
    let ((handle, messages), id, now) = (mpsc::channel(16), random_id(), Time::now());
    server
        .sessions
        .insert(id.clone(), (peer.client(), handle.clone()));
    server.metrics.rtsp_sessions.inc();
    let frames = &title.frames;
    let playout = Playout {
        session: RtspSession::new(
            frames.streams().len(),
            frames.duration(),
            server.settings.load().timeout,
            now,
        ),
        sender: Sender::new(
            frames.streams().to_vec(),
            frames.mode(),
            &frames.rates(),
            request.wants_repair,
            &server.settings.load(),
            fastrand::u32(..),
            now,
        ),
        server,
        id,
        title,
        address: peer.address,
        local: peer.local,
        outbox: None,
        handle: handle.clone(),
        rtcp_keys: Vec::new(),
        batches: stream::empty().boxed(),
        batch_target: Arc::new(Mutex::new(BatchTarget {
            layers: 1,
            due: None,
        })),
        position: 0.0,
        packets: Vec::new(),
        scratch: Vec::new(),
    };
    tokio::spawn(async move {
        playout.run(messages, &draining).await;
        drop(permit);
    });
    handle
}

impl Playout {
    async fn run(
        mut self,
        mut messages: mpsc::Receiver<SessionMessage>,
        draining: &watch::Receiver<bool>,
    ) {
        let mut is_steered = false;
        while Time::now() < self.session.expires
            && (self.session.is_playing() || !*draining.borrow())
        {
            let wake = self.play_on().await;
            let is_hungry = self.session.is_playing() && self.sender.is_hungry();
            if is_hungry && !std::mem::replace(&mut is_steered, true) {
                self.steer(true);
            }
            tokio::select! {
                batch = self.batches.try_next(), if is_hungry => {
                    is_steered = false;
                    let batch = batch.inspect_err(|error| self.note_cut(error));
                    self.sender.feed(batch.unwrap_or(None));
                }
                Some(message) = messages.recv() => {
                    is_steered &= !matches!(message, SessionMessage::Request(..));
                    if !self.handle(message).await {
                        return;
                    }
                }
                () = sleep(wake.min(self.session.expires) - Time::now()) => {}
                Some(()) = async { self.outbox.as_ref()?.closed().await; Some(()) } => return,
            }
        }
    }

    fn note_cut(&self, error: &impl Display) {
        let path = path_of(&self.title.location.target);
        tracing::warn!("aborted the RTSP stream of {path:?}: {error}");
        self.server.metrics.cut_responses.inc();
    }

    fn steer(&mut self, is_clock_running: bool) {
        let (layers, due) = self.sender.steer(Time::now());
        *self.batch_target.lock() = BatchTarget {
            layers,
            due: is_clock_running.then_some(due),
        };
    }

    /// Sends what is due, and returns when to come again.
    async fn play_on(&mut self) -> Time {
        let now = Time::now();
        let wake = self.session.is_playing().then(|| {
            self.sender.poll(
                now,
                self.outbox.as_ref().map(Outbox::backlog),
                &mut self.packets,
            )
        });
        if wake == Some(None) {
            self.session.stop();
            let end = self.session.to.filter(|to| {
                self.title
                    .frames
                    .duration()
                    .is_none_or(|duration| *to < duration)
            });
            (self.position, self.batches) = (end.unwrap_or(0.0), stream::empty().boxed());
            // The end of a range is a pause (RFC 2326, section 10.5), and keeps the reservation.
            if end.is_none() {
                self.title.frames.stop();
            }
        }
        self.flush().await;
        // An idle session looks up now and then, in case the daemon is draining.
        wake.flatten()
            .unwrap_or(now + std::time::Duration::from_secs(1))
    }

    async fn flush(&mut self) {
        let (metrics, mut interleaved) = (&self.server.metrics, BytesMut::new());
        let mut rest = &self.packets[..];
        while let Some(first) = rest.first() {
            let run;
            (run, rest) = rest.split_at(
                rest.iter()
                    .take_while(|other| (other.track, other.kind) == (first.track, first.kind))
                    .count(),
            );
            let is_control = first.kind == PacketKind::Control;
            metrics
                .rtp_bytes
                .inc_by(run.iter().map(|packet| packet.bytes.len() as u64).sum());
            match first.kind {
                PacketKind::Media => metrics.rtp_packets.inc_by(run.len() as u64),
                PacketKind::Repair => metrics.rtp_repairs.inc_by(run.len() as u64),
                PacketKind::Control => {}
            }
            match self.session.routes[first.track] {
                Some(Route::Channels(channels)) => run.iter().for_each(|packet| {
                    put_packet(
                        &mut interleaved,
                        channels[usize::from(is_control)],
                        &packet.bytes,
                    )
                }),
                Some(Route::Ports(ports)) => {
                    let mut destination = self.address;
                    destination.set_port(ports[usize::from(is_control)]);
                    self.server
                        .udp
                        .send(is_control, self.local, destination, run, &mut self.scratch)
                        .await;
                }
                None => {}
            }
        }
        self.packets.clear();
        if let Some(outbox) = &self.outbox
            && !interleaved.is_empty()
        {
            outbox.send(interleaved.clone().freeze());
        }
        let LossCounts {
            reported,
            layers_for_viewer,
            layers_for_origin,
        } = std::mem::take(&mut self.sender.losses);
        let counters = [
            (&metrics.rtp_lost, reported),
            (
                metrics.rtp_dropped_layers.of(Shortfall::Viewer),
                layers_for_viewer,
            ),
            (
                metrics.rtp_dropped_layers.of(Shortfall::Origin),
                layers_for_origin,
            ),
        ];
        counters
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .for_each(|(counter, count)| counter.inc_by(count));
    }

    /// Tells whether the session goes on.
    async fn handle(&mut self, message: SessionMessage) -> bool {
        match message {
            SessionMessage::Closed(outbox) => {
                self.outbox.as_ref().is_none_or(|own| !own.is(&outbox))
            }
            SessionMessage::Control(reports) => {
                self.session.hear(Time::now());
                // TCP loses nothing, and its backlog says more than a report could.
                if self.outbox.is_some() {
                    return true;
                }
                for report in reports {
                    if let RtcpMessage::Reception(reception) = report {
                        self.sender.note_reception(reception, Time::now());
                    }
                }
                true
            }
            SessionMessage::Request(received, done) => {
                let (request, message, peer) = *received;
                let response = self.answer(&request, &peer).await;
                let is_torn_down = request.command == RtspCommand::Teardown && response.is_ok();
                let goes_on = !is_torn_down && self.sender.rtp_streams.iter().any(Option::is_some);
                let (mut response, failure) = match response {
                    Ok(response) => (response, None),
                    Err(refusal) => peer.count(&self.server.gateway, refusal),
                };
                if goes_on {
                    response = response.with(
                        "Session",
                        format_args!(
                            "{};timeout={}",
                            self.id,
                            self.session.timeout.as_secs().max(1)
                        ),
                    );
                }
                peer.reply(&message, response, failure.as_ref());
                let _connection_is_gone = done.send(());
                goes_on
            }
        }
    }

    /// A session's id is no credential: who sends it must also be someone who may have the title.
    async fn authorize(&mut self, request: &RtspRequest, peer: &Peer) -> Result<(), Refusal> {
        let is_own_connection = peer.address == self.address;
        // The URL may hold a token, which the response to a PLAY would give away.
        let names_title = request.location.has_target_of(&self.title.location);
        match request.command {
            RtspCommand::Options | RtspCommand::KeepAlive => Ok(()),
            RtspCommand::Pause | RtspCommand::Teardown if is_own_connection => Ok(()),
            RtspCommand::Setup(..) if !names_title => {
                refuse(459, "a session can play only one title")
            }
            _ if !names_title && !is_own_connection => {
                refuse(454, "this title has no such session")
            }
            _ => {
                self.title
                    .authorize(&self.server.gateway, &request.credentials)
                    .await
            }
        }
    }

    async fn answer(&mut self, request: &RtspRequest, peer: &Peer) -> Result<Message, Refusal> {
        self.authorize(request, peer).await?;
        let (was_playing, now) = (self.session.is_playing(), Time::now());
        let step = self.session.handle(request.command, now)?;
        self.sender.bandwidth = request.bandwidth.or(self.sender.bandwidth);
        if was_playing
            && matches!(
                step,
                SessionAction::Pause | SessionAction::Seek(_) | SessionAction::Resume(_)
            )
        {
            self.position = self.sender.pause(now, &mut self.packets);
            self.flush().await;
        }
        match step {
            SessionAction::Setup(track, route) => self.set_up(track, route, peer),
            SessionAction::Seek(play) => {
                self.seek(play).await.inspect_err(|_| self.session.stop())?;
                Ok(self.begin(play))
            }
            SessionAction::Resume(play) => {
                self.title.frames.resume(self.position);
                Ok(self.begin(play))
            }
            SessionAction::Nothing if request.command == RtspCommand::Options => {
                Ok(response(200).with("Public", METHODS))
            }
            SessionAction::Nothing | SessionAction::Pause | SessionAction::End => Ok(response(200)),
        }
    }

    fn set_up(&mut self, track: usize, route: Route, peer: &Peer) -> Result<Message, Refusal> {
        let Some(source) =
            self.sender
                .add_track(track, self.title.is_native, &mut fastrand::Rng::new())
        else {
            self.session.routes[track] = None;
            return refuse(415, "this track's codec is not supported");
        };
        let udp = &self.server.udp;
        let transport = match route {
            Route::Channels([data, control]) => {
                format!("RTP/AVP/TCP;unicast;interleaved={data}-{control}")
            }
            Route::Ports([data, control]) => format!(
                "RTP/AVP;unicast;client_port={data}-{control};server_port={}-{}",
                udp.port,
                udp.port + 1
            ),
        };
        self.outbox = matches!(route, Route::Channels(_)).then(|| peer.outbox.clone());
        self.forget_rtcp_keys();
        for (route, stream) in self.session.routes.iter().zip(&self.sender.rtp_streams) {
            if let (Some(Route::Ports([_, control])), Some(stream)) = (route, stream) {
                self.rtcp_keys.extend([
                    RtcpKey::Port(peer.client(), *control),
                    RtcpKey::Source(peer.client(), stream.source),
                ]);
            }
        }
        self.rtcp_keys.iter().for_each(|rtcp_key| {
            _ = self
                .server
                .udp
                .rtcp_keys
                .insert(*rtcp_key, self.handle.clone())
        });
        Ok(response(200).with("Transport", format_args!("{transport};ssrc={source:08X}")))
    }

    fn forget_rtcp_keys(&mut self) {
        for rtcp_key in self.rtcp_keys.drain(..) {
            self.server
                .udp
                .rtcp_keys
                .remove_if(&rtcp_key, |_, handle| handle.same_channel(&self.handle));
        }
    }

    /// Reads the first batch too, so that a failure can be told and the clock starts with it.
    async fn seek(&mut self, play: Play) -> Result<(), Refusal> {
        self.title.check_link(&self.server.gateway)?;
        self.sender.clear();
        self.steer(false);
        let (wanted, trick_play) = (
            self.session.routes.iter().map(Option::is_some).collect(),
            (play.scale > 1.0).then_some(TRICK_PLAY_INTERVAL * play.scale),
        );
        let selection = FrameSelection {
            from: play.from.unwrap_or(self.position),
            wanted,
            trick_play,
            target: self.batch_target.clone(),
        };
        let read = self.title.frames.read(selection).await;
        (self.position, self.batches) = read.map_err(|error| self.title.refusal(error))?;
        let first = self.batches.try_next().await;
        self.sender
            .feed(first.map_err(|error| self.title.refusal(error))?);
        Ok(())
    }

    fn begin(&mut self, play: Play) -> Message {
        self.session.hear(Time::now());
        self.sender
            .begin(self.position, play.to, play.scale, Time::now());
        let streams = self
            .sender
            .rtp_streams
            .iter()
            .enumerate()
            .filter_map(|(track, stream)| Some((track, stream.as_ref()?)));
        let info: Vec<_> = streams
            .map(|(track, own)| {
                format!(
                    "url={};seq={};rtptime={}",
                    self.title.location.url(Some(track)),
                    own.sequence,
                    own.start
                )
            })
            .collect();
        let end = play
            .to
            .into_iter()
            .chain(self.title.frames.duration())
            .reduce(f64::min)
            .map_or(String::new(), |end| {
                format!("{:.3}", end.max(self.position))
            });
        response(200)
            .with("Range", format_args!("npt={:.3}-{end}", self.position))
            .with("Scale", play.scale)
            .with("RTP-Info", info.join(","))
    }
}

impl Drop for Playout {
    fn drop(&mut self) {
        self.forget_rtcp_keys();
        self.server.sessions.remove(&self.id);
        self.server.metrics.rtsp_sessions.dec();
    }
}

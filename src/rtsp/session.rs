//! What a session may do next (RFC 2326, appendix A.2). Pure: time is an argument.

use std::time::Duration;

use super::request::{Play, Refusal, RtspCommand, Transport, refuse};
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
enum SessionState {
    /// Nothing is under way, so play has to start with a seek.
    Ready,
    /// These two with their speed.
    Playing(f64),
    Paused(f64),
}

/// Where a track's packets go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Ports([u16; 2]),
    Channels([u8; 2]),
}

/// What is to be done about a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SessionAction {
    Nothing,
    Setup(usize, Route),
    /// Without a start, from where play has come to.
    Seek(Play),
    Resume(Play),
    Pause,
    End,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RtspSession {
    state: SessionState,
    pub routes: Vec<Option<Route>>,
    duration: Option<f64>,
    /// Where the latest play was to stop.
    pub to: Option<f64>,
    pub timeout: Duration,
    pub expires: Time,
}

impl RtspSession {
    pub fn new(tracks: usize, duration: Option<f64>, timeout: Duration, now: Time) -> Self {
        Self {
            state: SessionState::Ready,
            routes: vec![None; tracks],
            duration,
            to: None,
            timeout,
            expires: now + timeout,
        }
    }

    /// The client has given a sign of life.
    pub fn hear(&mut self, now: Time) {
        self.expires = now + self.timeout;
    }

    pub fn is_playing(&self) -> bool {
        matches!(self.state, SessionState::Playing(_))
    }

    /// Play has come to its end, or has failed.
    pub fn stop(&mut self) {
        self.state = SessionState::Ready;
    }

    /// A refusal changes nothing but the time at which the session expires.
    pub fn handle(&mut self, command: RtspCommand, now: Time) -> Result<SessionAction, Refusal> {
        self.hear(now);
        match (command, self.state) {
            (RtspCommand::Setup(..), SessionState::Playing(_)) => {
                refuse(455, "pause before setting up another track")
            }
            (RtspCommand::Setup(track, transport), _) => self.set_up(track, transport),
            (RtspCommand::Play(play), _) => self.play(play),
            (RtspCommand::Pause, SessionState::Playing(scale)) => {
                self.state = SessionState::Paused(scale);
                Ok(SessionAction::Pause)
            }
            (RtspCommand::Teardown, _) => Ok(SessionAction::End),
            (
                RtspCommand::Pause
                | RtspCommand::Options
                | RtspCommand::Describe
                | RtspCommand::KeepAlive,
                _,
            ) => Ok(SessionAction::Nothing),
        }
    }

    fn set_up(
        &mut self,
        track: Option<usize>,
        transport: Transport,
    ) -> Result<SessionAction, Refusal> {
        let Some(track) = track.or((self.routes.len() == 1).then_some(0)) else {
            return refuse(459, "set up each track by its own URL");
        };
        if track >= self.routes.len() {
            return refuse(404, "this title has no such track");
        }
        let others = || {
            self.routes
                .iter()
                .enumerate()
                .filter(|(other, _)| *other != track)
                .filter_map(|(_, route)| *route)
        };
        let is_free = |wanted: &[u8; 2]| {
            wanted[0] != wanted[1] && !others().any(|route| matches!(route, Route::Channels(taken) if taken.iter().any(|own| wanted.contains(own))))
        };
        let route = match transport {
            Transport::Udp(ports) => Some(Route::Ports(ports)),
            Transport::Interleaved(wanted) => wanted
                .into_iter()
                .chain((0..128).map(|pair| [2 * pair, 2 * pair + 1]))
                .find(is_free)
                .map(Route::Channels),
        };
        let Some(route) = route.filter(|route| {
            others().all(|other| std::mem::discriminant(&other) == std::mem::discriminant(route))
        }) else {
            return refuse(
                461,
                "all tracks of a session must use the same transport, UDP or interleaved",
            );
        };
        (self.routes[track], self.state) = (Some(route), SessionState::Ready);
        Ok(SessionAction::Setup(track, route))
    }

    fn play(&mut self, play: Play) -> Result<SessionAction, Refusal> {
        if self.routes.iter().all(Option::is_none) {
            return refuse(455, "no track is set up");
        } else if play
            .from
            .zip(self.duration)
            .is_some_and(|(from, end)| from > end)
            || play.from.zip(play.to).is_some_and(|(from, to)| to <= from)
        {
            return refuse(457, "the range is empty, or lies beyond the title's end");
        }
        // What lay beyond an earlier end has been read and dropped.
        let keeps_end =
            std::mem::replace(&mut self.to, play.to).is_none_or(|to| play.to == Some(to));
        let goes_on = play.from.is_none()
            && keeps_end
            && [
                SessionState::Playing(play.scale),
                SessionState::Paused(play.scale),
            ]
            .contains(&self.state);
        self.state = SessionState::Playing(play.scale);
        Ok(if goes_on {
            SessionAction::Resume(play)
        } else {
            SessionAction::Seek(play)
        })
    }
}

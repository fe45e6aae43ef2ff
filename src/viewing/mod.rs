//! Titles and viewings: who is watching what, whether they may, and what to fetch for them next.
//!
//! A request becomes a [`Visit`], and is answered as one of four things: a manifest (`manifests`),
//! a part that a manifest has named (`parts`), a stream of a packed title (`packed`), or a file by
//! itself (`files`).

mod access;
mod admission;
mod catalog;
mod cursor;
mod demand;
mod denial;
mod files;
mod film;
mod hints;
mod inventory;
mod lane;
mod learn;
mod lesson;
mod manifests;
mod packed;
mod parts;
mod planning;
mod prefetch;
mod purge;
mod recall;
mod remnants;
mod report;
mod session;
mod survey;
mod track;
mod viewer;
mod visit;
mod warm;
mod watched;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{HeaderMap, Method, StatusCode};
use tokio::runtime::Handle;

use crate::cache::{self, Cache, ObjectHandle};
use crate::config::{AdmissionSettings, PolicyName, Preference, Settings};
use crate::media::ContentKind;
use crate::media::packed::split_target;
use crate::metrics::{self, Metrics};
use crate::origin::{Origins, Pacer, Reply, Upload};
use crate::source::{CacheStatus, Forward, RangeSpec, Source};
use catalog::{Catalog, Role};
use cursor::Subject;
use demand::Demand;
use film::Indexes;
use hints::About;
use packed::Library;
use planning::Planning;
use remnants::Remnants;
use session::{Attendance, Sessions, Viewing};
use watched::{Progress, Watched};

pub use access::{clean_target, sign_link};
pub use denial::Denial;
pub use film::{Batches, Film, Selection, Steering};
pub use purge::Scope;
pub use visit::Visit;
pub use warm::Warmed;

/// How long a request for a range waits for an origin that names no length. One for everything
/// may be a stream without end, and waits less.
const LENGTH_TIMEOUT: Duration = Duration::from_secs(60);
const STREAM_TIMEOUT: Duration = Duration::from_secs(2);

/// What a request gets.
pub enum Answer {
    Content(Box<dyn Source>),
    /// The origin's own reply, to be passed on.
    Relayed(Box<Reply>, CacheStatus),
}

/// What the cache had for a request.
enum Fetched {
    /// The object that was asked for.
    Content(ObjectHandle),
    /// An error, a redirect, or a reply that may not be cached.
    Other(Answer),
}

/// The way in for every listener, so that access rules hold at all of them.
pub struct Viewings {
    pub cache: Arc<Cache>,
    origins: ArcSwap<Origins>,
    pacer: Arc<Pacer>,
    catalog: Catalog,
    remnants: Remnants,
    library: Library,
    indexes: Indexes,
    preference: Preference,
    demand: Arc<Demand>,
    planning: Planning,
    sessions: Arc<Sessions>,
    settings: AdmissionSettings,
    /// The least read-ahead, in bytes.
    read_ahead: u64,
    metrics: Arc<Metrics>,
    runtime: Handle,
}

impl Viewings {
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        origins: Origins,
        pacer: Arc<Pacer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let demand = Arc::new(Demand::new(&settings.plan));
        Self {
            sessions: Arc::new(Sessions::new(
                settings.viewing.silence,
                cache.clone(),
                demand.clone(),
                pacer.clone(),
                metrics.clone(),
            )),
            catalog: Catalog::new(settings.viewing.catalog_memory.0),
            remnants: Remnants::default(),
            library: Library::new(settings.viewing.packed_memory.0),
            indexes: Indexes::new(settings.rtsp.index_memory.0),
            preference: settings.viewing.prefer,
            demand,
            planning: Planning::new(&settings.plan, settings.policy == PolicyName::Planned),
            settings: settings.admission.clone(),
            read_ahead: settings.cache.read_ahead.0,
            runtime: Handle::current(),
            cache,
            origins: ArcSwap::from_pointee(origins),
            pacer,
            metrics,
        }
    }

    /// Applies what may change while viewers watch. Transfers that are under way keep their origin.
    pub fn reload(&self, settings: &Settings, origins: Origins) {
        self.origins.store(Arc::new(origins));
        self.pacer.set_rate(settings);
        self.cache.eviction.resize(settings.cache.size.0);
    }

    /// Answers a GET or a HEAD, as part of its viewer's viewing.
    pub async fn open(self: &Arc<Self>, visit: &Visit) -> Result<Answer, Denial> {
        if let Some(packed) = split_target(&visit.ask().target) {
            return Box::pin(self.open_packed(visit, packed)).await;
        } else if visit.ask().method == Method::HEAD {
            return Ok(self.fetch(visit, None).await?.into());
        }
        let id = visit.request.key.id;
        let attendance = match &visit.role {
            Some(Role::Part(part)) => {
                return Box::pin(self.open_part(
                    visit,
                    part,
                    self.sessions.attend(visit, part.track.title),
                ))
                .await;
            }
            Some(role) => Some(self.sessions.attend(visit, role.track().title)),
            // A manifest's title is known only when it has been read.
            None if ContentKind::names_manifest(visit.ask().path()) => self
                .catalog
                .document(id)
                .map(|known| self.sessions.attend(visit, known.title)),
            None => Some(self.sessions.attend(visit, id.into())),
        };
        match self.fetch(visit, attendance.as_ref()).await? {
            Fetched::Content(found) => match (found.kind(), attendance) {
                (kind @ (ContentKind::Hls | ContentKind::Dash), _attendance) => {
                    Box::pin(self.open_manifest(visit, kind, found)).await
                }
                (_, Some(attendance)) if visit.role.is_none() => {
                    self.open_file(visit, found, attendance).await
                }
                _ => Ok(Answer::Content(Box::new(found))),
            },
            Fetched::Other(Answer::Relayed(reply, status)) => {
                match ContentKind::of(visit.ask().path(), &reply.headers) {
                    kind @ (ContentKind::Hls | ContentKind::Dash) => {
                        Box::pin(self.open_relayed_manifest(visit, kind, reply, status)).await
                    }
                    _ => Ok(Answer::Relayed(reply, status)),
                }
            }
            Fetched::Other(answer) => Ok(answer),
        }
    }

    /// Asks the cache, and the origin too if it has yet to agree to this viewer.
    async fn fetch(
        &self,
        visit: &Visit,
        attendance: Option<&Attendance>,
    ) -> Result<Fetched, Denial> {
        let mut request = visit.request.clone();
        if attendance.map_or_else(
            || visit.credentials().is_some(),
            |own| visit.needs_authorization(own),
        ) {
            Arc::make_mut(&mut request).needs_authorization = true;
        }
        let found = match self.cache.open(&request).await? {
            cache::CacheAnswer::Found(found) if found.status() == StatusCode::OK => found,
            other => return Answer::of(other, visit).map(Fetched::Other),
        };
        if found.length().is_none() && !request.ranges.is_empty() {
            let time_limit = if request.ranges == [RangeSpec::WHOLE] {
                STREAM_TIMEOUT
            } else {
                LENGTH_TIMEOUT
            };
            let _elapsed = Box::pin(tokio::time::timeout(time_limit, found.await_length())).await;
        }
        attendance
            .zip(visit.credentials())
            .into_iter()
            .for_each(|(own, credentials)| own.note_authorization(credentials));
        Ok(Fetched::Content(found))
    }

    fn watch(
        &self,
        visit: &Visit,
        found: ObjectHandle,
        progress: Progress,
        about: Option<About>,
    ) -> Answer {
        let viewing = &progress.attendance.viewing;
        viewing
            .state
            .lock()
            .name
            .get_or_insert_with(|| found.key().target().into());
        let advice = self.advice(visit, viewing, about);
        Answer::Content(Box::new(Watched {
            found,
            progress: Arc::new(progress),
            advice,
        }))
    }

    /// CMSD headers, for a player that sends CMCD or whose viewing holds a reservation.
    fn advice(&self, visit: &Visit, viewing: &Viewing, about: Option<About>) -> HeaderMap {
        let is_wanted = || {
            visit.hints.is_present
                || self.pacer.is_limited() && viewing.state.lock().reviewed_at.is_some()
        };
        let link = || {
            self.pacer
                .with_link(|link| (link.report(), link.ledger.granted(viewing.id)))
        };
        about
            .filter(|_| is_wanted())
            .map(|about| about.headers(link()))
            .unwrap_or_default()
    }

    /// Passes on a request without looking at the cache.
    pub async fn relay(&self, visit: &Visit, upload: Option<Upload>) -> Result<Answer, Denial> {
        let why = if visit.ask().method == Method::GET {
            Forward::Bypass
        } else {
            Forward::Method
        };
        Answer::of(self.cache.relay(&visit.request, why, upload).await?, visit)
    }

    /// Learns what an earlier run left in the cache folder. Blocks.
    pub fn recover(&self) {
        self.load_catalog();
        self.load_demand();
        self.cache.eviction.recover();
    }

    /// Queues what a later run should know for the disk.
    pub fn save(&self) {
        self.cache.eviction.save_popularity();
        self.save_catalog();
        self.save_demand();
    }

    /// Ends the viewings that have fallen silent, and reviews the others. Called now and then.
    pub fn tick(&self) {
        for viewing in self.sessions.expire() {
            viewing.review();
            for cursor in &viewing.state.lock().cursors {
                if let Subject::File(found) = &cursor.subject
                    && found.is_survey_open()
                {
                    self.survey_aside(found);
                }
            }
        }
        self.discard_abandoned_streams();
        self.drop_remnants();
        drop(self.demand.estimates());
        self.cache.eviction.tick();
    }

    /// Brings the gauges up to date.
    pub fn measure(&self) {
        metrics::set(&self.metrics.active_viewings, self.sessions.expire().len());
        metrics::set(&self.metrics.manifests, self.catalog.len());
        self.cache.eviction.tick();
        self.pacer.measure();
    }
}

impl Answer {
    fn status(&self) -> StatusCode {
        match self {
            Self::Content(source) => source.status(),
            Self::Relayed(reply, _) => reply.status,
        }
    }

    fn of(answer: cache::CacheAnswer, visit: &Visit) -> Result<Self, Denial> {
        match answer {
            cache::CacheAnswer::Found(found) => Ok(Self::Content(Box::new(found))),
            cache::CacheAnswer::Relayed(mut reply, status) => {
                reply.body.claim.clone_from(&visit.request.claim);
                Ok(Self::Relayed(reply, status))
            }
            cache::CacheAnswer::NotCached => Err(Denial::NotCached),
        }
    }
}

impl Fetched {
    /// Whether the origin keeps the content out of the cache, if this shows it.
    fn is_private(&self) -> Option<bool> {
        match self {
            Self::Content(_) => Some(false),
            Self::Other(Answer::Relayed(reply, status)) => {
                (reply.status.is_success() && status.detail.is_some()).then_some(true)
            }
            Self::Other(_) => None,
        }
    }
}

impl From<Fetched> for Answer {
    fn from(fetched: Fetched) -> Self {
        match fetched {
            Fetched::Content(found) => Self::Content(Box::new(found)),
            Fetched::Other(answer) => answer,
        }
    }
}

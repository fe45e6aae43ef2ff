//! One request for a packed title, and the steps that all its handlers share.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use http::{StatusCode, header};

use crate::cache::{CacheKey, Coverage, ObjectHandle};
use crate::gateway::context::RequestContext;
use crate::gateway::demand;
use crate::gateway::error::RequestError;
use crate::gateway::fetch::{Answer, Fetched, fetch};
use crate::gateway::services::Services;
use crate::ids::{TitleId, TrackId};
use crate::layered::{LayeredTitle, OpenedTitle, PackedError, PackedFolder};
use crate::media::Medium;
use crate::media::packed::{HlsRendition, MANIFEST_NAME, PackedResource, QualitySelector};
use crate::origin::Priority;
use crate::plan::Allocation;
use crate::sessions::{
    AdmissionStep, IfFull, PlayRequest, Playable, Playback, SessionGuard, Viewing,
};
use crate::source::RangeSpec;
use crate::time::Time;
use crate::viewing::{AdmissionState, Applicant, Choice, Request};

/// The folder that a request leads to, before its manifest has been read.
pub struct PackedTarget {
    folder: PackedFolder,
    manifest: RequestContext,
}

pub enum OpenOutcome {
    Title(OpenedTitle),
    /// The origin's answer, which does not show the manifest.
    Refused(Answer),
}

impl OpenOutcome {
    /// For callers that cannot pass the origin's answer on.
    pub fn into_title(self) -> Result<OpenedTitle, RequestError> {
        match self {
            Self::Title(opened) => Ok(opened),
            Self::Refused(answer) => Err(answer.to_error()),
        }
    }
}

impl PackedTarget {
    pub fn new(services: &Services, context: &RequestContext, path: &str, query: &str) -> Self {
        let folder = PackedFolder::new(
            services.cache.clone(),
            context.request().clone(),
            path,
            query,
        );
        Self {
            manifest: context.with_request(folder.manifest_request()),
            folder,
        }
    }

    pub fn folder(&self) -> &PackedFolder {
        &self.folder
    }

    pub fn manifest_key(&self) -> &CacheKey {
        &self.manifest.request().key
    }

    pub fn title_id(&self) -> TitleId {
        self.manifest_key().id.into()
    }

    pub async fn open(
        &self,
        services: &Services,
        viewing: Option<&Viewing>,
    ) -> Result<OpenOutcome, RequestError> {
        match fetch(&services.cache, &self.manifest, viewing).await? {
            Fetched::Object(manifest) => Ok(OpenOutcome::Title(
                services.library.open(&self.folder, manifest).await?,
            )),
            Fetched::Other(answer) if answer.status().is_success() => {
                Err(PackedError::uncacheable(MANIFEST_NAME).into())
            }
            Fetched::Other(answer) if answer.status().is_redirection() => {
                Err(PackedError::damaged("the origin redirects its manifest elsewhere").into())
            }
            Fetched::Other(answer) => Ok(OpenOutcome::Refused(answer)),
        }
    }
}

/// References to all that a handler needs, once the title is open.
#[derive(Clone, Copy)]
pub struct PackedRequest<'a> {
    pub(super) services: &'a Services,
    pub(super) context: &'a RequestContext,
    pub(super) folder: &'a PackedFolder,
    pub(super) opened: &'a OpenedTitle,
    pub(super) session: Option<&'a SessionGuard>,
}

impl<'a> PackedRequest<'a> {
    pub fn new(
        services: &'a Services,
        context: &'a RequestContext,
        target: &'a PackedTarget,
        opened: &'a OpenedTitle,
        session: Option<&'a SessionGuard>,
    ) -> Self {
        Self {
            services,
            context,
            folder: &target.folder,
            opened,
            session,
        }
    }

    pub fn title(self) -> &'a Arc<LayeredTitle> {
        self.opened.title()
    }

    /// Makes the viewing outlast this request.
    pub fn name_viewing(self) {
        if let Some(session) = self.session {
            session.init_name(|| self.title().name().clone());
        }
    }

    /// The query for a URL that leads the viewer on, with their signature.
    pub(super) fn onward_query(self, selector: QualitySelector) -> String {
        let token = self.context.requester().token_parameter.as_deref();
        self.folder.onward_query(selector, token)
    }

    /// Players ask the first URL again for each range, so a viewing keeps its first target.
    pub(super) fn redirect(self, from: QualitySelector, to: QualitySelector) -> Answer {
        self.name_viewing();
        if let Some(session) = self.session {
            session.note_redirect(from, to);
        }
        // Relative, so that a token in the path is kept.
        let location = format!("{}{}", PackedResource::Stream, self.onward_query(to));
        let mut content = self.opened.generated(
            "text/plain; charset=utf-8",
            format!("strata: see {location}\n"),
        );
        content.status = StatusCode::TEMPORARY_REDIRECT;
        content.mark_as_personal();
        if let Ok(location) = location.parse() {
            content.headers.insert(header::LOCATION, location);
        }
        Answer::Content(Box::new(content))
    }

    /// Tells the planner what a new viewing asks for. Returns a lower bitrate if that is all that
    /// the plan or the client's class allows.
    pub fn note_demand(
        self,
        resource: PackedResource,
        selector: QualitySelector,
    ) -> Option<QualitySelector> {
        let (title, packed, plan) = (self.title(), self.title().packed(), &self.services.plan);
        let asked = match resource {
            PackedResource::Stream => title.cut(selector).ok()?,
            PackedResource::Part(HlsRendition::Rung(layers), _) => {
                packed.cut_to_layers(layers.max(1))
            }
            _ => return None,
        };
        if !self.session?.note_wanted(TrackId(0)) {
            return None;
        }
        let is_fgs = packed.manifest.mode.has_bitplanes();
        let class_rate = if is_fgs {
            plan.class_rate(self.context.requester().address)
        } else {
            None
        };
        let wanted = class_rate.map_or(asked, |rate| asked.min(packed.cut_to_rate(rate)));
        demand::note_layers(self.services, self.context, title, wanted.files());

        // A viewer who is in the middle of one stream cannot be sent to another.
        let is_at_start = resource == PackedResource::Stream
            && self.context.request().span(None).start == 0
            && !matches!(selector, QualitySelector::Version(_));
        if !plan.is_enabled() || !is_fgs || !is_at_start {
            return None;
        }
        let planned_rate = plan.allocation(title.id()).and_then(Allocation::cap);
        let cap = class_rate.into_iter().chain(planned_rate).min()?;
        (packed.cut_to_rate(cap) < asked).then_some(QualitySelector::Rate(cap))
    }

    /// The most layers, up to `wanted`, that can be played. While the origin is out of reach, those are
    /// the base and the ones above it that are cached whole.
    pub async fn playable_layers(self, wanted: usize) -> usize {
        if !self.context.request().origin.is_offline() {
            return wanted;
        }
        for (layer, key) in self.title().layer_keys()[..wanted]
            .iter()
            .enumerate()
            .skip(1)
        {
            if self.services.cache.coverage(key).await != Coverage::All {
                return layer;
            }
        }
        wanted
    }

    /// A rung for each of these numbers of `layers`.
    async fn ladder(self, layers: RangeInclusive<usize>) -> Vec<Playable> {
        let (title, cache) = (self.title(), &self.services.cache);
        if self.services.pacer.is_limited() {
            // This loads the layers' objects, so that their gaps are known.
            let keys = &title.layer_keys()[..title.stack().rungs.max(*layers.end())];
            join_all(keys.iter().map(|key| cache.cached_ranges(key))).await;
        }
        let rung = |count| Playable::Layers(title.stack().clone(), count);
        layers.map(rung).collect()
    }

    /// Decides on a viewer who is about to play from the start, in one of these numbers of `layers`.
    /// Those that are not for them become the hidden renditions of the title's manifest.
    pub async fn admit(
        self,
        session: &SessionGuard,
        layers: RangeInclusive<usize>,
        choice: Choice,
        if_full: IfFull,
    ) -> Result<(), RequestError> {
        let (renditions, admission) = (Vec::from_iter(layers.clone()), &self.services.admission);
        let applicant = Applicant {
            ladder: self.ladder(layers).await,
            choice,
            player: self.context.player(),
            position: Duration::ZERO,
            is_time_shifted: false,
        };
        let manifest = Some((self.title().manifest_version().0, &renditions[..]));
        let admitting = admission.admit(session, applicant, if_full, self.folder.path(), manifest);
        Ok(admitting.await.map(drop)?)
    }

    /// Moves the viewing to `time` in the most of these numbers of `layers` that fit the link. An
    /// empty `time` stands for all from there on.
    pub async fn play(
        self,
        session: &SessionGuard,
        (layers, time): (RangeInclusive<usize>, Range<Duration>),
        (choice, admission): (Choice, AdmissionStep),
        slack: Option<Duration>,
    ) -> Result<Playback, RequestError> {
        let mut lower = self.ladder(layers).await;
        let wanted = lower.pop().expect("at least one layer is played");
        let play = PlayRequest {
            request: Request {
                length: time.end - time.start,
                slack,
                ..Request::at(wanted, time.start)
            },
            lower,
            choice,
            admission,
            path: self.folder.path(),
        };
        Ok(self.services.admission.play(session, play).await?)
    }

    /// Opens the first `count` layers to read `chunks`, for a viewer whose title starts at `epoch`.
    pub async fn open_layers(
        self,
        viewing: &Viewing,
        count: usize,
        chunks: &Range<usize>,
        epoch: Time,
    ) -> Result<Vec<ObjectHandle>, PackedError> {
        let (title, packed) = (self.title(), self.title().packed());
        let is_download = viewing.admission_state() == AdmissionState::Download;
        let open = |layer| async move {
            let (Range { start, end }, rate) =
                (packed.layer_range(layer, chunks), title.mean_rate(layer));
            let priority = if is_download {
                Priority::Download
            } else {
                // Exact at the first byte that is needed, and by the mean bitrate from there on.
                let epoch = epoch + packed.time(chunks.start) - rate.time_for(start);
                Priority::Stream {
                    epoch,
                    rate,
                    medium: Medium::Video,
                }
            };
            let mut request = self.folder.layer_request(title, layer, priority);
            if let Some(claim) = &request.claim {
                claim.set(viewing.id(), priority);
            }
            // Where nothing of the layer is needed, a suffix costs just a probe.
            request.ranges = vec![if start < end {
                RangeSpec::Span { start, end }
            } else {
                RangeSpec::Suffix(1)
            }];
            self.folder
                .open_file(&Arc::new(request), &packed.manifest.layers[layer].file)
                .await
        };
        try_join_all((0..count).map(open)).await
    }
}

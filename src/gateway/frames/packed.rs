//! Opens a packed title for its frames.

use std::time::Duration;

use crate::cache::ReadMode;
use crate::demux::{Batches, FrameSelection, LayerDemuxer};
use crate::gateway::context::RequestContext;
use crate::gateway::error::RequestError;
use crate::gateway::packed::{PackedRequest, PackedTarget, parse_selector};
use crate::gateway::services::Services;
use crate::layered::OpenedTitle;
use crate::media::Medium;
use crate::media::frames::{ElementaryStream, StreamRole};
use crate::media::packed::{PackedResource, PackedTitle, QualitySelector, split_target};
use crate::media::rtp::Codec;
use crate::sessions::{AdmissionStep, ContentPlace, IfFull, Meter, SessionGuard};
use crate::source;
use crate::units::Rate;
use crate::viewing::Choice;

pub struct PackedFrames {
    context: RequestContext,
    target: PackedTarget,
    opened: OpenedTitle,
    /// As the viewer is first told of them. Admission may leave fewer layers to fill them.
    streams: Vec<ElementaryStream>,
    /// How many layers the viewer may have.
    layers: usize,
}

impl PackedFrames {
    pub async fn open(
        services: &Services,
        context: RequestContext,
        bitplanes: bool,
    ) -> Result<(SessionGuard, Self), RequestError> {
        let Some((path, PackedResource::Stream, query)) = split_target(&context.incoming().target)
        else {
            let why = format!(
                "only {} can be streamed from a packed title",
                PackedResource::Stream
            );
            return Err(RequestError::Unplayable(why));
        };
        let mut selector = parse_selector(path, query)?;
        if matches!(selector, QualitySelector::Version(_)) {
            let why = "version is available only over HTTP; use layers, rate or quality";
            return Err(RequestError::BadSelector(why.into()));
        }
        let target = PackedTarget::new(services, &context, path, query);
        let session = context.join(&services.sessions, target.title_id());
        let opened = target.open(services, Some(&session)).await?.into_title()?;
        let title = opened.title();
        // A selector that the title cannot meet is refused, even where it will be overridden.
        title.cut(selector)?;
        if title.packed().manifest.mode.has_bitplanes() && !bitplanes {
            selector = QualitySelector::Layers(1);
        }
        let request = PackedRequest::new(services, &context, &target, &opened, Some(&session));
        request.name_viewing();
        let capped = request.note_demand(PackedResource::Stream, selector);
        let layers = title.cut(capped.unwrap_or(selector))?.layers;
        let frames = Self {
            streams: title.packed().streams(layers),
            context,
            target,
            opened,
            layers,
        };
        Ok((session, frames))
    }

    pub async fn reauthorize(
        &mut self,
        services: &Services,
        session: &SessionGuard,
        context: RequestContext,
    ) -> Result<(), RequestError> {
        let (path, _, query) =
            split_target(&context.incoming().target).ok_or(source::Error::Changed)?;
        context.attach_to(session);
        let target = PackedTarget::new(services, &context, path, query);
        let opened = target.open(services, Some(session)).await?.into_title()?;
        if opened.title().manifest_version() != self.opened.title().manifest_version() {
            return Err(source::Error::Changed.into());
        }
        (self.context, self.target, self.opened) = (context, target, opened);
        Ok(())
    }

    pub fn title(&self) -> &PackedTitle {
        self.opened.title().packed()
    }

    pub fn streams(&self) -> &[ElementaryStream] {
        &self.streams
    }

    /// A sentence for each video or audio track that stock players do not get.
    pub fn left_out(&self) -> Vec<String> {
        let unsupported = self.streams.iter().filter(|stream| {
            stream.role != StreamRole::Bitplanes && Codec::of(&stream.format).is_none()
        });
        let describe = |ElementaryStream { role, format }: &ElementaryStream| {
            format!(
                "the {} track {}",
                role.medium_name(),
                format.why_unsupported()
            )
        };
        unsupported.map(describe).collect()
    }

    pub fn rates(&self) -> Vec<Rate> {
        (0..self.layers)
            .map(|layer| self.opened.title().mean_rate(layer))
            .collect()
    }

    pub async fn admit(
        &mut self,
        services: &Services,
        session: &SessionGuard,
        bandwidth: Option<Rate>,
    ) -> Result<(), RequestError> {
        let wanted = bandwidth.map_or(self.layers, |rate| {
            self.title().cut_to_rate(rate).layers.min(self.layers)
        });
        let request = self.request(services, session);
        let wanted = request.playable_layers(wanted).await;
        request
            .admit(session, 1..=wanted, Choice::Continuous, IfFull::Refuse)
            .await?;
        let hidden = session.hidden_renditions(self.opened.title().manifest_version().0);
        self.layers = (1..=wanted)
            .rfind(|layers| !hidden.contains(layers))
            .unwrap_or(1);
        Ok(())
    }

    pub async fn read(
        &self,
        services: &Services,
        session: &SessionGuard,
        selection: FrameSelection,
    ) -> Result<(f64, Batches), RequestError> {
        let (request, title) = (
            self.request(services, session),
            self.opened.title().packed(),
        );
        let (chunk, start) = LayerDemuxer::start_for(title, selection.from);
        let place = (
            self.layers..=self.layers,
            title.time(chunk)..title.time(chunk),
        );
        let step = (Choice::Continuous, AdmissionStep::Skip);
        let playback = request
            .play(session, place, step, Some(Duration::ZERO))
            .await?;
        let layers = request
            .open_layers(session, self.layers, &(chunk..chunk + 1), playback.epoch)
            .await?;

        // The viewing follows the base layer, which is always read.
        let place = ContentPlace::whole(layers[0].key().id, Medium::Video, title.duration());
        let meter = Meter::new(session.clone(), place, None);
        let range = title.layer_range(0, &(chunk..title.chunks()));
        meter.start_read(&layers, range.start);
        let progress = session.watch_progress().clone();
        let mode = ReadMode::Viewer {
            prefetch_end: 0,
            window: 0,
            watch_progress: Some(progress.clone()),
        };
        let base = meter.count(
            layers[0].read_as(range.clone(), mode),
            range.start,
            Some(range.end),
        );
        let viewing = session.clone();
        let demuxer = LayerDemuxer::new(
            title.clone(),
            self.streams.clone(),
            selection,
            (layers, base),
            progress,
            Box::new(move || viewing.layer_limit()),
        );
        Ok((start, demuxer.into_batches()))
    }

    fn request<'a>(
        &'a self,
        services: &'a Services,
        session: &'a SessionGuard,
    ) -> PackedRequest<'a> {
        PackedRequest::new(
            services,
            &self.context,
            &self.target,
            &self.opened,
            Some(session),
        )
    }
}

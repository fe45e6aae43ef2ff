//! Opens an ordinary MP4 file for its frames.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::{BufferPin, ObjectHandle};
use crate::demux::{Batches, CachedFile, DemuxError, FrameSelection, Mp4Demuxer};
use crate::gateway::context::RequestContext;
use crate::gateway::error::RequestError;
use crate::gateway::fetch::{Fetched, fetch};
use crate::gateway::files;
use crate::gateway::services::Services;
use crate::media::Timing;
use crate::media::mp4::Mp4Index;
use crate::origin::HEAD_SIZE;
use crate::sessions::SessionGuard;
use crate::source::{self, RangeSpec, Source};
use crate::units::Rate;

pub struct FileFrames {
    context: RequestContext,
    object: ObjectHandle,
    _pin: BufferPin,
    index: Arc<Mp4Index>,
}

async fn open_object(
    services: &Services,
    context: &RequestContext,
    session: &SessionGuard,
) -> Result<ObjectHandle, RequestError> {
    let beginning = context.with_ranges(vec![RangeSpec::Span {
        start: 0,
        end: HEAD_SIZE,
    }]);
    match fetch(&services.cache, &beginning, Some(session)).await? {
        Fetched::Object(object) => Ok(object),
        Fetched::Other(answer) if answer.status().is_success() => {
            Err(DemuxError::Unplayable("the origin does not allow it to be cached".into()).into())
        }
        Fetched::Other(answer) => Err(answer.to_error()),
    }
}

impl FileFrames {
    pub async fn open(
        services: &Services,
        context: RequestContext,
    ) -> Result<(SessionGuard, Self), RequestError> {
        let session = context.join(&services.sessions, context.request().key.id.into());
        let object = open_object(services, &context, &session).await?;
        let pin = object.pin();
        let mut file = CachedFile::new(object, session.watch_progress().clone());
        let frames = Self {
            index: services.indexes.get(&mut file).await?,
            context,
            object: file.object().detached(),
            _pin: pin,
        };
        Ok((session, frames))
    }

    pub async fn reauthorize(
        &mut self,
        services: &Services,
        session: &SessionGuard,
        context: RequestContext,
    ) -> Result<(), RequestError> {
        context.attach_to(session);
        let object = open_object(services, &context, session).await?;
        if object.version_id() != self.object.version_id() {
            return Err(source::Error::Changed.into());
        }
        (self.object, self.context) = (object.detached(), context);
        Ok(())
    }

    pub fn index(&self) -> &Mp4Index {
        &self.index
    }

    pub fn rate(&self) -> Option<Rate> {
        let bits = self.object.length()? as f64 * 8.0;
        Some(Rate((bits / self.index.estimated_duration()?) as u64))
    }

    pub async fn admit(
        &self,
        services: &Services,
        session: &SessionGuard,
    ) -> Result<(), RequestError> {
        // A probe finds no duration for a fragmented file that has at most an `mfra`.
        if self.index.is_fragmented()
            && self.object.timing().is_none()
            && let Some((seconds, rate)) = self.index.estimated_duration().zip(self.rate())
        {
            let duration = Duration::try_from_secs_f64(seconds)
                .map_err(|_| DemuxError::Unplayable("its duration is invalid".into()))?;
            let timing = Timing {
                duration,
                rate,
                is_exact: true,
            };
            services.prober.assume_timing(&self.object, timing);
        }
        self.play_from(services, session, 0).await.map(drop)
    }

    pub async fn read(
        &self,
        services: &Services,
        session: &SessionGuard,
        selection: FrameSelection,
    ) -> Result<(f64, Batches), RequestError> {
        let file = CachedFile::new(self.object.detached(), session.watch_progress().clone());
        let (demuxer, start) = Mp4Demuxer::seek(&self.index, file, selection).await?;
        let media = self.play_from(services, session, demuxer.offset()).await?;
        Ok((start, demuxer.into_batches(media)))
    }

    /// Admits the viewing or moves its reservation, as a request for the rest of the file would.
    async fn play_from(
        &self,
        services: &Services,
        session: &SessionGuard,
        start: u64,
    ) -> Result<Box<dyn Source>, RequestError> {
        let rest = self.context.with_ranges(vec![RangeSpec::Span {
            start,
            end: u64::MAX,
        }]);
        files::serve(services, &rest, self.object.detached(), session.clone()).await
    }
}

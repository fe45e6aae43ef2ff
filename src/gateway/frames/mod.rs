//! A title as frames, for a listener that sends it at its own pace. It is one viewing, with the
//! same cache, access rules and admission as any other.

mod file;
mod packed;

use std::sync::Arc;
use std::time::Duration;

use super::context::RequestContext;
use super::error::RequestError;
use super::services::Services;
use crate::demux::{Batches, FrameSelection};
use crate::media::frames::ElementaryStream;
use crate::media::packed::{Mode, split_target};
use crate::notice::warn_once;
use crate::sessions::SessionGuard;
use crate::units::Rate;
use file::FileFrames;
use packed::PackedFrames;

pub struct FrameSource {
    services: Arc<Services>,
    session: SessionGuard,
    title: FramedTitle,
}

enum FramedTitle {
    File(Box<FileFrames>),
    Packed(Box<PackedFrames>),
}

impl FrameSource {
    pub(super) async fn open(
        services: Arc<Services>,
        context: RequestContext,
        bitplanes: bool,
    ) -> Result<Self, RequestError> {
        let target = context.incoming().target.clone();
        let opened = if split_target(&target).is_some() {
            let opened = PackedFrames::open(&services, context, bitplanes).await;
            opened.map(|(session, packed)| (session, FramedTitle::Packed(Box::new(packed))))
        } else {
            let opened = FileFrames::open(&services, context).await;
            opened.map(|(session, file)| (session, FramedTitle::File(Box::new(file))))
        };
        // Few players show the text of an error, so the operator is told too.
        if let Err(RequestError::Unplayable(why)) = &opened {
            warn_once(&target, format_args!("cannot be played over RTSP: {why}"));
        }
        let (session, title) = opened?;
        let left_out = match &title {
            FramedTitle::File(file) => file.index().left_out().to_vec(),
            FramedTitle::Packed(packed) => packed.left_out(),
        };
        for track in left_out {
            warn_once(
                &target,
                format_args!("this track is left out of the RTSP stream: {track}"),
            );
        }
        Ok(Self {
            services,
            session,
            title,
        })
    }

    /// Checks another request for the same title as a first one would be checked. If it may have
    /// the title, later reads go to the origin with its credentials.
    pub async fn reauthorize(&mut self, context: RequestContext) -> Result<(), RequestError> {
        let (services, session) = (&self.services, &self.session);
        match &mut self.title {
            FramedTitle::File(file) => file.reauthorize(services, session, context).await,
            FramedTitle::Packed(packed) => packed.reauthorize(services, session, context).await,
        }
    }

    pub fn streams(&self) -> &[ElementaryStream] {
        match &self.title {
            FramedTitle::File(file) => file.index().streams(),
            FramedTitle::Packed(packed) => packed.streams(),
        }
    }

    /// In seconds. A fragmented file may not tell.
    pub fn duration(&self) -> Option<f64> {
        match &self.title {
            FramedTitle::File(file) => file.index().duration(),
            FramedTitle::Packed(packed) => Some(packed.title().duration().as_secs_f64()),
        }
    }

    /// How its layers were made, if it is packed.
    pub fn mode(&self) -> Option<Mode> {
        match &self.title {
            FramedTitle::File(_) => None,
            FramedTitle::Packed(packed) => Some(packed.title().manifest.mode),
        }
    }

    /// The mean bitrate of each layer that the viewer may have, where it is known.
    pub fn rates(&self) -> Vec<Rate> {
        match &self.title {
            FramedTitle::File(file) => Vec::from_iter(file.rate()),
            FramedTitle::Packed(packed) => packed.rates(),
        }
    }

    /// Reserves the link for the most layers that fit it, and the viewer's own `bandwidth`.
    pub async fn admit(&mut self, bandwidth: Option<Rate>) -> Result<(), RequestError> {
        if let Some((bandwidth, least)) = bandwidth.zip(self.rates().first().copied())
            && least > bandwidth
        {
            return Err(RequestError::TooNarrow { bandwidth, least });
        }
        match &mut self.title {
            FramedTitle::File(file) => file.admit(&self.services, &self.session).await,
            FramedTitle::Packed(packed) => {
                packed.admit(&self.services, &self.session, bandwidth).await
            }
        }
    }

    /// Where play starts, which is at a keyframe, and the frames from there on.
    pub async fn read(&self, selection: FrameSelection) -> Result<(f64, Batches), RequestError> {
        match &self.title {
            FramedTitle::File(file) => file.read(&self.services, &self.session, selection).await,
            FramedTitle::Packed(packed) => {
                packed.read(&self.services, &self.session, selection).await
            }
        }
    }

    /// Play has come to the end, and needs nothing from the link until the next [`Self::read`].
    pub fn stop(&self) {
        self.session.stop();
    }

    /// Play goes on from `position` after a pause.
    pub fn resume(&self, position: f64) {
        self.session
            .resume_at(Duration::try_from_secs_f64(position).unwrap_or_default());
    }
}

impl Drop for FrameSource {
    /// No later request could continue the viewing, so its reservation ends now.
    fn drop(&mut self) {
        self.session.finish();
    }
}

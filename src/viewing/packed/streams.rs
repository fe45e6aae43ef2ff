//! Serves an assembly to a viewer: admission for the layers that are missing, and then their files.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

use super::Session;
use super::assembled::{Assembled, layer_range};
use crate::cache::{CacheRequest, ObjectHandle};
use crate::media::Medium;
use crate::media::packed::{Assembly, Mode, QualitySelector};
use crate::origin::Priority;
use crate::source::RangeSpec;
use crate::time::Time;
use crate::units::Rate;
use crate::viewing::cursor::{Cursor, Subject};
use crate::viewing::hints::About;
use crate::viewing::session::{Standing, Viewing};
use crate::viewing::watched::Progress;
use crate::viewing::{Answer, Denial};

impl Session<'_> {
    /// The rungs from `lowest` to `highest` layers, for a viewer who starts at `position`.
    pub(super) async fn ladder(
        &self,
        layers: std::ops::RangeInclusive<usize>,
        position: Duration,
    ) -> Vec<Vec<Cursor>> {
        let (packed, viewings) = (&self.opened.packed, self.folder.viewings);
        if viewings.pacer.is_limited() {
            // So that their gaps are known.
            join_all(
                packed.layers[..*layers.end()]
                    .iter()
                    .map(|key| viewings.cache.cached_ranges(key)),
            )
            .await;
        }
        let slack = self.folder.visit.hints.slack.unwrap_or_default();
        layers
            .map(|count| {
                vec![Cursor::new(
                    Subject::Layers(packed.clone(), count),
                    position,
                    slack,
                )]
            })
            .collect()
    }

    /// Serves a whole stream, or with `part` one part of an HLS rung.
    pub(super) async fn stream(
        self,
        assembly: Arc<Assembly>,
        selector: QualitySelector,
        part: Option<usize>,
    ) -> Result<Answer, Denial> {
        let (visit, packed, cut) = (self.folder.visit, self.opened.packed.clone(), assembly.cut);
        let etag = format!(
            "{}-{}{}",
            cut.layers,
            cut.extra,
            part.map_or(String::new(), |part| format!("-{part}"))
        );
        let mut headers = self.opened.headers("video/mp4", Some(etag));
        let (mut layers, mut progress) = (Vec::new(), None);

        if let Some(attendance) = &self.attendance {
            let viewing = &attendance.viewing;
            let chunks = assembly.chunks_in(&visit.request.span(Some(assembly.length())));
            let position = packed.title.time(chunks.start);
            let is_playing = !visit.is_probe(attendance, Some(assembly.length()));
            let mut epoch = Time::now() - position;
            if is_playing && self.folder.viewings.pacer.is_limited() {
                let lowest = if part.is_some() { cut.files() } else { 1 };
                let mut ladder = self.ladder(lowest..=cut.files(), position).await;
                let granted = lowest + self.negotiate(viewing, &ladder, part.is_none()).await?;
                epoch = viewing.advance(
                    ladder.swap_remove(granted - lowest).remove(0),
                    [],
                    visit.hints.slack.is_some(),
                );
                if granted < cut.files() {
                    let is_fgs = packed.title.manifest.mode == Mode::Fgs;
                    return Ok(self.redirect(
                        selector,
                        if is_fgs {
                            QualitySelector::Rate(packed.title.rate(granted))
                        } else {
                            QualitySelector::Layers(granted)
                        },
                    ));
                }
            }
            layers = try_join_all(
                (0..cut.files()).map(|layer| self.open_layer(viewing, layer, &chunks, epoch)),
            )
            .await?;
            if is_playing {
                self.drop_replaced_versions().await;
            }
            let time =
                packed.title.time(assembly.chunks.start)..packed.title.time(assembly.chunks.end);
            let duration = time.end.saturating_sub(time.start);
            let about = About {
                kind: 'v',
                duration: Some(duration),
                rate: Some(Rate::of(assembly.length(), duration)),
                is_live: false,
            };
            headers.extend(self.folder.viewings.advice(visit, viewing, Some(about)));
            progress = Some((time, is_playing));
        }
        let progress = self
            .attendance
            .zip(progress)
            .map(|(attendance, (time, is_playing))| {
                let is_last = part.is_none_or(|part| part + 1 == packed.title.parts());
                Arc::new(Progress {
                    attendance,
                    object: visit.request.key.id,
                    medium: Medium::Video,
                    time,
                    duration: packed.title.duration(),
                    is_part: part.is_some(),
                    is_last,
                    is_playing,
                })
            });
        Ok(Answer::Content(Box::new(Assembled {
            packed,
            assembly,
            layers,
            headers,
            cache_status: self.opened.cache_status,
            progress,
        })))
    }

    /// The highest rung of `ladder` that the viewing may play. One that is admitted already and
    /// asks for a stream with more layers applies for those, but is never refused.
    pub(super) async fn negotiate(
        &self,
        viewing: &Viewing,
        ladder: &[Vec<Cursor>],
        may_lower: bool,
    ) -> Result<usize, Denial> {
        let (viewings, top) = (self.folder.viewings, ladder.len() - 1);
        let current = viewing
            .state
            .lock()
            .cursors
            .iter()
            .find_map(|cursor| match cursor.subject {
                Subject::Layers(_, count) => Some(count),
                _ => None,
            });
        let fits = match current {
            Some(count) if may_lower && count <= top => viewings.admit_more(viewing, ladder),
            _ => viewings.admit(viewing, ladder, self.folder.path).await?,
        };
        // A title that is too large for the link in any quality is downloaded as it was asked for.
        Ok(fits
            .and_then(|fits| fits.iter().rposition(|fits| *fits))
            .unwrap_or(top))
    }

    pub(super) async fn open_layer(
        &self,
        viewing: &Viewing,
        layer: usize,
        chunks: &Range<usize>,
        epoch: Time,
    ) -> Result<ObjectHandle, Denial> {
        let (packed, folder) = (&self.opened.packed, &self.folder);
        let (file, Range { start, end }) = (
            &packed.title.manifest.layers[layer].file,
            layer_range(packed, layer, chunks),
        );
        let rate = packed.mean_rate(layer);
        let priority = match viewing.state.lock().standing {
            Standing::Download => Priority::Download,
            // Exact at the first byte that is needed, and by the mean rate from there on.
            _ => Priority::Stream {
                epoch: epoch + packed.title.time(chunks.start) - rate.time_for(start),
                rate,
                medium: Medium::Video,
            },
        };
        let request = folder.request(&file.name, Some(packed.layer_placement(layer)), priority);
        request
            .claim
            .iter()
            .for_each(|claim| claim.set(viewing.id, priority));
        // Where nothing of the layer is needed, a suffix costs just a probe.
        let ranges = vec![if start < end {
            RangeSpec::Span { start, end }
        } else {
            RangeSpec::Suffix(1)
        }];
        let fetch_sizes = Some(packed.fetch_sizes(layer, folder.viewings.cache.geometry()));
        folder
            .open_file(
                CacheRequest {
                    ranges,
                    fetch_sizes,
                    ..request
                },
                file,
            )
            .await
    }

    /// Only once the link has taken the layers, as the first heuristic has it.
    async fn drop_replaced_versions(&self) {
        if self.opened.packed.is_turning_to_layers.swap(false, Relaxed) {
            for version in &self.opened.packed.versions {
                self.folder.viewings.cache.discard(version).await;
            }
        }
    }
}

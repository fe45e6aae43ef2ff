//! Requests for what strata makes of a packed title: streams, an HLS ladder, and a description.

mod assembled;
mod film;
mod folder;
mod joiner;
mod library;
mod planned;
mod qualities;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};

use super::manifests::mark_as_personal;
use super::session::{Attendance, Standing};
use super::{Answer, Denial, Viewings, Visit};
use crate::cache::CacheRequest;
use crate::media::packed::{PackedInfo, PackedResource, QualitySelector, split_target};
use crate::origin::Priority;
use crate::source::Memory;
use crate::time::Time;
use folder::{Folder, Opened};

pub use film::Layered;
pub use library::{Library, Packed, version_track};

const PLAYLIST: &str = "application/vnd.apple.mpegurl";

/// A fault that took longer to show is an origin that is too slow, and is not waited for twice.
const RETRY_WITHIN: Duration = Duration::from_secs(10);

/// One request for a title that has been opened.
struct Session<'a> {
    folder: &'a Folder<'a>,
    opened: Opened,
    /// Only a GET of media is part of a viewing.
    attendance: Option<Attendance>,
}

impl Viewings {
    pub(super) async fn open_packed(
        self: &Arc<Self>,
        visit: &Visit,
        (path, name, query): (&str, PackedResource, &str),
    ) -> Result<Answer, Denial> {
        let selector = QualitySelector::parse(query).map_err(Denial::BadWish)?;
        let folder = Folder::new(self, visit, path, query);
        let manifest = folder.manifest_visit();
        let is_viewing = visit.ask().method == Method::GET && name != PackedResource::Info;
        let attendance =
            is_viewing.then(|| self.sessions.attend(visit, manifest.request.key.id.into()));
        let answer = async || match folder.open(&manifest, attendance.as_ref()).await? {
            Ok(opened) => {
                Session {
                    folder: &folder,
                    opened,
                    attendance: attendance.clone(),
                }
                .answer(name, selector)
                .await
            }
            Err(refusal) => Ok(refusal),
        };
        let began = Time::now();
        match answer().await {
            // The title may have been packed anew or repaired since its manifest was cached.
            Err(Denial::Damaged(_))
                if Time::now() - began < RETRY_WITHIN
                    && self
                        .cache
                        .discard_if_older(&manifest.request.key, Duration::from_secs(1))
                        .await =>
            {
                answer().await
            }
            answer => answer,
        }
    }

    /// The visits that fetch the layers which `visit` asks for, if it is for a packed title.
    pub(super) async fn layer_visits(
        self: &Arc<Self>,
        visit: &Visit,
    ) -> Result<Option<(Arc<Packed>, Vec<Visit>)>, Denial> {
        let Some((path, _, query)) = split_target(&visit.ask().target) else {
            return Ok(None);
        };
        let folder = Folder::new(self, visit, path, query);
        let packed = match folder.open(&folder.manifest_visit(), None).await? {
            Ok(opened) => opened.packed,
            Err(refusal) => return Err(crate::source::Error::Status(refusal.status()).into()),
        };
        let files = packed
            .cut(QualitySelector::parse(query).map_err(Denial::BadWish)?)?
            .files();
        let visits = packed.title.manifest.layers[..files]
            .iter()
            .enumerate()
            .map(|(layer, own)| {
                let request = folder.request(
                    &own.file.name,
                    Some(packed.layer_placement(layer)),
                    Priority::Warming,
                );
                visit.with(CacheRequest {
                    fetch_sizes: Some(packed.fetch_sizes(layer, self.cache.geometry())),
                    ..request
                })
            });
        let visits = visits.collect();
        Ok(Some((packed, visits)))
    }

    /// The folders of the packed titles in use.
    pub fn packed_titles(&self) -> Vec<Arc<str>> {
        let mut names: Vec<_> = self
            .library
            .titles()
            .map(|packed| packed.name.clone())
            .collect();
        names.sort();
        names.dedup();
        names
    }
}

impl Packed {
    /// The layers that come closest to `selector`.
    fn cut(&self, selector: QualitySelector) -> Result<crate::media::packed::Cut, Denial> {
        let (title, qualities) = (&self.title, self.title.manifest.qualities());
        match selector {
            QualitySelector::Best => Ok(title.cut_to_layers(title.layers())),
            QualitySelector::Rate(rate) => Ok(title.cut_to_rate(rate)),
            QualitySelector::Layers(layers) if layers <= title.layers() => {
                Ok(title.cut_to_layers(layers))
            }
            QualitySelector::Layers(_) => Err(Denial::beyond("layers", title.layers())),
            QualitySelector::Quality(quality) | QualitySelector::Version(quality) => qualities
                .get(quality - 1)
                .map(|layers| title.cut_to_layers(*layers))
                .ok_or_else(|| Denial::beyond("quality", qualities.len())),
        }
    }
}

impl Session<'_> {
    async fn answer(
        self,
        name: PackedResource,
        selector: QualitySelector,
    ) -> Result<Answer, Denial> {
        let packed = self.opened.packed.clone();
        let (title, onward) = (&packed.title, || {
            self.folder.onward_query(QualitySelector::Best)
        });
        let viewing = self
            .attendance
            .as_ref()
            .map(|attendance| &attendance.viewing);
        let redirected = viewing.and_then(|viewing| {
            viewing
                .state
                .lock()
                .redirects
                .iter()
                .find(|(from, _)| *from == selector)
                .copied()
        });
        if let Some(capped) = self.note_selector(name, selector) {
            return Ok(self.redirect(selector, capped));
        }
        let is_rung = |layers| (1..=title.rungs()).contains(&layers);
        let content = match (name, selector) {
            (PackedResource::Stream, _) if let Some((_, target)) = redirected => {
                return Ok(self.redirect(selector, target));
            }
            (PackedResource::Stream, QualitySelector::Quality(quality)) => {
                return self.choose(quality).await;
            }
            (PackedResource::Stream, QualitySelector::Version(version)) => {
                return Box::pin(self.version(version)).await;
            }
            (PackedResource::Stream, _) => {
                let assembly = self
                    .folder
                    .viewings
                    .library
                    .assembly(&packed, packed.cut(selector)?)
                    .await?;
                return self.named().stream(assembly, selector, None).await;
            }
            (PackedResource::Part(layers, part), _) if is_rung(layers) && part < title.parts() => {
                return self
                    .named()
                    .stream(
                        Arc::new(title.assemble_part(layers, part)),
                        selector,
                        Some(part),
                    )
                    .await;
            }
            (PackedResource::Master, _) => self.master().await?,
            (PackedResource::Playlist(layers), _) if is_rung(layers) => {
                if let Some(viewing) = viewing {
                    self.folder
                        .viewings
                        .admit(
                            viewing,
                            &self.ladder(layers..=layers, Duration::ZERO).await,
                            self.folder.path,
                        )
                        .await?;
                }
                self.opened
                    .generated(PLAYLIST, title.media_playlist(layers, &onward()))
            }
            (PackedResource::Initialization(layers), _) if is_rung(layers) => self
                .opened
                .generated("video/mp4", title.initialization(layers)),
            (PackedResource::Info, _) => self.info().await,
            _ => {
                return Err(Denial::NoSuchStream(
                    "this title has no such rung or part".into(),
                ));
            }
        };
        self.named();
        Ok(Answer::Content(Box::new(content)))
    }

    /// Makes the viewing outlast this request.
    fn named(self) -> Self {
        self.name_viewing();
        self
    }

    fn name_viewing(&self) {
        if let Some(attendance) = &self.attendance {
            attendance
                .viewing
                .state
                .lock()
                .name
                .get_or_insert_with(|| self.opened.packed.name.clone());
        }
    }

    /// Players ask the first URL again for each range, so a viewing keeps its first target.
    fn redirect(&self, from: QualitySelector, to: QualitySelector) -> Answer {
        const MAX_REDIRECTS: usize = 16;
        self.name_viewing();
        if let Some(attendance) = &self.attendance {
            let redirects = &mut attendance.viewing.state.lock().redirects;
            redirects.retain(|(other, _)| *other != from);
            redirects.insert(0, (from, to));
            redirects.truncate(MAX_REDIRECTS);
        }
        // Relative, so that a token in the path is kept.
        let location = format!("{}{}", PackedResource::Stream, self.folder.onward_query(to));
        let mut content = self.opened.generated(
            "text/plain; charset=utf-8",
            format!("strata: see {location}\n"),
        );
        mark_as_personal(&mut content.headers);
        content.headers.extend(
            location
                .parse()
                .ok()
                .map(|location| (header::LOCATION, location)),
        );
        Answer::Content(Box::new(Memory {
            status: StatusCode::TEMPORARY_REDIRECT,
            ..content
        }))
    }

    async fn master(&self) -> Result<Memory, Denial> {
        let packed = &self.opened.packed;
        let mut hidden = Vec::new();
        if let Some(attendance) = &self.attendance {
            let (viewing, ladder) = (
                &attendance.viewing,
                self.ladder(1..=packed.title.rungs(), Duration::ZERO).await,
            );
            if let Some(fits) = self
                .folder
                .viewings
                .admit(viewing, &ladder, self.folder.path)
                .await?
            {
                viewing.aim_at_best(&ladder, &fits);
                let hidden = (1..)
                    .zip(fits)
                    .filter(|(_, fits)| !fits)
                    .map(|(layers, _)| layers)
                    .collect();
                viewing.state.lock().standing =
                    Standing::Admitted(Some((packed.version_id.0, hidden)));
            }
            hidden = viewing.state.lock().standing.hidden(packed.version_id.0);
        }
        let text = packed.title.master_playlist(
            |layers| !hidden.contains(&layers),
            &self.folder.onward_query(QualitySelector::Best),
        );
        let mut content = self.opened.generated(PLAYLIST, text);
        if !hidden.is_empty() {
            mark_as_personal(&mut content.headers);
        }
        Ok(content)
    }

    async fn info(&self) -> Memory {
        let (packed, mut info) = (
            &self.opened.packed,
            PackedInfo::of(&self.opened.packed.title),
        );
        let slots = info
            .layers
            .iter_mut()
            .map(|layer| &mut layer.cached)
            .chain(info.versions.iter_mut().map(|version| &mut version.cached));
        for (slot, key) in slots
            .collect::<Vec<_>>()
            .into_iter()
            .zip(packed.layers.iter().chain(&packed.versions))
        {
            let ranges = self.folder.viewings.cache.cached_ranges(key).await;
            *slot = Some(
                ranges
                    .into_iter()
                    .map(|range| [range.start, range.end])
                    .collect(),
            );
        }
        let mut content = self.opened.generated(
            "application/json",
            serde_json::to_vec(&info).expect("it has only strings as keys"),
        );
        mark_as_personal(&mut content.headers);
        content
    }
}

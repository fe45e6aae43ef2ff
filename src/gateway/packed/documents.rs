//! The text that strata writes for a packed title: its HLS playlists, and `info.json`.

use super::request::PackedRequest;
use crate::cache::CacheKey;
use crate::gateway::error::RequestError;
use crate::media::packed::{HlsRendition, PackedInfo, QualitySelector};
use crate::sessions::IfFull;
use crate::source::Memory;
use crate::viewing::Choice;

const PLAYLIST: &str = "application/vnd.apple.mpegurl";

pub async fn master_playlist(request: PackedRequest<'_>) -> Result<Memory, RequestError> {
    let (title, packed) = (request.title(), request.title().packed());
    let (playable, mut hidden) = (request.playable_layers(packed.rungs()).await, Vec::new());
    if let Some(session) = request.session {
        session.note_opened();
        request
            .admit(session, 1..=playable, Choice::Player, IfFull::Refuse)
            .await?;
        hidden = session.hidden_renditions(title.manifest_version().0);
    }
    hidden.retain(|layers| *layers < playable || playable == packed.rungs());
    hidden.extend(playable + 1..=packed.rungs());
    let query = request.onward_query(QualitySelector::Best);
    let text = packed.master_playlist(|layers| !hidden.contains(&layers), &query);
    let mut content = request.opened.generated(PLAYLIST, text);
    if !hidden.is_empty() {
        content.mark_as_personal();
    }
    Ok(content)
}

pub async fn media_playlist(
    request: PackedRequest<'_>,
    rendition: HlsRendition,
) -> Result<Memory, RequestError> {
    if let Some(session) = request.session
        && let HlsRendition::Rung(layers) = rendition
    {
        // A newcomer would have come through the master.
        request
            .admit(session, layers..=layers, Choice::Player, IfFull::Postpone)
            .await?;
    }
    let query = request.onward_query(QualitySelector::Best);
    let text = request.title().packed().media_playlist(rendition, &query);
    Ok(request.opened.generated(PLAYLIST, text))
}

pub async fn info(request: PackedRequest<'_>) -> Memory {
    let (title, mut info) = (request.title(), PackedInfo::of(request.title().packed()));
    let cached = async |key: &CacheKey| {
        let ranges = request.services.cache.cached_ranges(key).await;
        Some(
            ranges
                .iter()
                .map(|range| [range.start, range.end])
                .collect(),
        )
    };
    for (layer, key) in info.layers.iter_mut().zip(title.layer_keys()) {
        layer.cached = cached(key).await;
    }
    for (version, key) in info.versions.iter_mut().zip(title.version_keys()) {
        version.cached = cached(key).await;
    }
    let json = serde_json::to_vec(&info).expect("it has only strings as keys");
    let mut content = request.opened.generated("application/json", json);
    content.mark_as_personal();
    content
}

//! What works directly with Jellyfin, PeerTube, an IPTV relay and the like works through strata too.

mod broadcasts;
mod compression;
mod downloads;
mod manifests;
mod transcoders;
mod websockets;

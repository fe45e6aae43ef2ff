//! Viewings on a virtual clock: whole audiences of modelled players, and single events.

mod audiences;
mod events;
mod library;
mod players;
mod site;

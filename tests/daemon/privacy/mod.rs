//! Nobody gets what the origin would have refused them, and nobody's credentials reach or serve
//! another viewer.

mod guards;
mod tokens;

//! The invariants of the native tests, for the fuzz targets to call.

#[path = "../../core/invariants.rs"]
pub mod invariants;
#[path = "../../core/support.rs"]
pub mod support;
#[path = "../../core/world.rs"]
pub mod world;

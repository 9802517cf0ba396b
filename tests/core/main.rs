//! The core's rules, tested natively. `tests/e2e` runs the built module in Envoy.
#![allow(clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod configuration;
mod formats;
mod lifecycle;
mod memory_store;
mod paths;
mod refresh;
mod scope_policy;
mod support;
mod world;

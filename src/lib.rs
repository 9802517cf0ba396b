//! Tokenwright controls an OAuth2 token endpoint from inside Envoy.
//!
//! Everything but `host` is plain Rust that reaches the outside world through [`Platform`].
//! A module imports only those below it; `docs/code-map.md` has the layers.

pub mod audit;
mod binding;
mod cache;
pub mod config;
mod context;
mod digest;
pub mod endpoint;
pub mod error;
pub mod guard;
pub mod issue;
mod json;
pub mod keys;
pub mod lifecycle;
pub mod platform;
pub mod principal;
mod released;
pub mod request;
pub mod response;
pub mod rewrite;
pub mod scope;
pub mod service;
pub mod store;
mod sync;
mod text;
pub mod time;
mod token;
mod trust;

// Clippy and the unit tests see it on any machine, with or without the Wasm target.
#[cfg(any(target_arch = "wasm32", clippy, test))]
#[cfg_attr(test, allow(dead_code))]
mod host;

pub use config::Config;
pub use error::Error;
pub use platform::Platform;

//! The core's rules, tested natively. `tests/e2e` runs the built module in Envoy.
#![allow(clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod audit;
mod bound_tokens;
mod client_cases;
mod configuration;
mod coverage;
mod dpop;
mod ending;
mod exchange;
mod families;
mod field_cases;
mod formats;
mod guard;
mod guessing;
mod hedging;
mod invariants;
mod issuer_claims;
mod jwt_kinds;
mod layers;
mod lifecycle;
mod memory_store;
mod offload;
mod other_issuers;
mod parameter_names;
mod passwords;
mod paths;
mod proofs;
mod properties;
mod refresh;
mod reuse;
mod scope_policy;
mod server_cases;
mod spellings;
mod support;
mod user_service;
mod world;

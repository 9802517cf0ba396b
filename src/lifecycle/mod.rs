//! The endpoints for tokens that are already issued, introspection and revocation, and the metadata
//! document that lists the endpoints.

mod introspect;
pub mod metadata;
mod revoke;
mod revoke_all;

pub use introspect::introspect;
pub use revoke::revoke;
pub(crate) use revoke_all::revoke_all;

pub use crate::token::Presented;

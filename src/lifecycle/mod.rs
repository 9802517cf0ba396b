//! What can be done with a token after its issue, and the document that says where.

mod introspect;
pub mod metadata;
mod revoke;

pub use introspect::introspect;
pub use revoke::revoke;

pub use crate::token::Presented;

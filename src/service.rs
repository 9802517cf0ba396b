//! Dispatches a request to the right handler, for an endpoint that the filter answers itself.

use crate::{Error, issue, lifecycle, response::Reply};
pub use crate::{context::Context, endpoint::Service};

impl Service {
    /// Produces the endpoint's reply. The future finishes at its first poll unless the handler has
    /// to wait, such as for etcd or a trusted issuer.
    pub async fn answer(self, context: Context<'_>) -> Result<Reply, Error> {
        match self {
            Self::Issue => issue::answer(context).await,
            Self::Introspect => lifecycle::introspect(context).await,
            Self::Revoke => lifecycle::revoke(context).await,
            Self::RevokeAll => Box::pin(lifecycle::revoke_all(context)).await,
            Self::Guard => Err(Error::internal("a guard takes no token request")),
        }
    }
}

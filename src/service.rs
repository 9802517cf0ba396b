//! Picks the flow for an endpoint that the filter answers itself.

use crate::{Error, issue, lifecycle, response::Reply};
pub use crate::{context::Context, endpoint::Service};

impl Service {
    /// Only etcd makes this wait. Otherwise it is done at the first poll.
    pub async fn answer(self, context: Context<'_>) -> Result<Reply, Error> {
        match self {
            Self::Issue => issue::answer(context).await,
            Self::Introspect => lifecycle::introspect(context).await,
            Self::Revoke => lifecycle::revoke(context).await,
            Self::Guard => Err(Error::internal("a guard takes no token request")),
        }
    }
}

//! The endpoints that the filter answers itself for an authenticated client.

use crate::{
    Config, Error, Platform, endpoint::Endpoint, issue, lifecycle, principal::Client,
    request::Request, response::Reply, store::Session, time::Timestamp,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Issue,
    Introspect,
    Revoke,
}

/// One request, and all that answering it takes.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub config: &'a Config,
    pub endpoint: &'a Endpoint,
    pub request: &'a Request,
    pub platform: &'a dyn Platform,
}

impl Service {
    /// Only etcd makes this wait. Otherwise it is done at the first poll.
    pub async fn answer(self, context: Context<'_>) -> Result<Reply, Error> {
        match self {
            Self::Issue => issue::answer(context).await,
            Self::Introspect => lifecycle::introspect(context).await,
            Self::Revoke => lifecycle::revoke(context).await,
        }
    }
}

impl<'a> Context<'a> {
    pub fn authenticate(self) -> Result<&'a Client, Error> {
        self.endpoint.realm.authenticate(self.request, self.platform)
    }

    /// `None` with the `none` store.
    pub fn session(self, now: Timestamp) -> Option<Session<'a>> {
        self.config.store.as_ref().map(|store| store.session(self.platform, now))
    }
}

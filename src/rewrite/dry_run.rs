//! `dry_run` at a `rewrite` endpoint. The request and the response take the way of an endpoint
//! without a scope policy. Beside that, the real checks run, and only their outcome is kept.

use super::{Encoding, Expectation, Rewrite, forward::Allowed};
use crate::{
    Error, Platform,
    context::Config,
    endpoint::{DryRun, Endpoint},
    error::{Cause, Reason},
    request::{Head, Headers},
    scope::Scope,
};

// The outcomes of a `rewrite` endpoint that are not an error's code.
pub const NARROWED: &str = "scope_narrowed";
pub const WITHHELD: &str = "withheld";

/// The outcome that a dry run has spared a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Would {
    pub outcome: &'static str,
    pub reason: Option<Reason>,
}

/// What the real checks made of a request that they would have forwarded.
pub struct Prediction {
    /// The policy's result. Its scope also has all that the client asked for, since the upstream has
    /// been asked for that.
    expectation: Expectation,
    /// Whether a response that is not a token response would pass.
    is_open: bool,
    has_other_method: bool,
    /// Whether the policy would have left out a scope that the client asked for.
    narrows: bool,
    /// Whether the policy would have named a scope where the client named none.
    fills_in_scope: bool,
}

impl Rewrite {
    /// The request's head as the real rules read it. `None` without a dry run.
    pub fn enforced_head(&self, headers: &Headers, has_body: bool) -> Option<Result<Head, Error>> {
        Some(Head::read(headers, has_body, &self.dry_run.as_ref()?.rules))
    }

    /// Runs the real checks of a request. `head` comes from [`Self::enforced_head`]. `None` without
    /// a dry run.
    pub fn predict(
        &self,
        config: &Config,
        endpoint: &Endpoint,
        head: Option<&Result<Head, Error>>,
        body: &[u8],
        platform: &dyn Platform,
    ) -> Option<Result<Prediction, Would>> {
        let DryRun { rewrite, .. } = self.dry_run.as_deref()?;
        let predict = |head: &Result<Head, Error>| {
            let head = head.as_ref().map_err(Clone::clone)?;
            let (request, _) = rewrite.read_request(head, body)?;
            let forward = rewrite.check(config, endpoint, head, &request, platform)?;
            let mut prediction = Prediction {
                expectation: forward.expectation,
                is_open: forward.is_open,
                has_other_method: head.has_other_method,
                narrows: false,
                fills_in_scope: false,
            };
            if rewrite.accepts_scope {
                prediction.allow_requested(request.scope().ok().flatten());
            }
            Ok(prediction)
        };
        Some(predict(head?).map_err(|error: Error| Would::of(&error)))
    }
}

impl Prediction {
    fn allow_requested(&mut self, requested: Option<Scope>) {
        let Allowed::Within(granted) = self.expectation.allowed() else { return };
        let Some(requested) = requested else {
            self.fills_in_scope = !granted.is_empty();
            return;
        };
        self.narrows = requested.within(granted) != requested;
        self.expectation.allow(Some(granted.names().chain(requested.names()).collect()));
    }

    /// What would have become of a success whose headers show that it is no token response.
    pub fn of_other_response(&self, is_empty: bool) -> Option<Would> {
        let passes = self.is_open && (!is_empty || self.has_other_method);
        (!passes).then_some(Would { outcome: WITHHELD, reason: Some(Reason::BadResponse) })
    }

    /// What would have become of a success with this body.
    pub fn of_response(
        &self,
        rewrite: &Rewrite,
        endpoint: &Endpoint,
        headers: &Headers,
        body: &[u8],
        platform: &dyn Platform,
    ) -> Option<Would> {
        let (real, expected) = (&rewrite.dry_run.as_ref()?.rewrite, &self.expectation);
        if self.is_open {
            let refusal = real.reshape_or_pass(endpoint, expected, headers, body, platform).err();
            return refusal.as_ref().map(Would::of);
        }
        let reshaped = Encoding::read(headers)
            .and_then(|encoding| real.reshape(endpoint, expected, encoding, body, platform));
        let narrowed = Would { outcome: NARROWED, reason: None };
        match reshaped {
            Ok(reply) => (self.narrows && reply.delivery.is_some()).then_some(narrowed),
            // The upstream has granted its default, where it would have been asked for the roles.
            Err(error) if self.fills_in_scope && error.reason() == Reason::WrongScope => {
                Some(narrowed)
            }
            Err(error) => Some(Would::of(&error)),
        }
    }

    /// What would have become of a request that is answered from the `reuse` cache.
    pub fn of_cached_response(&self) -> Option<Would> {
        self.narrows.then_some(Would { outcome: NARROWED, reason: None })
    }
}

impl Would {
    fn of(error: &Error) -> Self {
        Self { outcome: outcome_of(error), reason: Some(error.reason()) }
    }
}

/// A refusal's name in the counters and the audit record.
pub(crate) fn outcome_of(error: &Error) -> &'static str {
    if error.cause == Cause::Withheld { WITHHELD } else { error.code.as_str() }
}

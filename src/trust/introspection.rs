//! Asking a trusted issuer about a token (RFC 7662). Answers are cached and calls are rate-limited,
//! so that a flood of invented tokens is not passed on to the issuer.

use std::{rc::Rc, time::Duration};

use serde_json::Value;

use super::{
    AccessToken, ClaimRules, Claims, Server, kind,
    rate_limit::{CallPermit, Outcome, RateLimit},
    server::error_code,
};
use crate::{
    Error, Platform,
    cache::Cache,
    digest::{Digest, digest_of},
    error::Reason,
    platform::BackgroundTask,
    request::Parameters,
    sync::{Promise, SingleFlight},
    time::Timestamp,
};

/// The result of an introspection: an active access token, or why it is none.
type Answer = Result<Rc<AccessToken>, Reason>;

/// The latest answer about one token, and any call in flight for that token.
type Lookup = SingleFlight<Answer>;

/// The setting `introspection.untyped`: what to do with an active answer that has neither an
/// audience nor a token type, and so might describe a refresh token.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Untyped {
    #[default]
    Accept,
    Refuse,
}

/// The client for one trusted issuer's introspection endpoint.
pub(crate) struct Introspection {
    server: Rc<Server>,
    rules: Rc<ClaimRules>,
    untyped: Untyped,
    /// The tokens that have not been found active. They have a cache of their own, so that invalid
    /// tokens cannot evict active tokens.
    unknown: Cache,
    limit: RateLimit,
}

impl Introspection {
    pub fn new(server: Server, rules: Rc<ClaimRules>, untyped: Untyped) -> Self {
        Self {
            server: Rc::new(server),
            rules,
            untyped,
            unknown: Cache::new(1 << 20),
            limit: RateLimit::new(),
        }
    }

    /// The server's answer about `token`, which may be a cached answer younger than `max_age`. A
    /// token that was last found active is held in `cache`, and asking about it again is not
    /// rate-limited.
    pub async fn lookup(
        &self,
        token: &str,
        mut now: Timestamp,
        max_age: Duration,
        cache: &Cache,
        platform: &dyn Platform,
    ) -> Result<Answer, Error> {
        let key = digest_of(&[b"introspection", self.rules.issuer.as_bytes(), token.as_bytes()]);
        let mut known = cache.get::<Lookup>(&key, now);
        let mut permit = None;
        if known.is_none() && self.needs_a_call(&key, now, max_age) {
            permit = Some(Box::pin(self.admit(platform)).await?);
            // Another request may have asked in the meantime.
            now = platform.now();
            known = cache.get(&key, now);
        }
        let was_active = known.is_some();
        let lookup = known.or_else(|| self.unknown.get(&key, now)).unwrap_or_else(|| {
            let new = Rc::default();
            self.cache_as_unknown(key, &new, now);
            new
        });
        let previous = || lookup.recent(now, Duration::MAX).and_then(Result::ok);
        let ask = |promise| self.ask(token, previous(), permit, promise);
        let answer = lookup.get(now, max_age, platform, ask).await?;
        match &answer {
            Ok(token) if !was_active => {
                self.unknown.remove(&key);
                let size = Lookup::SIZE + token.size();
                cache.insert(key, lookup, size, now, token.expires_at);
            }
            Err(_) if was_active => {
                cache.remove(&key);
                self.cache_as_unknown(key, &lookup, now);
            }
            _ => {}
        }
        Ok(answer)
    }

    /// Whether a token that is not known to be active has neither a recent answer nor a call in
    /// flight.
    fn needs_a_call(&self, key: &Digest, now: Timestamp, max_age: Duration) -> bool {
        (self.unknown.get::<Lookup>(key, now))
            .is_none_or(|it| !it.is_in_flight() && it.recent(now, max_age).is_none())
    }

    async fn admit(&self, platform: &dyn Platform) -> Result<CallPermit, Error> {
        self.limit.admit(self.server.timeout, platform).await.ok_or_else(|| {
            self.server.failure("too many unknown tokens, so some are not asked about")
        })
    }

    fn cache_as_unknown(&self, key: Digest, lookup: &Rc<Lookup>, now: Timestamp) {
        self.unknown.insert(key, lookup.clone(), Lookup::SIZE, now, Timestamp::NEVER);
    }

    /// Builds the background task that calls the server. If the new answer equals `previous`, the
    /// task returns `previous`, so that only one copy stays in memory.
    fn ask(
        &self,
        token: &str,
        previous: Option<Rc<AccessToken>>,
        permit: Option<CallPermit>,
        promise: Promise<Answer>,
    ) -> BackgroundTask {
        let mut form = Parameters::default();
        form.set("token", Some(token));
        form.set("token_type_hint", Some("access_token"));
        let (server, rules, form) =
            (Rc::clone(&self.server), Rc::clone(&self.rules), form.to_form());
        let untyped = self.untyped;
        Box::new(move |platform| {
            Box::pin(async move {
                let result = introspect(&server, &rules, untyped, form, platform).await;
                let outcome = match result {
                    Ok(Ok(_)) => Outcome::Active,
                    Ok(Err(_)) => Outcome::Inactive,
                    Err(_) => Outcome::Failed,
                };
                if let Some(permit) = permit {
                    permit.finish(outcome, platform.now());
                }
                let shared =
                    |new| previous.filter(|old| **old == new).unwrap_or_else(|| Rc::new(new));
                promise.resolve(result.map(|token| token.map(shared)));
            })
        })
    }
}

async fn introspect(
    server: &Server,
    rules: &ClaimRules,
    untyped: Untyped,
    form: String,
    platform: &dyn Platform,
) -> Result<Result<AccessToken, Reason>, Error> {
    let reply = server.post("application/x-www-form-urlencoded", form.into(), platform);
    let reply = reply.await?;
    // Some servers answer 400 to a token in a format that they do not know, where RFC 7662 §2.2
    // requires `active: false`. Anyone can send such a token, so this is not a server failure.
    if reply.0 == 400
        && matches!(error_code(&reply), Some("unsupported_token_type" | "invalid_token"))
    {
        return Ok(Err(Reason::Inactive));
    }
    let claims = Claims(server.document(reply)?);
    match claims.0.get("active").and_then(Value::as_bool) {
        Some(true) if rules.accepted.includes_answer(&claims) => {
            let passes_without_audience = untyped == Untyped::Accept || kind::is_typed(&claims);
            Ok(rules.read(&claims, platform.now(), true).and_then(|token| {
                Reason::WrongType.unless(passes_without_audience || token.audiences.is_some())?;
                Ok(token)
            }))
        }
        Some(true) => Ok(Err(Reason::WrongType)),
        Some(false) => Ok(Err(Reason::Inactive)),
        None => Err(server.failure("its answer does not say true or false for active")),
    }
}

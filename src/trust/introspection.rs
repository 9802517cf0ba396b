//! Asking another server about a token (RFC 7662), without passing a flood of junk on to it.

use std::{cell::Cell, rc::Rc};

use serde_json::Value;

use super::{Claims, Server};
use crate::{
    Error, Platform,
    cache::{Allowance, Belief, Cache},
    digest::digest,
    request::Parameters,
    time::Timestamp,
};

/// How many calls about unknown tokens may be under way or have been in vain, for each worker.
const BURST: u64 = 100;
/// After those, one every this many milliseconds.
const PAUSE: u64 = 20;

/// `None` for a token that is not active.
type Answer = Option<Rc<Claims>>;

pub(crate) struct Introspection {
    server: Server,
    /// Tokens that have been active. No junk gets in here, and asking again is never rationed.
    proven: Cache<Rc<Belief<Answer>>>,
    unknown: Cache<Rc<Belief<Answer>>>,
    allowance: Allowance,
    under_way: Cell<u64>,
}

/// A call about an unknown token. It counts against the allowance unless the token is active.
struct Gamble<'a> {
    of: &'a Introspection,
    platform: &'a dyn Platform,
    is_won: bool,
}

impl Drop for Gamble<'_> {
    fn drop(&mut self) {
        self.of.under_way.set(self.of.under_way.get() - 1);
        if !self.is_won {
            self.of.allowance.spend(self.platform.now());
        }
    }
}

impl Introspection {
    pub fn new(server: Server) -> Self {
        Self {
            server,
            proven: Cache::new(8 << 20),
            unknown: Cache::new(1 << 20),
            allowance: Allowance::new(BURST, PAUSE),
            under_way: Cell::new(0),
        }
    }

    /// The server's word, from less than `max_age` milliseconds ago.
    pub async fn answer(
        &self,
        token: &str,
        now: Timestamp,
        max_age: u64,
        platform: &dyn Platform,
    ) -> Result<Answer, Error> {
        let key = digest(token.as_bytes());
        if let Some(belief) = self.proven.get(&key, now) {
            let answer =
                belief.get(now, max_age, platform, &|| Box::pin(self.ask(token, platform))).await?;
            if answer.is_none() {
                // From now on it is junk like any other.
                self.proven.insert(key, Rc::clone(&belief), 0, now);
                self.unknown.insert(key, belief, 0, Timestamp::NEVER);
            }
            return Ok(answer);
        }
        let belief = self.unknown.get(&key, now).unwrap_or_else(|| {
            let new = Rc::default();
            self.unknown.insert(key, Rc::clone(&new), 0, Timestamp::NEVER);
            new
        });
        let answer =
            belief.get(now, max_age, platform, &|| Box::pin(self.gamble(token, platform))).await?;
        if let Some(claims) = &answer {
            self.unknown.insert(key, Rc::default(), 0, now);
            self.proven.insert(
                key,
                belief,
                claims.weight(),
                claims.time("exp").unwrap_or(Timestamp::NEVER),
            );
        }
        Ok(answer)
    }

    async fn gamble(&self, token: &str, platform: &dyn Platform) -> Result<Answer, Error> {
        let start = platform.now();
        loop {
            let now = platform.now();
            match self.allowance.left(now) {
                left if left > self.under_way.get() => break,
                // The calls under way may yet turn out well.
                1.. if now.0.abs_diff(start.0) < self.server.timeout => platform.nap().await,
                _ => {
                    return Err(self
                        .server
                        .failure("too many unknown tokens, so some are not asked about"));
                }
            }
        }
        self.under_way.set(self.under_way.get() + 1);
        let mut gamble = Gamble { of: self, platform, is_won: false };
        let answer = self.ask(token, platform).await?;
        gamble.is_won = answer.is_some();
        drop(gamble);
        Ok(answer)
    }

    async fn ask(&self, token: &str, platform: &dyn Platform) -> Result<Answer, Error> {
        let mut form = Parameters::default();
        form.set("token", Some(token));
        form.set("token_type_hint", Some("access_token"));
        let reply =
            self.server.post("application/x-www-form-urlencoded", form.to_form().into(), platform);
        let claims = Claims(self.server.document(reply.await?)?);
        let is_active = claims.0.get("active").and_then(Value::as_bool);
        let is_active = is_active.ok_or_else(|| {
            self.server.failure("its answer does not say true or false for active")
        })?;
        Ok((is_active && claims.is_current(platform.now())).then(|| Rc::new(claims)))
    }
}

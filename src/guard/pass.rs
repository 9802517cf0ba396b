//! From a token's text to a [`Pass`]. Only authentic tokens are remembered, so junk evicts nothing.

use std::rc::Rc;

use super::{Refusal, identity};
use crate::{
    Error, Platform,
    cache::Belief,
    context::Setup,
    digest::{Digest, digest, digest_of},
    endpoint::{Endpoint, Guard, Pass},
    time::Timestamp,
    token::{Bearer, Opened, Standing},
    trust::{KEYS_MAX_AGE, Vouched},
};

/// One call at one guard.
#[derive(Clone, Copy)]
pub struct Checker<'a> {
    pub config: &'a Setup,
    pub endpoint: &'a Endpoint,
    pub guard: &'a Guard,
    pub platform: &'a dyn Platform,
    pub now: Timestamp,
}

impl Checker<'_> {
    pub async fn live_pass(self, token: &str) -> Result<Rc<Pass>, Refusal> {
        let key = digest_of(&[&self.endpoint.index.to_be_bytes(), token.as_bytes()]);
        let pass = match self.config.passes.get(&key, self.now) {
            Some(pass) if self.still_stands(&pass, token).await? => pass,
            // Boxed, so that a call with a known token does not carry room for this.
            _ => Box::pin(self.new_pass(key, token)).await?,
        };
        match &pass.bearer {
            Bearer::Own(opened) if !self.is_live(opened, &pass.on_record).await? => {
                Err(Refusal::InvalidToken)
            }
            _ => Ok(pass),
        }
    }

    /// False if the token's own server now says something else of it.
    async fn still_stands(self, pass: &Pass, token: &str) -> Result<bool, Error> {
        let Bearer::Foreign(Vouched { by, claims, is_introspected: true }) = &pass.bearer else {
            return Ok(true);
        };
        let Some(server) = &by.introspection else { return Ok(false) };
        let answer = Box::pin(server.answer(token, self.now, self.guard.cache, self.platform));
        Ok(answer.await?.as_ref() == Some(claims))
    }

    async fn new_pass(self, key: Digest, token: &str) -> Result<Rc<Pass>, Refusal> {
        let Self { config, guard, now, .. } = self;
        let bearer =
            config.as_issuer(self.platform).bearer(token, &guard.issuers, now, guard.cache).await?;
        let bearer = (bearer.filter(|it| it.is_for(&guard.audiences) && now < it.expires_at()))
            .ok_or(Refusal::InvalidToken)?;
        let (until, weight) = match &bearer {
            Bearer::Own(_) => (bearer.expires_at(), 1024),
            // Its issuer may withdraw the key.
            Bearer::Foreign(it) => {
                (bearer.expires_at().min(now.plus(KEYS_MAX_AGE)), it.claims.weight())
            }
        };
        let pass = Rc::new(Pass {
            scope: bearer.scope(),
            values: identity::header_values(guard, &bearer)?,
            on_record: self.family_belief(&bearer),
            bearer,
            stand_in: Default::default(),
            record: Default::default(),
        });
        config.passes.insert(key, Rc::clone(&pass), weight + 3 * token.len(), until);
        Ok(pass)
    }

    fn family_belief(self, bearer: &Bearer) -> Rc<Belief<bool>> {
        let Bearer::Own(opened) = bearer else { return Rc::default() };
        let Some(family) = opened.holder().family else { return Rc::default() };
        let key = digest(String::from(family).as_bytes());
        let belief = self.config.families.get(&key, self.now).unwrap_or_default();
        self.config.families.insert(key, Rc::clone(&belief), 0, bearer.expires_at());
        belief
    }

    /// Only etcd's word is kept. The configuration and the memory store are asked every time.
    async fn is_live(self, opened: &Opened, on_record: &Belief<bool>) -> Result<bool, Error> {
        let (issuer, realm) = (self.config.as_issuer(self.platform), &self.endpoint.realm);
        match issuer.standing(opened, realm, self.now) {
            Standing::IfOnRecord(session, family) if session.timeout().is_some() => {
                let standing = || Standing::IfOnRecord(session.renewed(), family);
                on_record
                    .get(self.now, self.guard.cache, self.platform, &|| {
                        Box::pin(standing().confirm(opened))
                    })
                    .await
            }
            standing => standing.confirm(opened).await,
        }
    }
}

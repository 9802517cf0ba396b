//! Client authentication by a signed JWT (RFC 7523 §2.2), which either the client or a trusted
//! issuer has signed.

use std::time::Duration;

use super::Context;
use crate::{
    Error,
    digest::digest_of,
    endpoint::Mode,
    error::{Reason, TokenError},
    platform::AuthMethod,
    principal::{Client, Federation},
    store::Owner,
    text::split_url,
    time::Timestamp,
    trust::{ASSERTION_TYPE, CLOCK_SKEW, Jwt},
};

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// The longest lifetime of an assertion that a client signs itself.
const MAX_LIFETIME: Duration = Duration::from_hours(1);

impl<'a> Context<'a> {
    /// Authenticates the client by the `client_assertion` in `text`.
    pub(super) async fn by_assertion(self, text: &str) -> Result<(&'a Client, AuthMethod), Error> {
        if self.request.require("client_assertion_type")? != JWT_BEARER {
            return Err(Error::invalid_request(format!(
                "client_assertion_type must be {JWT_BEARER}"
            )));
        }
        self.check_assertion(text).await.map_err(|error| error.into_error(Client::refused))
    }

    async fn check_assertion(self, text: &str) -> Result<(&'a Client, AuthMethod), TokenError> {
        let (jwt, now) = (Jwt::read(text).ok_or(Reason::Malformed)?, self.platform.now());
        // The update of RFC 7523 requires an assertion with this `typ` to have the filter's issuer
        // as its only audience.
        if jwt.has_type(ASSERTION_TYPE) {
            Reason::WrongAudience.unless(jwt.claims.list("aud").eq([&self.config.issuer]))?;
        }
        let federated = self.endpoint.realm.by_federation(text, self.request);
        let Some((client, Federation { issuer, .. })) =
            federated.and_then(|it| Some((it, it.secretless.as_ref()?.federated.as_ref()?)))
        else {
            return Ok((self.by_own_key(&jwt, now).await?, AuthMethod::PrivateKeyJwt));
        };
        Reason::WrongAudience.unless(jwt.claims.list("aud").any(|it| it == self.config.issuer))?;
        // An assertion comes with no proof, so a bound token cannot be one.
        Reason::WrongBinding.unless(!jwt.claims.has("cnf"))?;
        issuer.verify_jwt(&jwt, now, &self.config.token_cache, self.platform).await?;
        Ok((client, AuthMethod::Federated))
    }

    /// Checks an assertion that the client signed with its own key (RFC 7523 §3), and marks it as
    /// used.
    async fn by_own_key(self, jwt: &Jwt<'_>, now: Timestamp) -> Result<&'a Client, TokenError> {
        let (claims, realm) = (&jwt.claims, &self.endpoint.realm);
        let id = claims.text("sub").ok_or(Reason::Malformed)?;
        let client = realm.clients.get(id).ok_or(Reason::UnknownClient)?;
        Reason::UnknownIssuer.unless(claims.text("iss") == Some(id))?;
        Reason::WrongClient.unless(self.request.client_ids().all(|named| named == id))?;
        Reason::WrongType.unless(jwt.is_typed_as(&[ASSERTION_TYPE]))?;
        let (jti, expires_at) =
            claims.text("jti").zip(claims.time("exp")).ok_or(Reason::Malformed)?;
        claims.check_times(now)?;
        let start = claims.time("iat").map_or(now, |issued_at| issued_at.min(now));
        Reason::Malformed.unless(expires_at.duration_since(start) <= MAX_LIFETIME + CLOCK_SKEW)?;
        Reason::WrongAudience
            .unless(claims.list("aud").take(8).any(|it| self.is_own_audience(it)))?;
        let keys = client.secretless.as_ref().and_then(|it| it.keys.as_ref());
        let (keys, session) = keys.zip(self.session(now)).ok_or(Reason::UnknownKey)?;
        keys.check_signature(jwt, self.platform).await?;
        let owner = Owner { policy: realm.policy.as_deref(), client: id };
        // The digest leaves out the policy, since two policies may list the same client with the
        // same key, and the assertion must not work once in each.
        let what = digest_of(&[b"assertion", id.as_bytes(), jti.as_bytes()]);
        let is_first =
            session.with_new_deadline().use_once(owner, what, expires_at + CLOCK_SKEW).await?;
        Reason::Replayed.unless(is_first)?;
        Ok(client)
    }

    /// Whether an assertion's audience is the filter's issuer, or the URL of one of the realm's
    /// endpoints. The request's `Host` is not trusted for this: another server that received an
    /// assertion could present it here with its own name as the `Host`.
    fn is_own_audience(self, audience: &str) -> bool {
        let routes = &self.config.routes;
        let names_an_endpoint = || {
            let (scheme, authority, path) = split_url(audience)?;
            let endpoint = routes.find(path.as_bytes(), || authority.into()).ok()??;
            let is_at_issuer = split_url(&self.config.issuer)
                .is_some_and(|own| (own.0, own.1) == (scheme, authority));
            let is_ours = matches!(endpoint.mode, Mode::Serve(_))
                && endpoint.guard.is_none()
                && endpoint.realm.policy == self.endpoint.realm.policy;
            Some(is_ours && (is_at_issuer || routes.names_host(endpoint, authority)))
        };
        audience == self.config.issuer || names_an_endpoint() == Some(true)
    }
}

//! Making the tokens of one response.

use std::borrow::Cow;

use serde_json::Value;

use super::{Format, RefreshSettings, TokenSettings};
use crate::{
    Error,
    context::Context,
    keys::Confirmation,
    principal::Client,
    response::{Field, Reply, Slot, Token},
    scope::Scope,
    store::{FamilyId, LoginLimit, Owner, Record},
    time::Timestamp,
    token::{
        self, Audience, BoundRefresh, Claims, FROM_CLAIM, FROM_USER_SERVICE, Origin,
        OwnAccessToken, RefreshToken, SINCE_CLAIM, StoredRefresh, USER_CLAIM,
    },
};

/// Everything that goes into the tokens of one response.
pub struct Mint<'a> {
    pub context: Context<'a>,
    pub client: &'a Client,
    pub subject: Subject<'a>,
    /// The claims that an exchange adds. There are none for any other grant.
    pub exchanged: Vec<(&'static str, Value)>,
    pub settings: &'a TokenSettings,
    /// `None` if there is no earlier login. A new refresh token then records this endpoint as its
    /// origin.
    pub origin: Option<Origin>,
    /// The audience that was asked for.
    pub target: Option<Audience>,
    /// `None` if the response has no refresh token.
    pub refresh: Option<RefreshSettings>,
    pub family: Option<FamilyId>,
    pub confirmation: Confirmation,
    pub now: Timestamp,
}

/// Whom a token is about.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Client(&'a str),
    /// The user's name, and the value of [`FROM_CLAIM`] if the user is not listed.
    User(&'a str, Option<&'a str>),
}

pub const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";

impl Mint<'_> {
    /// Starts a family if the tokens need one and have none. A JWT needs none unless it has a refresh
    /// token or a `limit`, so issuing it does not touch the store.
    pub async fn start_family(&mut self, limit: Option<LoginLimit>) -> Result<(), Error> {
        let needs_one = self.family.is_none()
            && (self.refresh.is_some()
                || limit.is_some()
                || self.settings.format == Format::Opaque);
        if let Some(session) = self.context.session(self.now).filter(|_| needs_one) {
            let owner = Owner {
                policy: self.context.endpoint.realm.policy.as_deref(),
                client: &self.client.principal.name,
            };
            let record = Record {
                generation: 0,
                rotated_at: self.now,
                expires_at: self.last_expiry(),
                confirmed: true,
            };
            self.family = Some(session.create_within(owner, record, limit).await?);
        }
        Ok(())
    }

    /// How long the family's record must last. A retry within the grace period gets fresh tokens
    /// without writing to the store, so that period is added.
    pub fn last_expiry(&self) -> Timestamp {
        let access = self.settings.lifetime.end(self.now);
        self.refresh
            .map_or(access, |refresh| access.max(refresh.lifetime.end(self.now)) + refresh.grace())
    }

    /// Makes the tokens and the response. `scope` is the access token's scope. `original` is the
    /// scope granted at the login, which every refresh token of the family carries unchanged.
    /// `generation` is that of the new refresh token.
    pub fn reply(
        &self,
        scope: Option<Scope>,
        original: Option<Scope>,
        generation: u32,
    ) -> Result<Reply, Error> {
        let Context { config, endpoint, platform, .. } = self.context;
        let settings = self.settings;
        let key =
            settings.key.as_ref().ok_or_else(|| Error::internal("there is no signing key"))?;
        let client = self.client.principal.name.as_str();
        let (subject, user, from) = match self.subject {
            Subject::Client(id) => (id, None, None),
            Subject::User(name, from) => (name, Some(name), from),
        };
        let expires_at = settings.lifetime.end(self.now);
        let mut extras = Cow::Borrowed(&settings.claims);
        if let Some(origin) = &self.origin {
            extras.to_mut().insert(SINCE_CLAIM.into(), origin.since.seconds().into());
        }
        for (name, value) in
            self.exchanged.iter().cloned().chain(from.map(|it| (FROM_CLAIM, it.into())))
        {
            extras.to_mut().insert(name.into(), value);
        }
        let is_ambiguous = subject == client && config.users.directory.get(client).is_some();
        if is_ambiguous && settings.format == Format::Jwt || !self.exchanged.is_empty() {
            extras.to_mut().insert(USER_CLAIM.into(), user.is_some().into());
        }
        let mut claims = Claims {
            iss: config.issuer.as_str().into(),
            sub: subject.into(),
            aud: Cow::Borrowed(self.target.as_ref().unwrap_or(&settings.audience)),
            client_id: client.into(),
            iat: self.now.0 / 1000,
            exp: expires_at.seconds(),
            jti: token::new_id(platform)?,
            scope: scope.as_ref().map(|scope| scope.as_str().into()),
            tw_policy: endpoint.realm.policy.as_deref().map(Into::into),
            tw_family: self.family,
            extras,
        };
        if self.confirmation.binds() {
            claims.bind(&self.confirmation);
        }
        let access_token = match settings.format {
            Format::Jwt => key.sign_jwt_as(settings.typ, claims, platform)?,
            Format::Opaque => key.seal(
                &OwnAccessToken { claims, has_user: user.is_some(), expires_at },
                &config.issuer,
                platform,
            )?,
        };
        let mut token = Token::bearer(access_token, settings.lifetime, scope, self.now);
        token.token_type = self.confirmation.token_type().into();
        if !self.exchanged.is_empty() {
            // RFC 8693 §2.2.1.
            let (name, raw_name) = ("issued_token_type".into(), "\"issued_token_type\"");
            let raw_value = format!("\"{ACCESS_TOKEN_TYPE}\"").into();
            token.layout =
                vec![Slot::Own(Field::AccessToken), Slot::Foreign { name, raw_name, raw_value }];
        }
        let shape = &endpoint.settings(Some(self.client)).response;
        if let Some(refresh) = self.refresh {
            shape.add_refresh_fields(&mut token, self.now, refresh.lifetime, generation);
            let contents = RefreshToken {
                policy: endpoint.realm.policy.clone(),
                client: client.into(),
                user: user.map(Into::into),
                scope: original,
                family: self.family,
                generation,
                issued_at: self.now,
                expires_at: refresh.lifetime.end(self.now),
            };
            let here = || Origin {
                target: self.target.clone(),
                by_user_service: from == Some(FROM_USER_SERVICE),
                ..Origin::new(&config.routes, endpoint, settings, self.now)
            };
            let origin = self.origin.clone().unwrap_or_else(here);
            let sealed = if self.confirmation.binds() {
                let cnf = self.confirmation.clone();
                key.seal(
                    &BoundRefresh { version: 3, cnf, token: contents, origin },
                    &config.issuer,
                    platform,
                )
            } else {
                key.seal(&StoredRefresh::new(contents, origin), &config.issuer, platform)
            };
            token.refresh_token = Some(sealed?.into());
        }
        Ok(Reply::token(shape, token, user))
    }
}

//! Making the tokens of one response.

use std::borrow::Cow;

use super::{Format, RefreshSettings, TokenSettings};
use crate::{
    Error,
    context::Context,
    principal::{Client, User},
    response::{Reply, Token},
    scope::Scope,
    store::FamilyId,
    time::Timestamp,
    token::{
        self, Audience, Claims, OpaqueToken, Origin, RefreshToken, SINCE_CLAIM, StoredRefresh,
        USER_CLAIM,
    },
};

pub struct Mint<'a> {
    pub context: Context<'a>,
    pub client: &'a Client,
    pub user: Option<&'a User>,
    pub settings: &'a TokenSettings,
    /// `None` at a login, whose own endpoint is the origin.
    pub origin: Option<Origin>,
    /// The audience that was asked for.
    pub target: Option<Audience>,
    /// There is a refresh token if there are settings for one.
    pub refresh: Option<RefreshSettings>,
    pub family: Option<FamilyId>,
    pub now: Timestamp,
}

impl Mint<'_> {
    /// How long the family's record must last. A retry within the grace period gets fresh tokens
    /// without writing to the store, so that period is added.
    pub fn last_expiry(&self) -> Timestamp {
        let access = self.settings.lifetime.end(self.now);
        self.refresh.map_or(access, |refresh| {
            access.max(refresh.lifetime.end(self.now)).plus(refresh.grace)
        })
    }

    /// `scope` is the access token's. `original` is the family's first grant, which every one of
    /// its refresh tokens carries unchanged.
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
        let user = self.user.map(|user| user.principal.name.as_str());
        let expires_at = settings.lifetime.end(self.now);
        let mut extras = Cow::Borrowed(&settings.claims);
        if let Some(origin) = &self.origin {
            extras.to_mut().insert(SINCE_CLAIM.into(), origin.since.seconds().into());
        }
        let is_ambiguous =
            user.is_none_or(|user| user == client) && config.users.directory.get(client).is_some();
        if is_ambiguous && settings.format == Format::Jwt {
            extras.to_mut().insert(USER_CLAIM.into(), user.is_some().into());
        }
        let claims = Claims {
            iss: config.issuer.as_str().into(),
            sub: user.unwrap_or(client).into(),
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
        let access_token = match settings.format {
            Format::Jwt => key.sign_jwt_as(settings.typ, claims, platform)?,
            Format::Opaque => key.seal(
                &OpaqueToken { claims, has_user: user.is_some(), expires_at },
                &config.issuer,
                platform,
            )?,
        };
        let mut token = Token::bearer(access_token, settings.lifetime, scope, self.now);
        if let Some(refresh) = self.refresh {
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
            let here = || {
                Origin::new(&config.routes, endpoint, settings, self.now)
                    .with_target(self.target.clone())
            };
            let contents = StoredRefresh::new(contents, self.origin.clone().unwrap_or_else(here));
            token.refresh_token = Some(key.seal(&contents, &config.issuer, platform)?.into());
        }
        Ok(Reply::token(&endpoint.settings(Some(self.client)).response, token, user))
    }
}

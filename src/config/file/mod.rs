//! The configuration as it is written. Every value is optional here; `resolve` has the defaults.

mod choices;
mod guard;
mod principals;
mod secrets;
mod trust;

use std::collections::BTreeMap;

use serde_json::Value;

pub use self::{guard::*, principals::*, secrets::*, trust::*};

use super::{
    Report,
    read::{self, At, Read, section},
    values::{DAY_MS, DurationIn, Limit, MINUTE_MS, OneOrMany, Separator, Switch, UpTo, Word},
};
use crate::{
    endpoint::Format,
    endpoint::{Binding, OnExcessScope, Part, RequestFormat, Unmatched, UpstreamUnit},
    keys::{Algorithm, JwtType},
    response::Unit,
    scope::{OnMismatch, WhenNotRequested},
    time::Lifetime,
};

type BodySize = UpTo<{ 16 * 1024 * 1024 }>;
type Reuse = DurationIn<0, DAY_MS>;
type Wait = DurationIn<1, { 10 * MINUTE_MS }>;

section! {
    /// Tokenwright's configuration.
    File requires ["endpoints"] {
        /// Where editors find this schema. The filter ignores it.
        schema as "$schema": String,
        /// The paths that the filter controls.
        endpoints: Vec<Endpoint>,
        /// The `iss` of issued tokens, such as https://auth.example.com.
        issuer: String,
        /// Signing keys. The first signs; all of them verify.
        keys: Vec<Key>,
        /// The ACL: the clients of endpoints that name no policy.
        clients: Vec<Client>,
        /// The users of the password grant, for all endpoints.
        users: Vec<User>,
        /// The system that checks the users who are not listed.
        user_service: UserService,
        /// Turns on the limit on wrong secrets and passwords. Default: off.
        guessing: Switch<Guessing>,
        /// Limits on checking password hashes.
        passwords: Passwords,
        /// Named sets of clients, for endpoints that name one.
        policies: BTreeMap<String, Policy>,
        /// The shape of token responses.
        response: Box<Response>,
        /// The scope policy.
        scope: Scope,
        /// The tokens that `issue` endpoints make.
        token: Box<Token>,
        /// Where the records of refresh tokens and opaque tokens are kept.
        store: Store,
        /// Whether Envoy has allow_on_headers_stop_iteration on. Default: find out.
        hold_headers: bool,
        /// Whether the listener refuses every untrusted client certificate. With false, a certificate's name counts only if Envoy says that it is valid.
        listener_validates: bool,
        /// Other servers whose tokens count, each under a name of your choosing.
        trusted_issuers: BTreeMap<String, TrustedIssuer>,
        /// Where a chain has the filter twice: whether this one serves the guards or the rest. Default: all.
        part: Part,
        /// What becomes of a request that fits no endpoint. Default: pass.
        unmatched: Unmatched,
        /// How much each worker may keep of the tokens that it has checked. Default: 32.
        cache_megabytes: UpTo<256>,
        /// Whether each request gets an audit record for the access log. Default: true.
        audit: bool,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum ModeName {
    Issue,
    Rewrite,
    Introspect,
    Revoke,
    Jwks,
    Metadata,
    Guard,
    Open,
    ResourceMetadata,
    RevokeAll,
}

section! {
    /// One path under the filter's control.
    Endpoint requires ["path", "mode"] {
        /// The path. `*` stands for one segment, and at the end of a guard's, `**` for any number.
        path: String,
        /// What the filter does there.
        mode: ModeName,
        /// Its name in counters, of letters, digits and underscores. Default: made from the path.
        name: String,
        /// Only these authorities, such as auth.example.com or *.example.com. Default: any.
        hosts: OneOrMany<String>,
        /// The policy whose clients it knows. Default: the top-level clients.
        policy: String,
        /// The grant types that it offers, in place of the mode's usual ones.
        grants: OneOrMany<Word>,
        /// What a request may look like.
        request: Request,
        /// The shape of its responses, over the top level's.
        response: Box<Response>,
        /// Its scope policy, over the top level's.
        scope: Scope,
        /// Its tokens, over the top level's.
        token: Box<Token>,
        /// rewrite: apply the scope policy. Default: on if it can see a client or a user.
        enforce_scope: bool,
        /// rewrite: the upstream server's dialect.
        upstream: Upstream,
        /// guard: a token's `aud` must have this, or one of these. Default: token.audience.
        audience: OneOrMany<String>,
        /// guard: the scope that each method needs. The first rule that fits decides. Default: any live token passes.
        require: Vec<Rule>,
        /// guard: what the API is told.
        forward: Forward,
        /// guard: how long a worker believes etcd or another server. Default: 5s.
        cache: DurationIn<0, { 60 * MINUTE_MS }>,
        /// guard: the trusted_issuers whose tokens it takes too.
        issuers: OneOrMany<String>,
        /// guard: refuse every token that is not bound to a key or a certificate. Default: false.
        require_binding: bool,
        /// guard, rewrite: refuse nothing, and only record what would have been refused. Default: false.
        dry_run: bool,
        /// resource_metadata: the URL of the API that it describes.
        resource: String,
        /// resource_metadata: self and names in trusted_issuers, in the order that clients should try them.
        authorization_servers: OneOrMany<String>,
    }
}

section! {
    /// What a request may look like.
    Request {
        /// Also accept GET, and parameters in the URL; at a guard, access_token there. Default: false.
        allow_query: bool,
        /// For DPoP: the start of the URL that clients use, which the request's path follows. Default: the request's host.
        public_url: OneOrMany<String>,
        /// The largest body, in bytes. Default: 65536.
        max_body: BodySize,
        /// How long the body may take to arrive. Default: 10s.
        body_timeout: Wait,
    }
}

section! {
    /// An upstream server's dialect.
    Upstream {
        /// Where the server keeps a field that has another name or place.
        fields: UpstreamFields,
        /// What its expires_in counts. Default: seconds.
        expires_in_unit: UpstreamUnit,
        /// What separates the scopes that it returns, besides spaces.
        scope_separator: Separator,
        /// The lifetime to report when it gives none.
        default_lifetime: Lifetime,
        /// Scopes that it adds to every token, and that the policy tolerates.
        always_granted: Vec<Word>,
        /// What happens to a token wider than the policy allows. Default: withhold.
        on_excess_scope: OnExcessScope,
        /// How a JSON request goes on: as a form, or as it was sent. Default: form.
        request_format: RequestFormat,
        /// A username in another letter case gets the listed user's policy and name. Default: false.
        ignore_username_case: bool,
        /// With false, it is never sent a scope. Default: true.
        accepts_scope: bool,
        /// For how long a repeated client_credentials request gets its last token, without a call. Default: 0s, for never.
        reuse: Reuse,
        /// The largest response, in bytes after inflation. Default: 262144.
        max_body: BodySize,
        /// How long a response's body may take to follow its headers. Default: 10s.
        body_timeout: Wait,
    }
}

section! {
    /// For each field, the server's name for it or a JSON pointer such as /data/token.
    UpstreamFields {
        /// Where the access token is.
        access_token: String,
        /// Where the token type is.
        token_type: String,
        /// Where the lifetime is.
        expires_in: String,
        /// Where the refresh token is.
        refresh_token: String,
        /// Where the scope is.
        scope: String,
        /// Where the time of issue is.
        issued_at: String,
        /// Where the time of expiry is.
        expires_at: String,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum KeyEncoding {
    Base64,
}

section! {
    /// A signing key.
    Key requires ["id", "algorithm", "key"] {
        /// Its `kid`.
        id: String,
        /// Its JWS algorithm.
        algorithm: Algorithm,
        /// A private key in PEM or as a JWK, or an HMAC secret at least as long as the hash.
        key: KeySecret,
        /// base64: the key is base64 or base64url of the secret, or of the PEM.
        encoding: KeyEncoding,
    }
}

section! {
    /// The shape of token responses.
    Response {
        /// The access token. It cannot be left out.
        access_token: Field,
        /// The token type, which is Bearer or DPoP.
        token_type: Field,
        /// The lifetime.
        expires_in: ExpiresIn,
        /// The refresh token, when there is one.
        refresh_token: Field,
        /// The granted scope.
        scope: Field,
        /// The time of issue. Default name: X-IssuedAt.
        issued_at: Field,
        /// The time of expiry. Default name: X-ExpiresAt.
        expires_at: Field,
        /// issue: when the refresh token was issued. Default name: X-RefreshTokenIssuedAt.
        refresh_issued_at: ExtraField,
        /// issue: when the refresh token expires. Default name: X-RefreshTokenExpiresAt.
        refresh_expires_at: ExtraField,
        /// issue: the number of refreshes so far, as a string. Default name: X-RefreshCount.
        refresh_count: ExtraField,
        /// Other fields to remove.
        drop: Vec<String>,
        /// Fixed fields to add.
        add: BTreeMap<String, Value>,
    }
}

section! {
    /// One field of a token response.
    Field {
        /// Its name in the response.
        name: String,
        /// Whether the response has it. Default: true.
        include: bool,
    }
}

section! {
    /// A field that a token response has only if it is asked for.
    ExtraField {
        /// Its name in the response.
        name: String,
        /// Whether the response has it. Default: false.
        include: bool,
    }
}

section! {
    /// The lifetime in a token response.
    ExpiresIn {
        /// Its name in the response.
        name: String,
        /// Whether the response has it. Default: true.
        include: bool,
        /// Default: milliseconds, for legacy clients. RFC 6749 says seconds.
        unit: Unit,
    }
}

section! {
    /// The scope policy.
    Scope {
        /// When a request names a scope outside the roles. Default: strict.
        on_mismatch: OnMismatch,
        /// What a request without a scope gets. Default: none.
        when_not_requested: WhenNotRequested,
        /// Refuse a scope request from a principal with no roles. Default: false.
        reject_without_roles: bool,
    }
}

section! {
    /// The tokens that `issue` endpoints make.
    Token {
        /// Default: jwt.
        format: Format,
        /// How long an access token lasts, or "never". Default: 1h.
        lifetime: Lifetime,
        /// Its `aud`. Default: the issuer.
        audience: OneOrMany<String>,
        /// The audiences that a request may ask for with `resource` or `audience`.
        resources: OneOrMany<String>,
        /// A JWT's `typ`. Default: at+jwt.
        typ: JwtType,
        /// The id of the key to use. Default: the first.
        key: String,
        /// Fixed claims to add.
        claims: BTreeMap<String, Value>,
        /// Turns refresh tokens on, or with false off.
        refresh: Switch<Refresh>,
        /// For how long a repeated client_credentials request gets the same token. Default: 0s, for never.
        reuse: Reuse,
        /// How many logins one user may have at one client. A further one ends the oldest. Default: unlimited.
        max_logins: Limit<100>,
        /// What a token works only with: a DPoP key, the client certificate, or a DPoP key if the client offers one. Default: none.
        binding: Binding,
    }
}

impl Token {
    /// Its refresh settings, if it turns refresh on.
    pub fn refresh_on(&self) -> Option<&Refresh> {
        self.refresh.as_ref()?.0.as_ref()
    }
}

section! {
    /// Refresh tokens.
    Refresh {
        /// How long each one lasts, or "never". Default: 30d.
        lifetime: Lifetime,
        /// How many refreshes one login allows. Default: unlimited.
        max_count: UpTo<{ u32::MAX }>,
        /// How long a used one still works, for a client whose answer was lost. Default: 5s.
        grace: DurationIn<0, { 60 * MINUTE_MS }>,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum StoreType {
    Memory,
    Etcd,
    None,
}

section! {
    /// Where the records of refresh tokens and opaque tokens are kept.
    Store {
        /// memory for one Envoy, etcd for a fleet, none for a fleet without a store. Default: memory.
        kind as "type": StoreType,
        /// memory: the most token families at once. Default: 100000.
        capacity: UpTo<1_000_000>,
        /// What its keys start with. Default: tokenwright/.
        prefix: String,
        /// etcd: the Envoy cluster that reaches its client port.
        cluster: String,
        /// etcd: the Host header of calls. Default: etcd.
        authority: String,
        /// etcd: how long a request waits for it. Default: 2s.
        timeout: DurationIn<1, MINUTE_MS>,
        /// etcd: the user, if its authentication is on.
        username: String,
        /// etcd: that user's password.
        password: Secret,
    }
}

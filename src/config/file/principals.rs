//! The sections on clients and users.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde_json::Value;

use super::{ClientSecret, Jwks, PasswordSecret, Response, Scope, Secret, Timeout, Token};
use crate::{
    config::{
        Report,
        read::{self, At, Read, section},
        values::{DAY_MS, DurationIn, MINUTE_MS, OneOrMany, UpTo, Word},
    },
    time::Timestamp,
};

section! {
    /// A set of clients, with the tokens that they get.
    Policy {
        /// The only clients that the policy's endpoints know.
        clients: Vec<Client>,
        /// Their tokens, over the endpoint's settings.
        token: Box<Token>,
    }
}

section! {
    /// An OAuth2 client.
    Client requires ["id"] {
        /// Its client_id.
        id: String,
        /// Its secret, or a list of them during a rotation.
        secret: OneOrMany<ClientSecret>,
        /// It proves itself by mutual TLS.
        certificate: Box<Certificate>,
        /// It proves itself by a JWT that one of these keys has signed (private_key_jwt).
        jwks: Box<Jwks>,
        /// It proves itself by a trusted issuer's JWT.
        federated: Box<Federated>,
        /// It may exchange tokens, where the endpoint's grants has token exchange.
        exchange: Box<Exchange>,
        /// It has no secret, and may not use client_credentials. Default: false.
        public: bool,
        /// The grant types that it may use. Default: all that the endpoint offers.
        grants: Vec<Word>,
        /// It may introspect and revoke other clients' tokens. Default: false.
        can_introspect: bool,
        /// It may end all tokens of any user, or of a client of its own policy, at a revoke_all endpoint. Default: false.
        can_revoke_all: bool,
        /// The scopes that it may get with client_credentials.
        roles: Vec<Word>,
        /// Default: true.
        enabled: bool,
        /// When it stops working, such as 2030-01-31T00:00:00Z.
        expires_at: Timestamp,
        /// Its tokens from logins before this time are dead.
        revoked_before: Timestamp,
        /// The addresses or CIDR ranges that it may call from. Default: any.
        allowed_ips: OneOrMany<IpNet>,
        /// The shape of its responses, over the endpoint's.
        response: Box<Response>,
        /// Its scope policy, over the endpoint's.
        scope: Scope,
        /// Its tokens, over the endpoint's. Not for a policy's clients.
        token: Box<Token>,
    }
}

section! {
    /// A user of the password grant.
    User requires ["name"] {
        /// The username.
        name: String,
        /// The password, or its hash.
        password: PasswordSecret,
        /// The scopes that the user may get.
        roles: Vec<Word>,
        /// Default: true.
        enabled: bool,
        /// When the user stops working, such as 2030-01-31T00:00:00Z.
        expires_at: Timestamp,
        /// The user's tokens from logins before this time are dead.
        revoked_before: Timestamp,
        /// The addresses or CIDR ranges that the user may call from. Default: any.
        allowed_ips: OneOrMany<IpNet>,
    }
}

impl User {
    /// Whether the entry disables the user, or revokes the user's earlier tokens.
    pub fn blocks_tokens(&self) -> bool {
        self.enabled == Some(false) || self.revoked_before.is_some()
    }
}

section! {
    /// Limits on checking password hashes, each of which blocks a worker.
    Passwords {
        /// The share of a worker's time that they may take. Past it, logins get 429. Default: 20.
        max_worker_percent: UpTo<100>,
        /// How long a successful login needs no new check. Default: 5m.
        remember: DurationIn<0, { 60 * MINUTE_MS }>,
    }
}

section! {
    /// A client's TLS certificate. Give one of these.
    Certificate {
        /// Its first URI name, such as a SPIFFE id.
        uri: OneOrMany<String>,
        /// Its first DNS name.
        dns: OneOrMany<String>,
        /// Its SHA-256 fingerprint, in hexadecimal or base64url.
        sha256: OneOrMany<String>,
    }
}

section! {
    /// Who a client is to a trusted issuer.
    Federated requires ["issuer"] {
        /// The issuer's name in trusted_issuers.
        issuer: String,
        /// The `sub` of its assertions.
        subject: String,
        /// In place of subject: one pattern or a list, where `*` stands for any text.
        subject_pattern: OneOrMany<String>,
    }
}

section! {
    /// The tokens that a client may exchange (RFC 8693).
    Exchange requires ["from"] {
        /// Who issued them: self, or names in trusted_issuers.
        from: OneOrMany<String>,
        /// They must be meant for this. Default: the client's id.
        audience: OneOrMany<String>,
    }
}

section! {
    /// The system that checks the users who are not listed.
    UserService requires ["cluster", "url"] {
        /// The Envoy cluster that reaches it.
        cluster: String,
        /// Where it takes a POST of username, password and client_id.
        url: String,
        /// Where it takes the same without the password, at each refresh. Default: the original grant stands.
        status_url: String,
        /// Headers to send it, such as a key.
        headers: BTreeMap<String, Secret>,
        /// A JSON pointer to the list of roles in its answer. Default: /roles.
        roles: String,
        /// The statuses that mean a wrong name or password. Default: 400, 401, 403 and 404.
        refusal_statuses: OneOrMany<UpTo<499>>,
        /// How long a call may take. Default: 2s.
        timeout: Timeout,
    }
}

section! {
    /// The limit on wrong secrets and passwords for one name from one address.
    Guessing {
        /// After this many, it gets 429. Default: 10.
        max_failures: UpTo<1_000_000>,
        /// How long they count, from the first. Default: 5m.
        window: DurationIn<1, DAY_MS>,
    }
}

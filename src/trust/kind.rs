//! Telling an access token from the other JWTs that an issuer signs with the same key
//! (RFC 8725 §3.12).
//!
//! Guards, token exchange and federated clients all rely on [`AcceptedJwts::includes`].

use serde_json::Value;

use super::{ASSERTION_TYPE, Claims, Jwt};
use crate::keys::Confirmation;

/// Which of a trusted issuer's JWTs are accepted: the setting `jwt_type`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum AcceptedJwts {
    /// JWTs that name a subject, a client or a scope, and show no sign of being anything other than
    /// an access token.
    #[default]
    Access,
    /// Only JWTs whose `typ` is `at+jwt` (RFC 9068).
    Typed,
    /// The same as `Access`, and ID tokens too.
    AccessAndId,
}

/// The kind of a token, ordered from most to least acceptable, so that `max` picks the strictest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Access,
    Id,
    Other,
}

/// The claims in which servers state a token's kind: Keycloak, Cognito, Hydra, OpenIddict, PingAM
/// and Casdoor, in that order.
const LABELS: [&str; 6] =
    ["typ", "token_use", "token_type", "token_usage", "tokenName", "tokenType"];

/// Claims that each mark another kind of JWT, for servers that do not give that kind a `typ`.
const OTHER_KINDS: [&str; 7] = [
    "token_introspection", // an introspection response, RFC 9701
    "redirect_uris",       // a software statement, RFC 7591
    "htu",                 // a DPoP proof, RFC 9449
    "vc",                  // verifiable credentials and presentations
    "vp",
    "vct",
    "_sd",
];

/// Claims that a signed authorization request (RFC 9101) or response (JARM) has instead of a
/// subject. Anyone can obtain a signed response that has an `error`.
const AUTHORIZATION_MESSAGE: [&str; 5] =
    ["response_type", "error", "code", "access_token", "id_token"];

/// Claims that suggest an ID token. Some servers copy them into access tokens, so they count only
/// in a JWT without a scope.
const LOGIN_CLAIMS: [&str; 3] = ["nonce", "c_hash", "s_hash"];

impl AcceptedJwts {
    /// Whether a JWT is of an accepted kind. The caller must still check that the JWT has an
    /// identity or a scope, a valid signature, and has not expired.
    pub(super) fn includes(self, jwt: &Jwt) -> bool {
        jwt.is_typed_as(&["at+jwt", "id_token+jwt", ASSERTION_TYPE]) && !self.rules_out(jwt)
    }

    /// Whether an active introspection answer describes an accepted kind of token. Unlike a JWT,
    /// the answer need not name anyone.
    pub(super) fn includes_answer(self, answer: &Claims) -> bool {
        self.allows(stated_kind(answer).unwrap_or(Kind::Access))
    }

    /// Whether a JWT shows that it is not of an accepted kind. This check also applies to
    /// a JWT that will be introspected.
    pub(super) fn rules_out(self, jwt: &Jwt) -> bool {
        self == Self::Typed && !jwt.has_type("at+jwt") || !self.allows(kind_of(jwt))
    }

    fn allows(self, kind: Kind) -> bool {
        kind == Kind::Access || kind == Kind::Id && self == Self::AccessAndId
    }
}

/// Whether an introspection answer says what kind of token it is about. Some servers leave that out
/// for their refresh tokens.
pub(super) fn is_typed(answer: &Claims) -> bool {
    answer.has("token_type") || stated_kind(answer).is_some()
}

/// Whether a JWT explicitly states that it is an access token.
pub(super) fn declares_access(jwt: &Jwt) -> bool {
    stated_kind_of(jwt) == Some(Kind::Access)
}

/// The kind that a JWT states, or else the kind that its claims suggest.
fn kind_of(jwt: &Jwt) -> Kind {
    let claims = &jwt.claims;
    let has_any = |names: &[&str]| names.iter().any(|name| claims.has(name));
    let is_message = !claims.has("sub") && has_any(&AUTHORIZATION_MESSAGE);
    // Before RFC 9701, a signed introspection response could be recognized only by `active`.
    if is_message && !jwt.has_type("at+jwt") || claims.0.get("active") == Some(&Value::Bool(false))
    {
        return Kind::Other;
    }
    let has_scope = ["scope", "scp"].iter().flat_map(|it| claims.list(it)).any(|it| !it.is_empty());
    // Logout tokens and other security events (RFC 8417).
    let has_events = claims.0.get("events").is_some_and(Value::is_object);
    match stated_kind_of(jwt) {
        Some(kind) => kind,
        None if has_events || has_any(&OTHER_KINDS) => Kind::Other,
        None if claims.has("at_hash") => Kind::Id,
        None if !has_scope && LOGIN_CLAIMS.iter().any(|it| claims.text(it).is_some()) => Kind::Id,
        None => Kind::Access,
    }
}

fn stated_kind_of(jwt: &Jwt) -> Option<Kind> {
    let by_header = match jwt.media_type().as_deref() {
        Some("at+jwt") => Some(Kind::Access),
        Some("id_token+jwt") => Some(Kind::Id),
        Some(ASSERTION_TYPE) | None => None,
        Some(other) => other.ends_with("+jwt").then_some(Kind::Other),
    };
    stated_kind(&jwt.claims).max(by_header)
}

/// The kind that the claims explicitly state, if any. Where labels disagree, the strictest wins. A
/// token that is bound in a way that the filter cannot check is refused, whatever its labels say.
fn stated_kind(claims: &Claims) -> Option<Kind> {
    let confirmation = claims.get("cnf").map(Confirmation::read);
    let has_key = confirmation.iter().flatten().any(|it| it.key.is_some());
    // `DPoP` is the type of an access token that names its key.
    let kind = |label: &str| {
        if has_key && label.eq_ignore_ascii_case("dpop") {
            Some(Kind::Access)
        } else {
            kind_called(label)
        }
    };
    let labelled = LABELS.iter().filter_map(|name| kind(claims.text(name)?));
    // Pocket ID uses `type`. That name is too common to prove that a token is an access token.
    let plain = claims.text("type").and_then(kind_called).filter(|kind| *kind != Kind::Access);
    labelled.chain(plain).chain((confirmation == Some(None)).then_some(Kind::Other)).max()
}

fn kind_called(label: &str) -> Option<Kind> {
    let label = label.strip_prefix("urn:ietf:params:oauth:token-type:").unwrap_or(label);
    let letters = label.chars().filter(char::is_ascii_alphabetic);
    let word = String::from_iter(letters).to_ascii_lowercase();
    match word.trim_end_matches("token") {
        "access" | "bearer" => Some(Kind::Access),
        "id" => Some(Kind::Id),
        "offline" | "logout" | "dpop" | "authorizationcode" | "serializedid" | "initialaccess"
        | "registrationaccess" => Some(Kind::Other),
        other => other.contains("refresh").then_some(Kind::Other),
    }
}

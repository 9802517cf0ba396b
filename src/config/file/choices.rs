//! The settings whose value is one of a few words.

use serde_json::Value;

use super::{KeyEncoding, ModeName, StoreType};
use crate::{
    config::{
        Report,
        read::{self, At, Read, choice},
    },
    endpoint::{
        Binding, Format, ForwardToken, OnExcessScope, Part, RequestFormat, Unmatched, UpstreamUnit,
    },
    keys::{Algorithm, JwtType},
    response::Unit,
    scope::{OnMismatch, WhenNotRequested},
    trust::{AcceptedJwts, Untyped},
};

choice!(ModeName {
    "issue" => Issue, "rewrite" => Rewrite, "introspect" => Introspect, "revoke" => Revoke,
    "jwks" => Jwks, "metadata" => Metadata, "guard" => Guard, "open" => Open,
    "resource_metadata" => ResourceMetadata, "revoke_all" => RevokeAll,
});
choice!(ForwardToken { "keep" => Keep, "remove" => Remove, "jwt" => Jwt, });
choice!(AcceptedJwts { "access" => Access, "at+jwt" => Typed, "id" => AccessAndId, });
choice!(Untyped { "accept" => Accept, "refuse" => Refuse, });
choice!(Unmatched { "pass" => Pass, "refuse" => Refuse, "refuse_other_hosts" => RefuseOtherHosts, });
choice!(Part { "all" => All, "guards" => Guards, "rest" => Rest, });
choice!(Binding { "none" => None, "dpop" => Dpop, "certificate" => Certificate, "offered" => Offered, });
choice!(Format { "jwt" => Jwt, "opaque" => Opaque, });
choice!(JwtType { "at+jwt" => AtJwt, "JWT" => Jwt, });
choice!(KeyEncoding { "base64" => Base64, });
choice!(StoreType { "memory" => Memory, "etcd" => Etcd, "none" => None, });
choice!(Unit { "milliseconds" => Milliseconds, "seconds" => Seconds, });
choice!(OnMismatch { "strict" => Strict, "lenient" => Lenient, "ignore_request" => IgnoreRequest, });
choice!(WhenNotRequested { "none" => None, "all" => All, });
choice!(OnExcessScope { "withhold" => Withhold, "report" => Report, });
choice!(RequestFormat { "form" => Form, "as_sent" => AsSent, });
choice!(UpstreamUnit {
    "seconds" => Seconds,
    "milliseconds" => Milliseconds,
    "epoch_seconds" => EpochSeconds,
    "epoch_milliseconds" => EpochMilliseconds,
});
choice!(Algorithm {
    "HS256" => Hs256, "HS384" => Hs384, "HS512" => Hs512,
    "RS256" => Rs256, "RS384" => Rs384, "RS512" => Rs512,
    "ES256" => Es256, "ES384" => Es384, "ES512" => Es512,
    "EdDSA" => EdDsa,
});

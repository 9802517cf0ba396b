//! Reads the identity of the downstream TLS peer from Envoy's attributes.

use std::time::Duration;

use super::properties::property;
use crate::{Platform, digest::digest_of, platform::PeerCertificate, time::Timestamp};

/// How long a certificate's validation is remembered. Few TLS sessions last longer.
const VALIDATION_MAX_AGE: Duration = Duration::from_hours(2);
/// The most validations that one shared data value holds. Each takes 40 bytes: a digest and an
/// expiry time.
const PAGE_SLOTS: usize = 32;

/// The client certificate of the current stream's connection. Without a certificate, the result has
/// only the peer identity that Istio reports, if any.
pub fn certificate(platform: &dyn Platform) -> PeerCertificate {
    let Some(sha256) = certificate_digest() else {
        // On an Istio waypoint or behind HBONE, TLS was terminated on another listener.
        let uri = text("filter_state", "io.istio.peer_principal");
        return PeerCertificate { uri, ..PeerCertificate::default() };
    };
    // An older Envoy lacks this attribute. `connection.mtls` is no substitute, because it says only
    // that a certificate was presented.
    let validated = property(&["connection", "peer_certificate_valid"]).map(|it| it != [0]);
    PeerCertificate {
        uri: text("connection", "uri_san_peer_certificate"),
        dns: text("connection", "dns_san_peer_certificate"),
        is_doubtful: validated.is_some_and(|now| !is_or_was_validated(&sha256, now, platform)),
        is_validation_unknown: validated.is_none(),
        sha256: Some(sha256),
    }
}

pub fn certificate_digest() -> Option<String> {
    text("connection", "sha256_peer_certificate_digest")
}

/// Whether Envoy has validated the certificate, on this connection (`is_validated_now`) or a recent one.
///
/// Envoy validates nothing when a TLS session is resumed, and then reports the certificate as not
/// valid. So the workers record each validated certificate in shared data, together with the
/// destination address and server name that it was validated for.
fn is_or_was_validated(sha256: &str, is_validated_now: bool, platform: &dyn Platform) -> bool {
    let [address, name] = [("destination", "address"), ("connection", "requested_server_name")]
        .map(|(object, name)| text(object, name).unwrap_or_default());
    let tag = digest_of(&[sha256.as_bytes(), address.as_bytes(), name.as_bytes()]);
    let (key, now) = (format!("tokenwright/validated1/{}", tag[0]), platform.now());
    let (page, revision) = platform.shared(&key);
    let entries = page.as_chunks::<40>().0;
    let until = entries.iter().find_map(|it| it.strip_prefix(&tag)?.try_into().ok());
    let left = Timestamp(until.map_or(0, u64::from_be_bytes)).duration_since(now);
    if is_validated_now && left < VALIDATION_MAX_AGE - Duration::from_mins(1) {
        let others = entries.iter().filter(|it| !it.starts_with(&tag)).take(PAGE_SLOTS - 1);
        let own = tag.into_iter().chain((now + VALIDATION_MAX_AGE).0.to_be_bytes());
        platform.swap_shared(&key, &Vec::from_iter(own.chain(others.flatten().copied())), revision);
    }
    is_validated_now || !left.is_zero()
}

fn text(object: &str, name: &str) -> Option<String> {
    String::from_utf8(property(&[object, name])?).ok().filter(|text| !text.is_empty())
}

//! The proofs that have been used, in Envoy's shared data, which all of its workers see.
//!
//! A key in shared data can never be deleted, so the entries are held in a fixed number of pages. An
//! entry stays until its proof has expired. When a page is full, the proof is refused.

use std::time::Duration;

use crate::{
    Platform,
    digest::{Digest, digest_of},
    error::{Code, Reason, TokenError},
    store::Name,
    time::Timestamp,
};

/// The digit is the version of the format.
const PREFIX: &str = "tokenwright/proofs1/";

const PAGES: u16 = 16_384;
const PAGE_SLOTS: usize = 64;

/// A caller gets no more slots in a page once it holds this many for each free slot. That leaves a
/// fifth of the page to the others.
const SLOTS_PER_FREE: usize = 4;

/// How long an entry outlasts its proof, for a worker that has read the clock just before.
const MARGIN: Duration = Duration::from_secs(2);

/// Each failed attempt means that another worker has succeeded, so this is not reached in practice.
const ATTEMPTS: usize = 1000;

/// Eight bytes of the proof's digest, four of its caller's, and when it may go, in seconds.
type Entry = [u8; 16];

/// The digest of a client and its subject, whose proofs share one part of each page. The token
/// endpoint and the guards must agree on it.
pub(crate) fn caller(policy: Option<&str>, client: &str, subject: &str) -> Digest {
    digest_of(&[&Name::client(policy, client).0, &Name::user(subject).0])
}

/// Marks the proof `id` as used, and fails if it has been already.
pub(super) fn mark(
    id: &Digest,
    caller: &Digest,
    expires_at: Timestamp,
    platform: &dyn Platform,
) -> Result<(), TokenError> {
    let key = [PREFIX, &(u16::from_be_bytes([id[0], id[1]]) % PAGES).to_string()].concat();
    let (tag, owner) = (&id[2..10], &caller[..4]);
    for _ in 0..ATTEMPTS {
        let (page, revision) = platform.shared(&key);
        // The request may have waited since it checked the time, and the first use be forgotten.
        let now = platform.now();
        Reason::Expired.unless(now < expires_at)?;
        let mut entries: Vec<Entry> = page.as_chunks().0.to_vec();
        entries.retain(|[.., a, b, c, d]| seconds(now) < u32::from_be_bytes([*a, *b, *c, *d]));
        Reason::Replayed.unless(!entries.iter().any(|it| it.starts_with(tag)))?;
        let own = entries.iter().filter(|it| it[8..].starts_with(owner)).count();
        let free_after = PAGE_SLOTS.checked_sub(entries.len() + 1);
        if free_after.is_none_or(|free| own > 0 && own >= SLOTS_PER_FREE * free) {
            break;
        }
        let until = seconds(expires_at + MARGIN).to_be_bytes();
        if platform.swap_shared(
            &key,
            &[entries.as_flattened(), tag, owner, &until].concat(),
            revision,
        ) {
            return Ok(());
        }
    }
    let full = Code::TemporarilyUnavailable.because("too many DPoP proofs are in use; try again");
    Err(full
        .detail("the memory of used DPoP proofs is full, or a caller has used its share")
        .into())
}

fn seconds(time: Timestamp) -> u32 {
    (time.0 / 1000).try_into().unwrap_or(u32::MAX)
}

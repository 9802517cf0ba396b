//! What `revoke_all` stores: for a client or a user, the time before which its logins are revoked.
//!
//! The time is kept in a [`Record`] that never expires, since an earlier token may not either.

use std::time::Duration;

use super::{FamilyId, Record, Session, Store, unavailable};
use crate::{
    Error,
    digest::{Digest, digest_of},
    text::fold_case,
    time::Timestamp,
};

/// How far the replicas' clocks may differ without harm to `revoke_all`. Its answer comes at least
/// this long after its write, so a guard can also cache the memory store's names for this long.
pub(crate) const REVOCATION_MARGIN: Duration = Duration::from_millis(250);

/// How often a write may lose to another request's. Each winner also moves the time on.
const MAX_RACES: usize = 16;

/// The digest by which the store knows a client or a user.
#[derive(Clone, Copy)]
pub(crate) struct Name(pub Digest);

impl Name {
    pub fn client(policy: Option<&str>, id: &str) -> Self {
        let realm: &[u8] = if policy.is_some() { b"client of a policy" } else { b"client" };
        Self(digest_of(&[realm, policy.unwrap_or_default().as_bytes(), id.as_bytes()]))
    }

    /// Letter case is ignored, since another system may have accepted `ADA` for `ada`.
    pub fn user(name: &str) -> Self {
        Self(digest_of(&[b"user", fold_case(name).as_bytes()]))
    }

    fn id(self) -> [u8; 16] {
        self.0.first_chunk().copied().unwrap_or_default()
    }
}

impl Session<'_> {
    /// The time before which the name's logins are revoked. It is zero if none are.
    pub(crate) async fn revoked_before(self, name: Name) -> Result<Timestamp, Error> {
        let record = match self.store {
            Store::Memory(memory) => memory.read_name(self, name.id())?,
            Store::Etcd(etcd) => Box::pin(etcd.read(self, FamilyId::in_etcd(name.id(), 0))).await?,
        };
        Ok(record.map(|it| it.rotated_at).unwrap_or_default())
    }

    /// Revokes the name's logins before `time`. The stored time never moves back.
    pub(crate) async fn revoke_before(self, name: Name, time: Timestamp) -> Result<(), Error> {
        let new = Record {
            generation: 0,
            rotated_at: time,
            expires_at: Timestamp::NEVER,
            confirmed: true,
        };
        let (etcd, id) = match self.store {
            Store::Memory(memory) => return memory.write_name(self, name.id(), new),
            Store::Etcd(etcd) => (etcd, FamilyId::in_etcd(name.id(), 0)),
        };
        for _ in 0..MAX_RACES {
            let is_stored = match etcd.read(self, id).await? {
                None => etcd.use_once(self, id, new).await?,
                Some(old) if old.rotated_at >= time => true,
                Some(old) => etcd.compare_and_swap(self, id, old, new, None).await?,
            };
            if is_stored {
                return Ok(());
            }
        }
        Err(unavailable("other requests kept revoking the same name"))
    }
}

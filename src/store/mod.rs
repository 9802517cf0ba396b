//! The store, which holds one small record for each token family, in Envoy's memory or in etcd.
//!
//! A record holds no token and no secret. A family without a record is invalid, so deleting the
//! record revokes all of the family's tokens.

mod etcd;
mod memory;
mod name;
mod record;

use std::{rc::Rc, time::Duration};

#[doc(hidden)]
pub use etcd::Credentials as Login;
pub(crate) use etcd::PendingWrite;
pub use etcd::{Credentials, Etcd};
pub use memory::Memory;
pub(crate) use name::{Name, REVOCATION_MARGIN};
pub use record::{FamilyId, Record};

use crate::{
    Platform,
    digest::Digest,
    error::{Cause, Code, Error},
    sync::{Semaphore, timeout},
    time::Timestamp,
};

/// The configured store. With `store.type: none` there is no `Store`.
pub enum Store {
    Memory(Memory),
    Etcd(Etcd),
}

/// One request's access to the store. All operations of a session share one deadline.
#[derive(Clone, Copy)]
pub struct Session<'a> {
    store: &'a Store,
    platform: &'a dyn Platform,
    /// When the request began to use the store. It does not advance, and the deadline counts from
    /// it.
    pub now: Timestamp,
}

/// The client whose share of the memory store a record counts against.
pub struct Owner<'a> {
    pub policy: Option<&'a str>,
    pub client: &'a str,
}

/// `token.max_logins`, for one login.
#[derive(Clone, Copy)]
pub(crate) struct LoginLimit {
    /// A digest of the client and the user, whose families count together.
    pub holder: Digest,
    pub max: usize,
}

impl Store {
    pub fn session<'a>(&'a self, platform: &'a dyn Platform, now: Timestamp) -> Session<'a> {
        Session { store: self, platform, now }
    }

    /// Runs the store's background work. With etcd this never returns. The memory store has no such
    /// work, and returns at once.
    pub async fn run_maintenance(&self, platform: &dyn Platform) {
        if let Self::Etcd(etcd) = self {
            etcd.run_maintenance(self.session(platform, platform.now())).await;
        }
    }
}

impl Session<'_> {
    /// Stores the record of a new family, and returns the family's id.
    pub async fn create(self, owner: Owner<'_>, record: Record) -> Result<FamilyId, Error> {
        self.create_within(owner, record, None).await
    }

    /// Like [`Self::create`], and also ends the holder's oldest families that are past `limit`.
    pub(crate) async fn create_within(
        self,
        owner: Owner<'_>,
        record: Record,
        limit: Option<LoginLimit>,
    ) -> Result<FamilyId, Error> {
        match self.store {
            Store::Memory(memory) => {
                let id = memory.create(self, owner, record)?;
                let ended = limit.map_or(Ok(()), |limit| memory.end_oldest(self, id, limit));
                ended.inspect_err(|_| _ = memory.delete(self, id)).map(|()| id)
            }
            // The future is boxed, so that its size is not added to requests that never use etcd.
            Store::Etcd(etcd) => Box::pin(etcd.create(self, record, limit)).await,
        }
    }

    /// Returns `None` if the family has been revoked or has expired.
    pub async fn read(self, id: FamilyId) -> Result<Option<Record>, Error> {
        let record = match self.store {
            Store::Memory(memory) => memory.read(self, id)?,
            Store::Etcd(etcd) => Box::pin(etcd.read(self, id)).await?,
        };
        Ok(record.filter(|record| self.now < record.expires_at))
    }

    /// Atomically replaces `old` with `new`. Returns false if the record is no longer `old`. After
    /// an error, the change may or may not have been made.
    pub async fn compare_and_swap(
        self,
        id: FamilyId,
        old: Record,
        new: Record,
    ) -> Result<bool, Error> {
        match self.store {
            Store::Memory(memory) => memory.compare_and_swap(self, id, old, new),
            Store::Etcd(etcd) => {
                let lasts_until = Some(new.expires_at).filter(|until| *until > old.expires_at);
                Box::pin(etcd.compare_and_swap(self, id, old, new, lasts_until)).await
            }
        }
    }

    /// Like [`Self::compare_and_swap`], for a change that only one request may make. Returns the
    /// record that was written, or `None` if the record is no longer `old`.
    ///
    /// A write can reach etcd twice, and the second attempt counts as a success if it finds its own
    /// record there. Two requests in the same millisecond could write equal records and both seem
    /// to succeed, so each claim adds a random amount to its `expires_at`.
    pub(crate) async fn claim(
        self,
        id: FamilyId,
        old: Record,
        new: Record,
    ) -> Result<Option<Record>, Error> {
        let Store::Etcd(etcd) = self.store else {
            return Ok(self.compare_and_swap(id, old, new).await?.then_some(new));
        };
        let jitter = u64::from(u32::from_be_bytes(self.platform.random()?) >> 12);
        let unique_expiry = new.expires_at.0.checked_add(jitter).unwrap_or(u64::MAX - jitter);
        let claim = Record { expires_at: Timestamp(unique_expiry), ..new };
        Ok(Box::pin(etcd.compare_and_swap(self, id, old, claim, Some(new.expires_at)))
            .await?
            .then_some(claim))
    }

    /// Marks `what`, such as a client assertion, as used until the given time. Returns false if it
    /// has been used before, on any replica that shares the store.
    pub(crate) async fn use_once(
        self,
        owner: Owner<'_>,
        what: Digest,
        until: Timestamp,
    ) -> Result<bool, Error> {
        let mut id = [0; 16];
        id.copy_from_slice(&what[..16]);
        // A write can reach etcd twice. The random value lets the second attempt tell its own
        // record from another request's.
        let rotated_at = Timestamp(u64::from_be_bytes(self.platform.random()?));
        let record = Record { generation: 0, rotated_at, expires_at: until, confirmed: true };
        match self.store {
            Store::Memory(memory) => memory.use_once(self, owner, id, record),
            Store::Etcd(etcd) => {
                Box::pin(etcd.use_once(self, FamilyId::in_etcd(id, 0), record)).await
            }
        }
    }

    /// Queues a failed write, which the background task repeats until etcd answers.
    pub(crate) fn retry_later(self, id: FamilyId, write: PendingWrite) {
        if let Store::Etcd(etcd) = self.store {
            etcd.retry_later(id, write);
        }
    }

    /// Whether this store can revoke the family. The memory store cannot revoke a family in etcd,
    /// which would be active again if `store.type` were changed back.
    pub(crate) fn can_delete(self, id: FamilyId) -> bool {
        id.is_in_memory() || matches!(self.store, Store::Etcd(_))
    }

    /// Revokes a family by deleting its record.
    pub async fn delete(self, id: FamilyId) -> Result<(), Error> {
        match self.store {
            Store::Memory(memory) => memory.delete(self, id),
            Store::Etcd(etcd) => {
                // The family began in the memory store, whose pages outlive a change of
                // `store.type`. It must not be active again if the type is changed back.
                if id.is_in_memory() {
                    Memory::new(etcd.prefix.clone(), 0, false).delete(self, id)?;
                }
                Box::pin(etcd.delete(self, id)).await
            }
        }
    }

    /// How long one session may take. Returns `None` for the memory store, which answers at once
    /// and never leaves the outcome of a write in doubt.
    pub fn time_limit(self) -> Option<Duration> {
        match self.store {
            Store::Memory(_) => None,
            Store::Etcd(etcd) => Some(etcd.timeout()),
        }
    }

    /// A session with a fresh deadline.
    pub fn with_new_deadline(self) -> Self {
        Self { now: self.platform.now(), ..self }
    }

    /// Sleeps for `duration`, but not past the deadline. Fails if the deadline has already passed.
    pub async fn pause(self, duration: Duration) -> Result<(), Error> {
        self.platform.sleep(duration.min(self.time_left()?)).await;
        Ok(())
    }

    /// The mutex that this worker's requests hold while they change a family. Returns `None` for
    /// the memory store, which needs no mutex.
    pub(crate) fn mutex_of(self, id: FamilyId) -> Option<Rc<Semaphore>> {
        match self.store {
            Store::Memory(_) => None,
            Store::Etcd(etcd) => Some(etcd.mutex_of(id)),
        }
    }

    /// The result of `work`, unless the session's time runs out first.
    pub(crate) async fn within_timeout<T>(self, work: impl Future<Output = T>) -> Result<T, Error> {
        timeout(self.platform, self.time_left()?, work).await.ok_or_else(timed_out)
    }

    fn deadline(self) -> Timestamp {
        self.now + self.time_limit().unwrap_or_default()
    }

    fn time_left(self) -> Result<Duration, Error> {
        Some(self.deadline().duration_since(self.platform.now()))
            .filter(|left| !left.is_zero())
            .ok_or_else(timed_out)
    }
}

fn timed_out() -> Error {
    unavailable("the store took longer than store.timeout")
}

/// The 503 error for a failure of the store. `detail` is for the operator, not for the client.
pub fn unavailable(detail: impl Into<String>) -> Error {
    Code::TemporarilyUnavailable
        .because("the token store is unavailable; try again")
        .detail(detail.into())
        .cause(Cause::Store)
}

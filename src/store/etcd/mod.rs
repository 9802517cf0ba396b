//! The `etcd` store: one key for each family, changed by transactions.
//!
//! This file turns the store's operations into etcd requests. A request then goes through four
//! layers. `gateway` adds authentication, `retry` retries and hedges the request, `batch` combines
//! it with others under load, and `client` makes the HTTP call to etcd's JSON gateway.
//!
//! Three more files clean up. `lease` provides the leases by which etcd deletes expired records,
//! and `sweep` deletes the expired records that leases miss. `maintenance` is the background task,
//! which runs the sweep, repeats failed writes and deletes the records of failed logins.
//! `logins` ends the families that are past `token.max_logins`.

mod batch;
mod client;
mod gateway;
mod lease;
mod logins;
mod maintenance;
mod retry;
mod sweep;

use std::{cell::Cell, rc::Rc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use client::{Client, DELETE, Failure, RANGE, TXN};
pub use gateway::Credentials;
use gateway::Gateway;
use lease::Leases;
use logins::{HOLDER_BYTES, Logins};
use maintenance::Maintenance;
pub(crate) use maintenance::PendingWrite;
use serde_json::{Value, json};
use sweep::{PAST_LAST, Sweep};

use super::{
    FamilyId, LoginLimit, Record, Session,
    record::{VERSION, unknown_format},
    unavailable,
};
use crate::{
    Error,
    digest::digest,
    sync::{KeyedMutex, Semaphore},
    time::Timestamp,
};

/// One worker's handle to the etcd store. Clones share their state, so a background task can own
/// one.
#[derive(Clone)]
pub struct Etcd {
    /// `store.timeout`, in milliseconds.
    pub timeout: u64,
    pub(super) prefix: String,
    shared: Rc<Shared>,
}

struct Shared {
    gateway: Gateway,
    leases: Leases,
    /// A mutex for each family that this worker is changing.
    families: KeyedMutex,
    logins: Logins,
    maintenance: Maintenance,
    sweep: Sweep,
}

/// A drop guard for a login whose record etcd may have written. If the login fails or is cancelled,
/// the guard queues that record for deletion.
struct PendingCreate<'a> {
    maintenance: &'a Maintenance,
    random: [u8; 16],
    /// How many writes have been attempted. Success resets it to 0, which disarms the guard.
    attempts: Cell<u8>,
}

impl Drop for PendingCreate<'_> {
    fn drop(&mut self) {
        if self.attempts.get() > 0 {
            self.maintenance.abandon(FamilyId::in_etcd(self.random, 0));
        }
    }
}

/// The outcome of a conditional write.
enum WriteResult {
    /// The attempt with this number wrote the record.
    Written(u8),
    /// The condition failed because an earlier attempt had written the same record, under this key.
    WrittenEarlier(Value),
    ConditionFailed,
}

impl Etcd {
    pub fn new(
        cluster: String,
        authority: String,
        credentials: Option<Credentials>,
        prefix: String,
        timeout_millis: u64,
    ) -> Self {
        let shared = Shared {
            gateway: Gateway::new(Client { cluster, authority }, credentials),
            leases: Leases::new(),
            families: KeyedMutex::default(),
            logins: Logins::default(),
            maintenance: Maintenance::default(),
            sweep: Sweep::default(),
        };
        Self { timeout: timeout_millis, prefix, shared: Rc::new(shared) }
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout)
    }

    /// Writes the record of a new family, and returns its id.
    ///
    /// Each attempt uses a different id. Otherwise an attempt that etcd applied late could bring
    /// back a family that has been revoked meanwhile. An attempt writes only if no other attempt's
    /// key exists, so a login leaves one record however often its write is sent.
    pub(super) async fn create(
        &self,
        session: Session<'_>,
        record: Record,
        limit: Option<LoginLimit>,
    ) -> Result<FamilyId, Error> {
        let (maintenance, mut random) =
            (&self.shared.maintenance, session.platform.random::<16>()?);
        if let Some(limit) = limit {
            random[..HOLDER_BYTES].copy_from_slice(&limit.holder[..HOLDER_BYTES]);
        }
        let creation = PendingCreate { maintenance, random, attempts: Cell::new(0) };
        let first = Record { confirmed: record.confirmed && limit.is_none(), ..record };
        let id = |attempt| FamilyId::in_etcd(random, attempt);
        let (key, range_end) = self.keys_of_login(id(0));
        let all_attempts = json!({"key": key, "range_end": range_end});
        let request = |lease: &Value| {
            let attempt = creation.attempts.replace(creation.attempts.get().wrapping_add(1));
            (attempt, create_unless_any(&all_attempts, &self.key(id(attempt)), first, lease))
        };
        let written = match self.put(session, Some(record.expires_at), first, &request).await? {
            WriteResult::Written(attempt) => Some(id(attempt)),
            WriteResult::WrittenEarlier(key) => {
                (0..creation.attempts.get()).map(id).find(|id| key == self.key(*id))
            }
            WriteResult::ConditionFailed => None,
        };
        let id = written.ok_or_else(|| unavailable("etcd refused a new record"))?;
        if let Some(limit) = limit {
            // This finds the record gone if enough later logins have ended the family already.
            self.compare_and_swap(session, id, first, record, None).await?;
            self.end_oldest(session, id, limit).await?;
        }
        creation.attempts.set(0);
        Ok(id)
    }

    /// Writes the record unless its key exists. Returns false if another request wrote the key.
    pub(super) async fn use_once(
        &self,
        session: Session<'_>,
        id: FamilyId,
        record: Record,
    ) -> Result<bool, Error> {
        let key = self.key(id);
        let request =
            |lease: &Value| (0, create_unless_any(&json!({"key": key}), &key, record, lease));
        let written = self.put(session, Some(record.expires_at), record, &request).await?;
        Ok(!matches!(written, WriteResult::ConditionFailed))
    }

    /// etcd's reads are linearizable by default, so a revocation shows on every replica at once.
    pub(super) async fn read(
        &self,
        session: Session<'_>,
        id: FamilyId,
    ) -> Result<Option<Record>, Error> {
        let found = self.shared.gateway.call(session, RANGE, &json!({"key": self.key(id)})).await?;
        found.pointer("/kvs/0").map(|pair| record_in(pair).ok_or_else(unknown_format)).transpose()
    }

    /// Replaces `old` with `new`, and returns false if the record is no longer `old`. With
    /// `lasts_until` the key gets a lease that lasts until then; without it the key keeps its
    /// lease.
    pub(super) async fn compare_and_swap(
        &self,
        session: Session<'_>,
        id: FamilyId,
        old: Record,
        new: Record,
        lasts_until: Option<Timestamp>,
    ) -> Result<bool, Error> {
        let key = self.key(id);
        let compare =
            json!({"key": key, "target": "VALUE", "result": "EQUAL", "value": value(old)});
        let own = json!({"key": key});
        let request = |lease: &Value| (0, transaction(&compare, &key, new, lease, &own));
        Ok(!matches!(
            self.put(session, lasts_until, new, &request).await?,
            WriteResult::ConditionFailed
        ))
    }

    pub(super) fn retry_later(&self, id: FamilyId, write: PendingWrite) {
        self.shared.maintenance.retry_later(id, write);
    }

    pub(super) fn mutex_of(&self, id: FamilyId) -> Rc<Semaphore> {
        self.shared.families.of(digest(&id.0))
    }

    pub(super) async fn delete(&self, session: Session<'_>, id: FamilyId) -> Result<(), Error> {
        self.shared.gateway.call(session, DELETE, &json!({"key": self.key(id)})).await?;
        Ok(())
    }

    /// Sends a transaction that writes `new`. `request` builds each attempt from the lease, and
    /// returns the attempt's number with its body. If etcd has lost the lease, the transaction is
    /// sent once more with a new lease.
    async fn put(
        &self,
        session: Session<'_>,
        lasts_until: Option<Timestamp>,
        new: Record,
        request: &dyn Fn(&Value) -> (u8, Value),
    ) -> Result<WriteResult, Error> {
        let Shared { gateway, leases, sweep, .. } = &*self.shared;
        for _ in 0..2 {
            let lease = match lasts_until {
                Some(until) => {
                    sweep.note_expiry(until + 2 * self.timeout());
                    json!(leases.get(gateway, session, until).await?.as_deref().unwrap_or("0"))
                }
                None => Value::Null,
            };
            let (attempt_id, answer) =
                match gateway.call_with_attempts(session, TXN, &|| request(&lease)).await {
                    Err(Failure::LeaseGone) => {
                        leases.clear();
                        continue;
                    }
                    result => result?,
                };
            // The gateway leaves out a field that is false.
            if answer.get("succeeded") == Some(&Value::Bool(true)) {
                return Ok(WriteResult::Written(attempt_id));
            }
            let found = answer.pointer("/responses/0/response_range/kvs/0");
            return Ok(match found.filter(|pair| record_in(pair) == Some(new)) {
                Some(pair) => {
                    WriteResult::WrittenEarlier(pair.get("key").cloned().unwrap_or_default())
                }
                None => WriteResult::ConditionFailed,
            });
        }
        Err(Failure::LeaseGone.into())
    }

    /// The start and end of the key range that covers all attempts of one login. The attempts' ids
    /// differ only in the last byte, which base64url encodes in the last two characters.
    fn keys_of_login(&self, id: FamilyId) -> (String, String) {
        let mut start = String::from(id).into_bytes();
        start.truncate(start.len() - 2);
        self.keys_starting_with(&start)
    }

    /// The range of the keys whose id starts with these characters.
    fn keys_starting_with(&self, start: &[u8]) -> (String, String) {
        (self.key_from(start), self.key_from(&[start, &[PAST_LAST]].concat()))
    }

    fn key(&self, id: FamilyId) -> String {
        self.key_from(String::from(id).as_bytes())
    }

    /// The key that ends in `rest`, in base64 as the JSON gateway requires.
    fn key_from(&self, rest: &[u8]) -> String {
        BASE64_STANDARD.encode([self.family_prefix().as_bytes(), rest].concat())
    }

    /// The prefix of every family's key.
    fn family_prefix(&self) -> String {
        format!("{}family/", self.prefix)
    }
}

/// Builds a transaction that writes `key` unless `range` already contains a key.
fn create_unless_any(range: &Value, key: &str, new: Record, lease: &Value) -> Value {
    let mut compare = json!({"target": "CREATE", "result": "EQUAL", "create_revision": 0});
    if let (Some(compare), Some(range)) = (compare.as_object_mut(), range.as_object()) {
        compare.extend(range.clone());
    }
    transaction(&compare, key, new, lease, range)
}

/// Builds a transaction that writes `key` if `compare` holds, and otherwise reads `range`. With a
/// null `lease`, the key keeps its current lease.
fn transaction(compare: &Value, key: &str, new: Record, lease: &Value, range: &Value) -> Value {
    let put = json!({"key": key, "value": value(new), "lease": lease.as_str().unwrap_or("0"), "ignore_lease": lease.is_null()});
    json!({"compare": [compare], "success": [{"request_put": put}], "failure": [{"request_range": range}]})
}

/// The record in one of etcd's key-value pairs, or `None` if the value is in another format.
fn record_in(pair: &Value) -> Option<Record> {
    let bytes = BASE64_STANDARD.decode(pair.get("value")?.as_str()?).ok()?;
    Record::from_bytes(bytes.strip_prefix(&[VERSION])?)
}

fn value(record: Record) -> String {
    BASE64_STANDARD.encode([&[VERSION], record.to_bytes().as_slice()].concat())
}

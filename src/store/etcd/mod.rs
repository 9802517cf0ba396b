//! The store in etcd: a key for each family, changed by transactions and expired by leases.

mod gateway;

use std::cell::RefCell;

use base64::{Engine, prelude::BASE64_STANDARD};
pub use gateway::Login;
use gateway::{Failure, Gateway};
use serde_json::{Value, json};

use super::{
    FamilyId, Record, Session,
    record::{VERSION, unknown_format},
    unavailable,
};
use crate::{Error, time::Timestamp};

/// etcd deletes all of a lease's keys in one transaction, which must stay small.
const KEYS_PER_LEASE: u32 = 1000;
const LEASES_KEPT: usize = 16;

pub struct Etcd {
    pub timeout: u64,
    prefix: String,
    gateway: Gateway,
    leases: RefCell<Vec<Lease>>,
}

/// Records that expire at about the same time share a lease, which saves a call for each. A lease
/// only clears them away; the record's own `expires_at` decides what is valid.
struct Lease {
    id: String,
    ends_at: Timestamp,
    keys: u32,
}

impl Etcd {
    pub fn new(
        cluster: String,
        authority: String,
        login: Option<Login>,
        prefix: String,
        timeout: u64,
    ) -> Self {
        Self {
            timeout,
            prefix,
            gateway: Gateway::new(cluster, authority, login),
            leases: RefCell::default(),
        }
    }

    pub(super) async fn create(
        &self,
        session: Session<'_>,
        record: Record,
    ) -> Result<FamilyId, Error> {
        let id = FamilyId(session.platform.random()?);
        let created = self.put(session, id, None, record).await?;
        created.then_some(id).ok_or_else(|| unavailable("etcd refused a new record"))
    }

    /// etcd's reads are linearizable by default, so a revocation shows on every replica at once.
    pub(super) async fn read(
        &self,
        session: Session<'_>,
        id: FamilyId,
    ) -> Result<Option<Record>, Error> {
        let found =
            self.gateway.call(session, "/v3/kv/range", &json!({"key": self.key(id)})).await?;
        let Some(pair) = found.pointer("/kvs/0") else { return Ok(None) };
        let bytes =
            pair.get("value").and_then(|value| BASE64_STANDARD.decode(value.as_str()?).ok());
        let record = bytes.and_then(|bytes| Record::from_bytes(bytes.strip_prefix(&[VERSION])?));
        record.map(Some).ok_or_else(unknown_format)
    }

    pub(super) async fn swap(
        &self,
        session: Session<'_>,
        id: FamilyId,
        old: Record,
        new: Record,
    ) -> Result<bool, Error> {
        self.put(session, id, Some(old), new).await
    }

    pub(super) async fn end(&self, session: Session<'_>, id: FamilyId) -> Result<(), Error> {
        self.gateway.call(session, "/v3/kv/deleterange", &json!({"key": self.key(id)})).await?;
        Ok(())
    }

    /// Writes `new` if the key holds `old`, or for `None` if there is no such key.
    async fn put(
        &self,
        session: Session<'_>,
        id: FamilyId,
        old: Option<Record>,
        new: Record,
    ) -> Result<bool, Error> {
        let key = self.key(id);
        let compare = match old {
            Some(old) => {
                json!({"key": key, "target": "VALUE", "result": "EQUAL", "value": value(old)})
            }
            None => {
                json!({"key": key, "target": "CREATE", "result": "EQUAL", "create_revision": 0})
            }
        };
        let keeps_lease = old.is_some_and(|old| old.expires_at == new.expires_at);
        for _ in 0..2 {
            let lease =
                if keeps_lease { None } else { self.lease(session, new.expires_at).await? };
            let lease = lease.as_deref().unwrap_or("0");
            let put = json!({"key": key, "value": value(new), "lease": lease, "ignore_lease": keeps_lease});
            let transaction = json!({"compare": [compare], "success": [{"request_put": put}]});
            match self.gateway.call(session, "/v3/kv/txn", &transaction).await {
                // It was revoked, or etcd was restored from a backup.
                Err(Failure::LeaseGone) => self.leases.borrow_mut().clear(),
                // The gateway leaves out a field that is false.
                result => return Ok(result?.get("succeeded") == Some(&Value::Bool(true))),
            }
        }
        Err(Failure::LeaseGone.into())
    }

    /// One that lasts until `until`, and not much longer. `None` for a record that never expires.
    async fn lease(&self, session: Session<'_>, until: Timestamp) -> Result<Option<String>, Error> {
        if until == Timestamp::NEVER {
            return Ok(None);
        }
        let slack = (until.since(session.now) / 10).clamp(1000, 3_600_000);
        let fits = |lease: &&mut Lease| {
            (until..=until.plus(2 * slack)).contains(&lease.ends_at) && lease.keys < KEYS_PER_LEASE
        };
        if let Some(lease) = self.leases.borrow_mut().iter_mut().find(fits) {
            lease.keys += 1;
            return Ok(Some(lease.id.clone()));
        }
        let seconds = (until.since(session.now) + slack).div_ceil(1000);
        let granted =
            self.gateway.call(session, "/v3/lease/grant", &json!({"TTL": seconds})).await?;
        let id = granted
            .get("ID")
            .and_then(Value::as_str)
            .ok_or_else(|| unavailable("etcd granted no lease"))?;
        let mut leases = self.leases.borrow_mut();
        leases
            .insert(0, Lease { id: id.into(), ends_at: session.now.plus(seconds * 1000), keys: 1 });
        leases.truncate(LEASES_KEPT);
        Ok(Some(id.into()))
    }

    fn key(&self, id: FamilyId) -> String {
        BASE64_STANDARD.encode(format!("{}family/{}", self.prefix, String::from(id)))
    }
}

fn value(record: Record) -> String {
    BASE64_STANDARD.encode([&[VERSION], record.to_bytes().as_slice()].concat())
}

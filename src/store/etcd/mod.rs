//! The store in etcd: a key for each family, changed by transactions.

mod batch;
mod gateway;
mod race;
mod sweep;

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
};

use base64::{Engine, prelude::BASE64_STANDARD};
pub use gateway::Login;
use gateway::{Failure, Gateway};
use serde_json::{Value, json};
use sweep::Sweep;

use super::{
    FamilyId, Record, Session,
    record::{VERSION, unknown_format},
    unavailable,
};
use crate::{Error, time::Timestamp};

/// etcd deletes all of a lease's keys in one transaction, which must stay small.
const KEYS_PER_LEASE: u32 = 1000;
const LEASES_KEPT: usize = 16;

/// An election starts a lease afresh, so a longer one might never end. The sweep needs none.
const LONGEST_LEASE: u64 = 24 * 3_600_000;

/// For each worker.
const MAX_OWED: usize = 10_000;

/// Milliseconds between two looks at the work that belongs to no request.
const UPKEEP_PAUSE: u64 = 500;

pub struct Etcd {
    pub timeout: u64,
    pub(super) prefix: String,
    gateway: Box<Gateway>,
    leases: RefCell<Vec<Lease>>,
    owed: RefCell<VecDeque<(FamilyId, Debt)>>,
    sweep: Sweep,
}

/// A write that is tried until etcd answers, after its request has ended.
#[derive(Clone, Copy)]
pub(crate) enum Debt {
    Swap { old: Record, new: Record },
    End,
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
            gateway: Box::new(Gateway::new(cluster, authority, login)),
            leases: RefCell::default(),
            owed: RefCell::default(),
            sweep: Sweep::default(),
        }
    }

    pub(super) async fn create(
        &self,
        session: Session<'_>,
        record: Record,
    ) -> Result<FamilyId, Error> {
        // Each attempt has an id of its own. One that etcd applied late could otherwise bring back a
        // family that has been revoked meanwhile.
        let (random, attempts) = (session.platform.random()?, Cell::new(0_u8));
        let request = |lease: &Value| {
            let attempt = attempts.replace(attempts.get().wrapping_add(1));
            let key = self.key(FamilyId::in_etcd(random, attempt));
            (attempt, creation(&key, record, lease))
        };
        let (attempt, written) =
            self.put(session, Some(record.expires_at), record, &request).await?;
        let id = FamilyId::in_etcd(random, attempt);
        written.then_some(id).ok_or_else(|| unavailable("etcd refused a new record"))
    }

    pub(super) async fn use_once(
        &self,
        session: Session<'_>,
        id: FamilyId,
        record: Record,
    ) -> Result<bool, Error> {
        let request = |lease: &Value| (0, creation(&self.key(id), record, lease));
        Ok(self.put(session, Some(record.expires_at), record, &request).await?.1)
    }

    /// etcd's reads are linearizable by default, so a revocation shows on every replica at once.
    pub(super) async fn read(
        &self,
        session: Session<'_>,
        id: FamilyId,
    ) -> Result<Option<Record>, Error> {
        let found =
            self.gateway.call(session, "/v3/kv/range", &json!({"key": self.key(id)})).await?;
        found.pointer("/kvs/0").map(|pair| record_in(pair).ok_or_else(unknown_format)).transpose()
    }

    /// `lasts_until` is for a record that needs another lease than it has.
    pub(super) async fn swap(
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
        let request = |lease: &Value| (0, transaction(&key, &compare, new, lease));
        Ok(self.put(session, lasts_until, new, &request).await?.1)
    }

    pub(super) fn owe(&self, id: FamilyId, debt: Debt) {
        let mut owed = self.owed.borrow_mut();
        if owed.len() < MAX_OWED {
            owed.push_back((id, debt));
        }
    }

    /// Never ends.
    pub(super) async fn keep_up(&self, session: Session<'_>) {
        loop {
            session.platform.sleep(UPKEEP_PAUSE).await;
            while let Some((id, debt)) = self.next_owed() {
                let paid = match debt {
                    Debt::Swap { old, new } => {
                        self.swap(session.renewed(), id, old, new, None).await.map(drop)
                    }
                    Debt::End => self.end(session.renewed(), id).await,
                };
                if paid.is_err() {
                    self.owe(id, debt);
                    break;
                }
            }
            if let Err(Error { detail: Some(detail), .. }) =
                self.sweep_if_due(session.renewed()).await
            {
                log::warn!("tokenwright: expired records cannot be deleted now: {detail}");
            }
        }
    }

    fn next_owed(&self) -> Option<(FamilyId, Debt)> {
        self.owed.borrow_mut().pop_front()
    }

    pub(super) async fn end(&self, session: Session<'_>, id: FamilyId) -> Result<(), Error> {
        self.gateway.call(session, "/v3/kv/deleterange", &json!({"key": self.key(id)})).await?;
        Ok(())
    }

    /// Sends a transaction that writes `new`. It gives the mark of the attempt that was answered,
    /// and whether the key holds `new`, which an earlier attempt may have written.
    async fn put(
        &self,
        session: Session<'_>,
        lasts_until: Option<Timestamp>,
        new: Record,
        request: &dyn Fn(&Value) -> (u8, Value),
    ) -> Result<(u8, bool), Error> {
        for _ in 0..2 {
            let lease = match lasts_until {
                Some(until) => {
                    self.sweep.expect(until.plus(2 * self.timeout));
                    json!(self.lease(session, until).await?.as_deref().unwrap_or("0"))
                }
                None => Value::Null,
            };
            let (mark, answer) =
                match self.gateway.call_each(session, "/v3/kv/txn", &|| request(&lease)).await {
                    // It was revoked, or etcd was restored from a backup.
                    Err(Failure::LeaseGone) => {
                        self.leases.borrow_mut().clear();
                        continue;
                    }
                    result => result?,
                };
            // The gateway leaves out a field that is false.
            let succeeded = answer.get("succeeded") == Some(&Value::Bool(true));
            let found = answer.pointer("/responses/0/response_range/kvs/0").and_then(record_in);
            return Ok((mark, succeeded || found == Some(new)));
        }
        Err(Failure::LeaseGone.into())
    }

    /// One that lasts until `until`, and not much longer. `None` for a record that lives long.
    async fn lease(&self, session: Session<'_>, until: Timestamp) -> Result<Option<String>, Error> {
        if until.since(session.now) > LONGEST_LEASE {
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
        self.key_from(String::from(id).as_bytes())
    }

    fn key_from(&self, rest: &[u8]) -> String {
        BASE64_STANDARD.encode([self.families().as_bytes(), rest].concat())
    }

    fn families(&self) -> String {
        format!("{}family/", self.prefix)
    }
}

fn creation(key: &str, new: Record, lease: &Value) -> Value {
    let compare = json!({"key": key, "target": "CREATE", "result": "EQUAL", "create_revision": 0});
    transaction(key, &compare, new, lease)
}

/// A null `lease` keeps the one that the key has.
fn transaction(key: &str, compare: &Value, new: Record, lease: &Value) -> Value {
    let put = json!({"key": key, "value": value(new), "lease": lease.as_str().unwrap_or("0"), "ignore_lease": lease.is_null()});
    json!({"compare": [compare], "success": [{"request_put": put}], "failure": [{"request_range": {"key": key}}]})
}

/// `None` if the pair's value is in another format.
fn record_in(pair: &Value) -> Option<Record> {
    let bytes = BASE64_STANDARD.decode(pair.get("value")?.as_str()?).ok()?;
    Record::from_bytes(bytes.strip_prefix(&[VERSION])?)
}

fn value(record: Record) -> String {
    BASE64_STANDARD.encode([&[VERSION], record.to_bytes().as_slice()].concat())
}

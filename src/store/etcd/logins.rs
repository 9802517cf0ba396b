//! `token.max_logins` in etcd.
//!
//! The ids of one holder's families start alike, so one read of a key range finds them all. etcd's
//! revisions put them in order, whatever the replicas' clocks say.
//!
//! A login writes its record unconfirmed, confirms it, and then ends the families that are past the
//! limit. Only confirmed records count. etcd may apply a hedged write long after its login has ended,
//! and the record that this leaves must not push a real family out.

use std::{cell::RefCell, collections::BTreeMap, mem};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{
    Etcd,
    client::{DELETE, RANGE, TXN},
    record_in,
    sweep::MAX_DELETES,
};
use crate::{
    Error,
    store::{FamilyId, LoginLimit, Record, Session},
    sync::KeyedMutex,
};

/// How many bytes of an id come from the holder's digest. base64url writes them as whole characters.
pub const HOLDER_BYTES: usize = 9;

/// The most records that one call reads. Half of it is far more than any `max_logins`.
const PAGE: usize = 1000;

/// One worker's logins that have confirmed their record, and have yet to end older families.
#[derive(Default)]
pub struct Logins {
    /// Each has its own `max_logins`, which can differ between endpoints.
    waiting: RefCell<BTreeMap<[u8; 16], usize>>,
    /// Lets one login at a time do that work, for all of its holder's logins that are waiting.
    holders: KeyedMutex,
}

/// A drop guard that lists a login as waiting.
struct Waiting<'a>(&'a Logins, FamilyId);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().remove(&self.1.0);
    }
}

impl Etcd {
    /// Ends the families that are past the limit, now that their holder has the family `new`.
    pub(super) async fn end_oldest(
        &self,
        session: Session<'_>,
        new: FamilyId,
        limit: LoginLimit,
    ) -> Result<(), Error> {
        let logins = &self.shared.logins;
        logins.waiting.borrow_mut().insert(new.0, limit.max);
        let _waiting = Waiting(logins, new);
        let _turn = session.within_timeout(logins.holders.of(limit.holder).acquire()).await?;
        if !logins.waiting.borrow().contains_key(&new.0) {
            return Ok(());
        }
        let (mut first, mut last) = (new.0, new.0);
        first[HOLDER_BYTES..].fill(0);
        last[HOLDER_BYTES..].fill(u8::MAX);
        let served = Vec::from_iter(
            logins
                .waiting
                .borrow()
                .range(first..=last)
                .filter_map(|(id, max)| (*max >= limit.max).then_some(*id)),
        );

        self.trim(session, new, limit.max).await?;
        served.iter().for_each(|id| _ = logins.waiting.borrow_mut().remove(id));
        Ok(())
    }

    /// Deletes the records of the holder of `id` that are older than its latest `max` families.
    async fn trim(&self, session: Session<'_>, id: FamilyId, max: usize) -> Result<(), Error> {
        let mut start = String::from(id).into_bytes();
        start.truncate(HOLDER_BYTES / 3 * 4);
        let (key, range_end) = self.keys_starting_with(&start);
        let range = json!({"key": key, "range_end": range_end, "sort_target": "CREATE", "sort_order": "ASCEND", "limit": PAGE});
        loop {
            let mut page = self.shared.gateway.call(session, RANGE, &range).await?;
            let mut pairs = page
                .get_mut("kvs")
                .and_then(Value::as_array_mut)
                .map(mem::take)
                .unwrap_or_default();
            // Writes in one batch share a revision, and etcd orders those differently each time.
            pairs.sort_by_cached_key(|pair| {
                let text = |name| pair.get(name).and_then(Value::as_str).unwrap_or_default();
                (text("create_revision").parse::<u64>().ok(), String::from(text("key")))
            });
            // A login that has failed takes no place from its retry, though its record is still there.
            let failed = self.shared.maintenance.abandoned_with(&id.0[..HOLDER_BYTES]);
            let counts = |pair: &Value| {
                let is_live =
                    |it: Record| (it.confirmed || it.generation > 0) && session.now < it.expires_at;
                record_in(pair).is_none_or(is_live)
                    && (failed.is_empty()
                        || login_in(pair).is_none_or(|it| !failed.contains(&it.0)))
            };
            let has_more = page.get("more") == Some(&Value::Bool(true));
            let newest_first = pairs.iter().enumerate().rev().filter(|(_, pair)| counts(pair));
            let older = newest_first.map(|(at, _)| at).nth(max - 1).unwrap_or(0);
            if has_more && older == 0 {
                // Only records that do not count can make room, since the later ones may never count.
                pairs.truncate(PAGE / 2);
                pairs.retain(|pair| !counts(pair));
            } else {
                pairs.truncate(older);
            }
            self.delete_all(session, &pairs).await?;
            if !has_more {
                return Ok(());
            }
        }
    }

    async fn delete_all(&self, session: Session<'_>, pairs: &[Value]) -> Result<(), Error> {
        // This is the usual case, and only a plain delete can join a batch.
        if let [pair] = pairs {
            self.shared.gateway.call(session, DELETE, &json!({"key": pair.get("key")})).await?;
            return Ok(());
        }
        for pairs in pairs.chunks(MAX_DELETES) {
            let deletes =
                pairs.iter().map(|it| json!({"request_delete_range": {"key": it.get("key")}}));
            self.shared
                .gateway
                .call(session, TXN, &json!({"success": Vec::from_iter(deletes)}))
                .await?;
        }
        Ok(())
    }
}

/// The id of the first attempt of the login that wrote this key-value pair.
fn login_in(pair: &Value) -> Option<FamilyId> {
    let key = String::from_utf8(BASE64_STANDARD.decode(pair.get("key")?.as_str()?).ok()?).ok()?;
    let id = FamilyId::try_from(String::from(key.rsplit_once('/')?.1)).ok()?;
    Some(FamilyId::in_etcd(id.0, 0))
}

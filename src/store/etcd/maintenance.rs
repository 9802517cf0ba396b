//! The background task of the etcd store. It repeats failed writes until etcd answers, deletes the
//! records of failed logins, and runs the sweep.

use std::{
    cell::RefCell,
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use serde_json::json;

use super::{Etcd, client::TXN, sweep::MAX_DELETES};
use crate::{
    Error,
    store::{FamilyId, Record, Session},
};

/// The capacity of each of a worker's two queues. Items that do not fit are dropped.
const MAX_QUEUED: usize = 10_000;

/// The pause between two rounds of maintenance.
const PAUSE: Duration = Duration::from_millis(500);

/// How many transactions one round spends on abandoned logins.
const CLEANUPS_PER_ROUND: usize = 10;

/// A failed write that must be repeated, because it decides whether a token is active.
#[derive(Clone, Copy)]
pub(crate) enum PendingWrite {
    /// Confirms a rotation.
    Swap { old: Record, new: Record },
    /// Revokes a family after a replay.
    Delete,
}

/// The work that is queued for the background task.
#[derive(Default)]
pub struct Maintenance {
    pending: RefCell<VecDeque<(FamilyId, PendingWrite)>>,
    /// Logins that ended without a token, though etcd may have written their record. Each is
    /// deleted in two successive rounds, since an etcd that recovers from a stall may apply the
    /// first delete before the write.
    abandoned: RefCell<VecDeque<FamilyId>>,
    /// The abandoned logins that await their second delete.
    deleted_once: RefCell<Vec<FamilyId>>,
}

impl Maintenance {
    pub fn retry_later(&self, id: FamilyId, write: PendingWrite) {
        push(&self.pending, (id, write));
    }

    /// Queues the deletion of any record that a failed or cancelled login has written.
    pub fn abandon(&self, login: FamilyId) {
        push(&self.abandoned, login);
    }

    /// The ids that start with these bytes, of the logins whose records are yet to be deleted.
    pub fn abandoned_with(&self, start: &[u8]) -> BTreeSet<[u8; 16]> {
        let (abandoned, deleted_once) = (self.abandoned.borrow(), self.deleted_once.borrow());
        abandoned
            .iter()
            .chain(&*deleted_once)
            .map(|it| it.0)
            .filter(|it| it.starts_with(start))
            .collect()
    }
}

impl Etcd {
    /// The loop of the background task, which never returns.
    pub(crate) async fn run_maintenance(&self, session: Session<'_>) {
        loop {
            session.platform.sleep(PAUSE).await;
            self.repeat_failed_writes(session).await;
            // After a failure, the logins stay queued for the next round.
            let _ = self.delete_abandoned(session).await;
            if let Err(Error { detail: Some(detail), .. }) =
                self.sweep_if_due(session.with_new_deadline()).await
            {
                log::warn!("tokenwright: expired records cannot be deleted now: {detail}");
            }
        }
    }

    async fn repeat_failed_writes(&self, session: Session<'_>) {
        let next = || self.shared.maintenance.pending.borrow_mut().pop_front();
        while let Some((id, write)) = next() {
            let result = match write {
                PendingWrite::Swap { old, new } => self
                    .compare_and_swap(session.with_new_deadline(), id, old, new, None)
                    .await
                    .map(drop),
                PendingWrite::Delete => self.delete(session.with_new_deadline(), id).await,
            };
            if result.is_err() {
                return self.shared.maintenance.retry_later(id, write);
            }
        }
    }

    async fn delete_abandoned(&self, session: Session<'_>) -> Result<(), Error> {
        let Maintenance { abandoned, deleted_once, .. } = &self.shared.maintenance;
        let again = deleted_once.borrow().clone();
        for logins in again.chunks(MAX_DELETES) {
            self.delete_logins(session, logins).await?;
        }
        deleted_once.take();
        for _ in 0..CLEANUPS_PER_ROUND {
            let logins = Vec::from_iter(abandoned.borrow().iter().copied().take(MAX_DELETES));
            if logins.is_empty() {
                break;
            }
            self.delete_logins(session, &logins).await?;
            deleted_once.borrow_mut().extend(abandoned.borrow_mut().drain(..logins.len()));
        }
        Ok(())
    }

    async fn delete_logins(&self, session: Session<'_>, logins: &[FamilyId]) -> Result<(), Error> {
        let deletes = logins.iter().map(|id| {
            let (key, range_end) = self.keys_of_login(*id);
            json!({"request_delete_range": {"key": key, "range_end": range_end}})
        });
        let transaction = json!({"success": Vec::from_iter(deletes)});
        self.shared.gateway.call(session.with_new_deadline(), TXN, &transaction).await?;
        Ok(())
    }
}

fn push<T>(queue: &RefCell<VecDeque<T>>, item: T) {
    let mut queue = queue.borrow_mut();
    if queue.len() < MAX_QUEUED {
        queue.push_back(item);
    }
}

//! Under load, the reads and writes of several requests go to etcd as one transaction.
//!
//! A call costs etcd's gateway far more than an operation does. Each operation keeps its own
//! conditions, so sharing a call changes no outcome. A quiet worker never waits for company.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use serde_json::{Value, json};

use super::gateway::{Failure, Requests};
use crate::{Platform, platform::Later, store::Session};

/// Calls under way at which further operations begin to gather.
const BUSY: u32 = 2;

/// etcd allows 128 in a transaction by default, nested ones included.
const MAX_OPERATIONS: usize = 32;

/// The longest that they gather, in milliseconds. Calls to a silent member must not hold them up.
const PATIENCE: u64 = 20;

/// Posts a body to a path.
pub type Post<'a, 'b> = &'b dyn Fn(&'a str, Value) -> Later<'a, Result<Value, Failure>>;

#[derive(Default)]
pub struct Batcher {
    under_way: Cell<u32>,
    gathering: RefCell<Option<Rc<Batch>>>,
}

#[derive(Default)]
struct Batch {
    /// Each with its key. etcd refuses a transaction that writes a key twice.
    operations: RefCell<Vec<(Value, Value)>>,
    is_sent: Cell<bool>,
    /// Empty if the call failed.
    answers: RefCell<Option<Vec<Value>>>,
}

/// A call under way. If its request ends, those who shared it go on alone.
struct Flight<'a>(&'a Batcher, Option<&'a Batch>, &'a dyn Platform);

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        self.0.under_way.set(self.0.under_way.get() - 1);
        if let Some(batch) = self.1 {
            batch.answers.borrow_mut().get_or_insert_default();
        }
        if self.1.is_some()
            || self.0.gathering.borrow().as_ref().is_some_and(|it| !it.is_sent.get())
        {
            self.2.stir();
        }
    }
}

impl Batcher {
    /// Whatever fails in company is tried again alone, which gives it an error of its own. That is a
    /// new attempt, since etcd may yet apply the first: a family made twice could outlive its revocation.
    pub async fn post<'a>(
        &self,
        session: Session<'_>,
        path: &'a str,
        requests: Requests<'_>,
        post: Post<'a, '_>,
    ) -> Result<(u8, Value), Failure> {
        let (mut mark, mut body) = requests();
        if let Some((batch, place, kind)) = self.join(path, &body) {
            self.share(session, &batch, post).await?;
            if let Some(answer) = batch
                .answers
                .borrow_mut()
                .as_mut()
                .and_then(|all| all.get_mut(place)?.get_mut(kind))
            {
                return Ok((mark, answer.take()));
            }
            (mark, body) = requests();
        }
        let _flight = self.take_off(None, session);
        Ok((mark, post(path, body).await?))
    }

    /// The batch, the operation's place in it, and the name of its answer.
    fn join(&self, path: &str, body: &Value) -> Option<(Rc<Batch>, usize, &'static str)> {
        let (request, response, key) = match path {
            _ if self.under_way.get() < BUSY => return None,
            "/v3/kv/range" if body.get("range_end").is_none() => {
                ("request_range", "response_range", body.get("key")?)
            }
            "/v3/kv/txn" => {
                ("request_txn", "response_txn", body.pointer("/success/0/request_put/key")?)
            }
            _ => return None,
        };
        let mut gathering = self.gathering.borrow_mut();
        // One that nobody waits for any more is never sent.
        gathering.take_if(|it| {
            it.is_sent.get()
                || Rc::strong_count(it) == 1
                || it.operations.borrow().len() >= MAX_OPERATIONS
        });
        let batch = gathering.get_or_insert_default();
        let mut operations = batch.operations.borrow_mut();
        if operations.iter().any(|(other, _)| other == key) {
            return None;
        }
        operations.push((key.clone(), json!({request: body})));
        Some((Rc::clone(batch), operations.len() - 1, response))
    }

    /// Waits until the batch has its answers. Whoever first finds that it is time sends it.
    async fn share<'a>(
        &self,
        session: Session<'_>,
        batch: &Batch,
        post: Post<'a, '_>,
    ) -> Result<(), Failure> {
        let start = session.platform.now();
        while batch.answers.borrow().is_none() {
            let is_time = || {
                self.under_way.get() < BUSY
                    || session.platform.now().0.abs_diff(start.0) >= PATIENCE
            };
            if batch.is_sent.get() || !is_time() {
                session.time_left()?;
                session.platform.doze(PATIENCE).await;
                continue;
            }
            batch.is_sent.set(true);
            let _flight = self.take_off(Some(batch), session);
            let operations = Vec::from_iter(batch.operations.take().into_iter().map(|(_, it)| it));
            let answer = post("/v3/kv/txn", json!({"success": operations})).await.ok();
            if let Some(Value::Array(all)) =
                answer.and_then(|mut it| it.get_mut("responses").map(Value::take))
            {
                batch.answers.replace(Some(all));
            }
        }
        Ok(())
    }

    fn take_off<'a>(&'a self, batch: Option<&'a Batch>, session: Session<'a>) -> Flight<'a> {
        self.under_way.set(self.under_way.get() + 1);
        Flight(self, batch, session.platform)
    }
}

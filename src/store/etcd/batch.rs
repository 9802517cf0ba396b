//! Batching: under load, the reads and writes of several requests go to etcd as one transaction.
//!
//! A call costs etcd's gateway far more than an operation does. Each operation keeps its own
//! conditions, so sharing a call changes no outcome. A worker with few calls in flight sends each
//! operation at once.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::Poll,
    time::Duration,
};

use event_listener::Event;
use futures_channel::oneshot;
use futures_lite::future;
use serde_json::{Value, json};

use super::client::{Client, DELETE, Failure, RANGE, TXN};
use crate::{
    Platform,
    platform::BackgroundTask,
    store::Session,
    sync::{spawn, timeout},
    time::Timestamp,
};

/// With this many calls in flight, further operations are collected into a batch.
const BATCH_THRESHOLD: u32 = 2;

/// The most operations in a batch. By default etcd allows 128 in a transaction, including nested
/// operations.
const MAX_OPERATIONS: usize = 32;

/// The longest that a batch waits to be sent. Without this limit, calls to an unresponsive etcd
/// member would hold the batch up.
const MAX_DELAY: Duration = Duration::from_millis(20);

/// Builds one attempt at a request. It returns the attempt's number, which is handed back with the
/// answer, and the body.
pub type MakeRequest<'a> = &'a dyn Fn() -> (u8, Value);

type Answer = Result<Value, Failure>;

/// Sends each operation to etcd, either alone or in a batch.
pub struct Batcher {
    pub client: Client,
    in_flight: Cell<u32>,
    /// The batch that new operations may join.
    open_batch: RefCell<Option<Rc<Batch>>>,
    /// Notified when a call has ended, or when a new batch has replaced the open batch.
    changed: Event,
}

struct Batch {
    /// The etcd authentication token, which must be the same for all operations in the batch.
    token: Option<String>,
    operations: RefCell<Vec<Operation>>,
}

/// One request's read, write or delete in a batch.
struct Operation {
    kind: Kind,
    key: Value,
    body: Value,
    deadline: Timestamp,
    answer: oneshot::Sender<Answer>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Read,
    Write,
    Delete,
}

/// A drop guard that counts a call as in flight.
struct InFlight<'a>(&'a Batcher);

impl Batcher {
    pub fn new(client: Client) -> Rc<Self> {
        let (in_flight, open_batch) = Default::default();
        Rc::new(Self { client, in_flight, open_batch, changed: Event::new() })
    }

    /// Sends one operation, in a batch if the worker is busy and `may_join` is true. Returns the
    /// attempt's number with etcd's answer.
    ///
    /// If etcd refuses a batch, each operation is sent again alone, so that it gets its own error.
    /// That counts as a new attempt, like any retry.
    pub async fn post(
        self: &Rc<Self>,
        session: Session<'_>,
        path: &str,
        make_request: MakeRequest<'_>,
        token: Option<&str>,
        may_join: bool,
    ) -> Result<(u8, Value), Failure> {
        let (mut attempt_id, mut body) = make_request();
        if may_join
            && self.in_flight.get() >= BATCH_THRESHOLD
            && let Some((kind, key)) = Kind::of(path, &body)
        {
            let (answer, answered) = oneshot::channel();
            let operation = Operation { kind, key, body, deadline: session.deadline(), answer };
            if let Some(task) = self.join(operation, token) {
                spawn(session.platform, task).await;
            }
            if let Ok(answer) = answered.await {
                return Ok((attempt_id, answer?));
            }
            (attempt_id, body) = make_request();
        }
        let (_call, time_left) = (self.begin_call(), session.time_left()?);
        Ok((attempt_id, self.client.post(path, body, token, time_left, session.platform).await?))
    }

    /// Adds the operation to the open batch. If it has to start a new batch instead, returns the
    /// task that will send that batch.
    fn join(self: &Rc<Self>, operation: Operation, token: Option<&str>) -> Option<BackgroundTask> {
        let mut open_batch = self.open_batch.borrow_mut();
        if let Some(batch) = open_batch.as_ref().filter(|it| it.has_room_for(&operation, token)) {
            batch.operations.borrow_mut().push(operation);
            return None;
        }
        let operations = RefCell::new(vec![operation]);
        let batch = Rc::new(Batch { token: token.map(Into::into), operations });
        *open_batch = Some(Rc::clone(&batch));
        self.changed.notify(usize::MAX);
        let own = Rc::clone(self);
        Some(Box::new(|platform| Box::pin(async move { own.send(batch, platform).await })))
    }

    /// Waits until the batch is due, sends it, and gives each operation its part of the answer.
    async fn send(&self, batch: Rc<Batch>, platform: &dyn Platform) {
        let is_open = || self.open_batch.borrow().as_ref().is_some_and(|it| Rc::ptr_eq(it, &batch));
        let gather = async {
            while self.in_flight.get() >= BATCH_THRESHOLD && is_open() {
                self.changed.listen().await;
            }
        };
        timeout(platform, MAX_DELAY, gather).await;
        if is_open() {
            self.open_batch.take();
        }
        let mut operations = batch.operations.take();
        operations.retain(|it| !it.answer.is_canceled());
        let Some(deadline) = operations.iter().map(|it| it.deadline).max() else { return };
        let nested = operations.iter_mut().map(|it| json!({it.kind.names().0: it.body.take()}));
        // etcd before 3.5.7 can panic if a read-only transaction is cancelled, as happens at a
        // timeout. The `failure` branch is never taken, but it stops etcd from treating the
        // transaction as read-only.
        let body = json!({"success": Vec::from_iter(nested), "failure": [{"request_txn": {}}]});
        let time_left = deadline.duration_since(platform.now());

        let _call = self.begin_call();
        let call = self.client.post(TXN, body, batch.token.as_deref(), time_left, platform);
        // The call is dropped once no operation waits for it. So a call to an unresponsive member
        // stops counting as in flight when hedges have answered all of its operations.
        let abandoned = poll_fn(|context| {
            let is_abandoned =
                operations.iter_mut().all(|it| it.answer.poll_canceled(context).is_ready());
            if is_abandoned { Poll::Ready(Ok(Value::Null)) } else { Poll::Pending }
        });
        let mut result = future::or(call, abandoned).await;
        for (place, Operation { kind, answer, .. }) in operations.into_iter().enumerate() {
            let own = match &mut result {
                Ok(all) => kind.answer_in(all, place).map(Ok),
                Err(failure @ (Failure::Unavailable(_) | Failure::TokenRefused(_))) => {
                    Some(Err(failure.clone()))
                }
                // Dropping the sender makes `post` send the operation again alone.
                Err(_) => None,
            };
            own.map(|own| answer.send(own));
        }
    }

    fn begin_call(&self) -> InFlight<'_> {
        self.in_flight.set(self.in_flight.get() + 1);
        InFlight(self)
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.in_flight.set(self.0.in_flight.get() - 1);
        if self.0.in_flight.get() < BATCH_THRESHOLD {
            self.0.changed.notify(usize::MAX);
        }
    }
}

impl Batch {
    /// Whether `new` may join this batch. etcd tests all of a transaction's conditions before it
    /// writes, so a key that is written may appear in a batch only once.
    fn has_room_for(&self, new: &Operation, token: Option<&str>) -> bool {
        let clashes = |old: &Operation| {
            old.key == new.key && (old.kind == Kind::Write || new.kind == Kind::Write)
        };
        let operations = self.operations.borrow();
        operations.len() < MAX_OPERATIONS
            && self.token.as_deref() == token
            && !operations.iter().any(clashes)
    }
}

impl Kind {
    /// The kind of a request, with the key that it depends on. Returns `None` for a request that
    /// cannot be batched.
    fn of(path: &str, body: &Value) -> Option<(Self, Value)> {
        let (kind, key) = match path {
            RANGE => (Self::Read, "/key"),
            _ if body.get("range_end").is_some() => return None,
            DELETE => (Self::Delete, "/key"),
            TXN if body.pointer("/success/0/request_put").is_some() => {
                (Self::Write, "/compare/0/key")
            }
            _ => return None,
        };
        Some((kind, body.pointer(key)?.clone()))
    }

    /// etcd's field names for this kind's request and response inside a transaction.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Read => ("request_range", "response_range"),
            Self::Write => ("request_txn", "response_txn"),
            Self::Delete => ("request_delete_range", "response_delete_range"),
        }
    }

    fn answer_in(self, all: &mut Value, place: usize) -> Option<Value> {
        all.get_mut("responses")?.get_mut(place)?.get_mut(self.names().1).map(Value::take)
    }
}

//! A platform with a clock that the test moves, and an etcd that fails when told to.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
};

use serde_json::{Value, json};
use tokenwright::{
    Error, Platform,
    platform::{AuditEvent, BoxFuture, Call, CallReply, PeerCertificate},
    time::Timestamp,
};

/// 2027-01-15T08:00:00Z.
pub const START: u64 = 1_800_000_000_000;

#[derive(Default)]
pub struct World {
    pub elapsed: Cell<u64>,
    /// Added to the clock at each reading of it.
    pub drift: Cell<u64>,
    pub peer: Cell<Option<IpAddr>>,
    pub shared: RefCell<BTreeMap<String, (Vec<u8>, u32)>>,
    /// Keys and values in base64, as the gateway has them.
    pub etcd: RefCell<BTreeMap<String, String>>,
    /// The fate of each coming call. With none left, calls work.
    pub faults: RefCell<VecDeque<Fault>>,
    /// What every foreign function returns.
    pub foreign_result: Option<Vec<u8>>,
    pub incidents: RefCell<Vec<AuditEvent>>,
    pub certificate: RefCell<PeerCertificate>,
    /// What the clusters other than `etcd` answer, by path, and the bodies that they were sent.
    pub servers: RefCell<BTreeMap<String, (usize, Value)>>,
    pub sent: RefCell<Vec<String>>,
    delayed: RefCell<Vec<Value>>,
    draws: Cell<u64>,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    None,
    RequestLost,
    AnswerLost,
    /// It times out, and is applied at `catch_up`.
    Delayed,
    /// These three fail at once: not applied, applied, and applied at `catch_up`.
    Refused,
    CutOff,
    CutOffAndDelayed,
    /// It works, but every family has been revoked just before.
    AfterRevocation,
    /// It works, but another replica has rewritten every record just before.
    AfterRival(fn(&mut String)),
}

impl World {
    pub fn advance(&self, millis: u64) {
        self.elapsed.set(self.elapsed.get().wrapping_add(millis));
    }

    pub fn catch_up(&self) {
        for request in self.delayed.take() {
            self.transact(&request);
        }
    }

    fn transact(&self, request: &Value) -> bool {
        let (compare, put) = (&request["compare"][0], &request["success"][0]["request_put"]);
        let mut etcd = self.etcd.borrow_mut();
        let key = put["key"].as_str().unwrap();
        let holds = etcd.get(key).map(String::as_str) == compare["value"].as_str();
        if holds {
            etcd.insert(key.into(), put["value"].as_str().unwrap().into());
        }
        holds
    }

    fn serve(&self, path: &str, request: &Value) -> Value {
        let key = request["key"].as_str().unwrap_or_default();
        match path {
            "/v3/lease/grant" => json!({"header": {}, "ID": "7"}),
            "/v3/kv/txn" => {
                let succeeded = self.transact(request);
                let found = self.serve("/v3/kv/range", &request["failure"][0]["request_range"]);
                json!({"header": {}, "succeeded": succeeded, "responses": [{"response_range": found}]})
            }
            "/v3/kv/deleterange" => {
                json!({"header": {}, "deleted": self.etcd.borrow_mut().remove(key).iter().len()})
            }
            _ => {
                json!({"header": {}, "kvs": Vec::from_iter(self.etcd.borrow().get(key).map(|it| json!({"value": it})))})
            }
        }
    }
}

impl Platform for World {
    fn now(&self) -> Timestamp {
        self.advance(self.drift.get());
        Timestamp(START.wrapping_add(self.elapsed.get()))
    }

    fn fill_random(&self, bytes: &mut [u8]) -> Result<(), Error> {
        fastrand::Rng::with_seed(self.draws.replace(self.draws.get() + 1)).fill(bytes);
        Ok(())
    }

    fn peer(&self) -> Option<IpAddr> {
        self.peer.get()
    }

    fn peer_certificate(&self) -> PeerCertificate {
        self.certificate.borrow().clone()
    }

    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
        self.shared
            .borrow()
            .get(key)
            .map(|(value, revision)| (value.clone(), Some(*revision)))
            .unwrap_or_default()
    }

    fn swap_shared(&self, key: &str, value: &[u8], revision: Option<u32>) -> bool {
        let is_current = self.shared(key).1 == revision;
        if is_current {
            self.shared.borrow_mut().insert(key.into(), (value.into(), revision.unwrap_or(0) + 1));
        }
        is_current
    }

    fn foreign(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
        self.foreign_result.clone()
    }

    fn call<'a>(&'a self, call: Call<'a>) -> BoxFuture<'a, Option<CallReply>> {
        let path = call.headers.iter().find(|(name, _)| *name == ":path").unwrap().1;
        if call.cluster != "etcd" {
            self.sent.borrow_mut().push(String::from_utf8(call.body).unwrap());
            let answer = self.servers.borrow().get(path).cloned();
            return Box::pin(async {
                answer.map(|(status, body)| (status, body.to_string().into()))
            });
        }
        let request: Value = serde_json::from_slice(&call.body).unwrap();
        let fault = self.faults.borrow_mut().pop_front().unwrap_or(Fault::None);
        let served = || Some((200, self.serve(path, &request).to_string().into()));
        let answer = match fault {
            Fault::None => served(),
            Fault::AfterRevocation => {
                self.etcd.take();
                served()
            }
            Fault::AfterRival(change) => {
                self.etcd.borrow_mut().values_mut().for_each(change);
                served()
            }
            Fault::Refused => Some((503, Vec::new())),
            Fault::CutOff => served().and(Some((503, Vec::new()))),
            Fault::CutOffAndDelayed => {
                self.delayed.borrow_mut().push(request);
                Some((503, Vec::new()))
            }
            Fault::AnswerLost => {
                self.serve(path, &request);
                None
            }
            Fault::Delayed if path == "/v3/kv/txn" => {
                self.delayed.borrow_mut().push(request);
                None
            }
            Fault::Delayed | Fault::RequestLost => None,
        };
        self.advance(if answer.is_some() { 0 } else { call.timeout });
        Box::pin(async { answer })
    }

    fn report(&self, incident: AuditEvent) {
        self.incidents.borrow_mut().push(incident);
    }

    fn nap(&self) -> BoxFuture<'_, ()> {
        self.advance(5);
        Box::pin(async {})
    }
}

//! Running a request through the filter's core, without Envoy and without the real secrets.

use std::{
    cell::RefCell,
    collections::HashMap,
    net::IpAddr,
    pin::pin,
    task::{self, Poll, Waker},
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tokenwright::{
    Config, Error, Platform,
    endpoint::Endpoint,
    platform::{BoxFuture, Call, CallReply},
    principal::digest,
    request::{Head, Headers, Request},
    response::Reply,
    scope::Scope,
    service::{Context, Service},
    time::Timestamp,
};

use crate::{settings::pointer_step, stand_in_key};

/// The placeholder for every key, secret and password.
pub const SECRET: &str = "a stand-in that is long enough for HS256";

/// A [`Platform`] that runs on this machine, with a store that starts empty.
pub struct Local {
    peer: Option<IpAddr>,
    shared: RefCell<HashMap<String, Vec<u8>>>,
    /// The roles that the simulated `user_service` returns for every user.
    pub roles: RefCell<Scope>,
}

impl Local {
    pub fn new(peer: Option<IpAddr>) -> Self {
        Self { peer, shared: RefCell::default(), roles: RefCell::default() }
    }
}

/// Loads the configuration with placeholders for its secrets, and with the default memory store.
/// `allowed_ips` is removed too, unless `keeps_addresses` is set.
pub fn stand_in(mut document: Value, keeps_addresses: bool) -> Config {
    let policies =
        document.get("policies").and_then(Value::as_object).into_iter().flat_map(|it| it.keys());
    let pointers = policies.map(|name| format!("/policies/{}/clients", pointer_step(name)));
    for list in
        pointers.chain(["/clients", "/users", "/keys"].map(String::from)).collect::<Vec<_>>()
    {
        let entries =
            document.pointer_mut(&list).and_then(Value::as_array_mut).into_iter().flatten();
        for entry in entries.filter_map(Value::as_object_mut) {
            let is_public =
                entry.get("public").and_then(tokenwright::config::boolean) == Some(true);
            entry.retain(|key, _| key != "encoding" && (keeps_addresses || key != "allowed_ips"));
            if ["certificate", "jwks", "federated"].iter().any(|key| entry.contains_key(*key)) {
                entry.insert("secret".into(), SECRET.into());
            }
            if let Some(from) = entry.get_mut("exchange").and_then(|it| it.get_mut("from")) {
                *from = "self".into();
            }
            for (key, value) in entry {
                match key.as_str() {
                    "secret" | "password" | "key" if !is_public => *value = SECRET.into(),
                    "algorithm" => *value = "HS256".into(),
                    _ => {}
                }
            }
        }
    }
    if let Some(members) = document.as_object_mut() {
        members.remove("store");
    }
    // A simulation shows what an endpoint decides, which a dry run does not change.
    let endpoints =
        document.get_mut("endpoints").and_then(Value::as_array_mut).into_iter().flatten();
    for endpoint in endpoints.filter_map(Value::as_object_mut) {
        endpoint.remove("dry_run");
        // The simulated proofs name a URL of their own.
        endpoint
            .get_mut("request")
            .and_then(Value::as_object_mut)
            .map(|it| it.remove("public_url"));
    }
    if let Some(service) = document.get_mut("user_service").and_then(Value::as_object_mut) {
        service.retain(|key, _| key != "roles" && key != "headers");
    }
    Config::draft(document, &|_| None).0
}

/// Builds a POST request from those parameters that have a value.
pub fn request(
    endpoint: &Endpoint,
    parameters: &[(&str, Option<&str>)],
    has_proof: bool,
) -> Result<(Head, Request), Error> {
    let pair = |(name, value): &(&str, Option<&str>)| {
        Some(format!("{name}={}", utf8_percent_encode((*value)?, NON_ALPHANUMERIC)))
    };
    let form = parameters.iter().filter_map(pair).collect::<Vec<_>>().join("&");
    let mut headers = headers("POST", has_proof.then_some(None));
    headers.0.push(("content-type".into(), "application/x-www-form-urlencoded".into()));
    let head = Head::read(&headers, true, &endpoint.rules)?;
    Request::read(&head, form.as_bytes()).map(|request| (head, request))
}

/// A request's first headers. With `proof` they have a DPoP proof, for the token in it if any.
pub fn headers(method: &str, proof: Option<Option<&str>>) -> Headers {
    let proof = proof.map(|token| {
        let hash = token.map(|it| BASE64_URL_SAFE_NO_PAD.encode(digest(it.as_bytes())));
        let now = Local::new(None).now();
        let claims = json!({"jti": format!("{hash:?}"), "htm": method, "htu": "https://localhost/", "iat": now.seconds(), "ath": hash});
        stand_in_key::sign(json!({"typ": "dpop+jwt", "jwk": stand_in_key::public_jwk()}), &claims)
    });
    let all = [(":method", method), (":authority", "localhost"), (":path", "/")]
        .into_iter()
        .chain(proof.as_deref().map(|it| ("dpop", it)));
    Headers(all.map(|(name, value)| (name.into(), value.into())).collect())
}

pub fn issue(context: Context) -> Result<Reply, Error> {
    at_once(Service::Issue.answer(context))?
}

pub fn at_once<T>(work: impl Future<Output = T>) -> Result<T, Error> {
    match pin!(work).poll(&mut task::Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Ok(result),
        Poll::Pending => Err(Error::internal("the stand-in store made a request wait")),
    }
}

impl Platform for Local {
    fn now(&self) -> Timestamp {
        Timestamp(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |since| since.as_millis() as u64),
        )
    }

    fn fill_random(&self, bytes: &mut [u8]) -> Result<(), Error> {
        getrandom::fill(bytes).map_err(|_| Error::internal("the system gave no randomness"))
    }

    fn peer(&self) -> Option<IpAddr> {
        self.peer
    }

    fn peer_certificate_digest(&self) -> Option<String> {
        Some("00".repeat(32))
    }

    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
        (self.shared.borrow().get(key).cloned().unwrap_or_default(), None)
    }

    fn swap_shared(&self, key: &str, value: &[u8], _: Option<u32>) -> bool {
        self.shared.borrow_mut().insert(key.into(), value.into());
        true
    }

    fn foreign(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn call<'a>(&'a self, _: Call<'a>) -> BoxFuture<'a, Option<CallReply>> {
        let answer = json!({"roles": Vec::from_iter(self.roles.borrow().names())}).to_string();
        Box::pin(async { Some((200, answer.into())) })
    }

    fn nap(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

use std::{
    pin::pin,
    task::{self, Poll, Waker},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use tokenwright::{
    Config, Error,
    config::Report,
    endpoint::{Endpoint, Mode},
    guard,
    request::{Head, Headers, Request},
    rewrite::{Encoding, Expectation, Rewrite},
    service::Context,
};

use crate::world::World;

pub const FORM: &str = "application/x-www-form-urlencoded";
pub const ISSUER: &str = "https://auth.example.com";
pub const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
pub const SECRET: &str = "a-client-secret";
pub const HMAC_KEY: &str = "an-hmac-key-of-at-least-32-bytes!";

/// The least that issues tokens, with `changes` put over its top level. Null removes a key.
pub fn issuing(changes: Value) -> Value {
    let config = json!({
        "issuer": "https://auth.example.com",
        "keys": [{"id": "k1", "algorithm": "HS256", "key": HMAC_KEY}],
        "response": {"expires_in": {"unit": "seconds"}},
        "clients": [{"id": "app", "secret": SECRET, "roles": ["a", "b"]}],
        "endpoints": [{"path": "/token", "mode": "issue"}],
    });
    merged(config, changes)
}

pub fn try_load(text: &str) -> (Option<Config>, Report) {
    Config::load(text.as_bytes(), &|name| match name {
        "EMPTY" => Some(Vec::new()),
        "WITH_NEWLINE" => Some(format!("{SECRET}\r\n").into_bytes()),
        "HASH" => bcrypt::hash(SECRET, 4).ok().map(String::into_bytes),
        _ => None,
    })
}

pub fn load(config: &Value) -> Config {
    let (config, report) = try_load(&config.to_string());
    config.unwrap_or_else(|| panic!("{:#?}", report.errors))
}

/// The core as the host drives it.
pub struct Filter {
    pub config: Config,
    pub world: World,
}

/// A status and a JSON body.
#[derive(Debug, PartialEq)]
pub struct Answer(pub u16, pub Value);

impl Filter {
    pub fn new(changes: Value) -> Self {
        Self { config: load(&issuing(changes)), world: World::default() }
    }

    /// The store outlives this, as it does in Envoy.
    pub fn reconfigure(&mut self, changes: Value) {
        self.config = load(&issuing(changes));
    }

    pub fn endpoint(&self, path: &str) -> &Endpoint {
        self.config.routes.find(path.as_bytes(), Vec::new).unwrap().unwrap()
    }

    /// A form from a client with the usual secret.
    pub fn post(&self, path: &str, client: &str, form: &str) -> Answer {
        let body = format!("client_id={client}&client_secret={SECRET}&{form}");
        self.send(path, &[("content-type", FORM)], body.as_bytes())
    }

    /// A form with nothing added.
    pub fn bare(&self, path: &str, form: &str) -> Answer {
        self.send(path, &[("content-type", FORM)], form.as_bytes())
    }

    /// What another server answers at `path` from now on.
    pub fn serve(&self, path: &str, status: usize, body: Value) {
        self.world.servers.borrow_mut().insert(path.into(), (status, body));
    }

    pub fn send(&self, target: &str, headers: &[(&str, &str)], body: &[u8]) -> Answer {
        let endpoint = self.endpoint(target);
        let reply = match &endpoint.mode {
            Mode::Publish(document) => Ok(document.clone()),
            Mode::Serve(service) => self.read(target, headers, body).and_then(|(_, request)| {
                let context = Context {
                    config: &self.config,
                    endpoint,
                    request: &request,
                    platform: &self.world,
                };
                at_once(service.answer(context))
            }),
            Mode::Rewrite(_) => panic!("{target} has an upstream"),
        };
        let reply = reply.unwrap_or_else(|error| error.reply());
        Answer(reply.status, serde_json::from_slice(&reply.body).unwrap())
    }

    pub fn read(
        &self,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<(Head, Request), Error> {
        let all = [headers, &[(":method", "POST"), (":path", target)]].concat();
        let head = Head::read(&header_map(&all), !body.is_empty(), &self.endpoint(target).rules)?;
        let request = Request::read(&head, body)?;
        Ok((head, request))
    }

    /// The body that goes upstream, if it is not the client's own.
    pub fn forward(
        &self,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Option<String>, Error> {
        let (endpoint, rewrite) = self.rewriting(target);
        let (head, request) = self.read(target, headers, body)?;
        let forward = rewrite.check(&self.config, endpoint, &head, &request, &self.world)?;
        Ok(forward
            .parameters
            .map(|it| String::from_utf8(rewrite.request_body(&head, &it)).unwrap()))
    }

    /// What the client gets for an upstream's success. `resolved` is the policy's result, if it ran.
    pub fn reshape(
        &self,
        resolved: Option<&str>,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> (u16, String) {
        let (endpoint, rewrite) = self.rewriting("/token");
        let expectation =
            Expectation { layer: None, resolved: resolved.map(|it| Some(it.split(' ').collect())) };
        let reshaped = Encoding::read(&header_map(headers)).and_then(|encoding| {
            rewrite.reshape(endpoint, &expectation, encoding, body, &self.world)
        });
        let reply = reshaped.unwrap_or_else(|error| error.reply());
        (reply.status, String::from_utf8(reply.body).unwrap())
    }

    fn rewriting(&self, target: &str) -> (&Endpoint, &Rewrite) {
        let endpoint = self.endpoint(target);
        let Mode::Rewrite(rewrite) = &endpoint.mode else { panic!("{target} has no upstream") };
        (endpoint, rewrite)
    }

    /// A guard's outcome, and its changes to the headers, with "" for a removal.
    pub fn guard(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> (&'static str, Value) {
        let ((verdict, headers), endpoint) =
            (self.verdict(method, target, headers), self.endpoint(target));
        let edits =
            verdict.edits(endpoint, &headers).map(|(name, it)| (name, it.unwrap_or_default()));
        (verdict.outcome(), edits.collect())
    }

    /// A guard's verdict, and all the headers that it saw.
    pub fn verdict(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> (guard::Verdict, Headers) {
        let endpoint = self.endpoint(target);
        let headers = header_map(&[headers, &[(":method", method), (":path", target)]].concat());
        let own = endpoint.guard.as_ref().unwrap();
        (at_once(guard::check(&self.config, endpoint, own, &headers, true, &self.world)), headers)
    }

    /// The outcome of a GET at /api.
    pub fn call(&self, token: &str) -> &'static str {
        self.guard("GET", "/api", &[("authorization", &format!("Bearer {token}"))]).0
    }

    pub fn login(&self, scope: &str) -> Answer {
        self.post(
            "/token",
            "app",
            &format!("grant_type=password&username=ada&password={SECRET}&scope={scope}"),
        )
    }

    pub fn refresh(&self, previous: &Answer, scope: &str) -> Answer {
        let form = format!(
            "grant_type=refresh_token&refresh_token={}&scope={scope}",
            previous.text("refresh_token")
        );
        self.post("/token", "app", &form)
    }

    pub fn is_active(&self, client: &str, token: &str) -> bool {
        self.post("/introspect", client, &format!("token={token}")).1["active"].as_bool().unwrap()
    }
}

pub fn at_once<T>(work: impl Future<Output = T>) -> T {
    match pin!(work).poll(&mut task::Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("nothing in this world waits"),
    }
}

/// A JWT by the Ed25519 key of this seed. `header` goes over the usual one.
pub fn signed(seed: u8, header: Value, claims: &Value) -> String {
    let header = merged(json!({"alg": "EdDSA", "kid": seed.to_string()}), header);
    let text =
        [header, claims.clone()].map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string())).join(".");
    let signature = SigningKey::from_bytes(&[seed; 32]).sign(text.as_bytes());
    format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature.to_bytes()))
}

/// A JWT's claims, unverified.
pub fn payload(jwt: &str) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap())
        .unwrap()
}

pub fn public_jwk(seed: u8) -> Value {
    let x = BASE64_URL_SAFE_NO_PAD.encode(SigningKey::from_bytes(&[seed; 32]).verifying_key());
    json!({"kty": "OKP", "crv": "Ed25519", "x": x, "kid": seed.to_string()})
}

/// Null removes a member.
pub fn merged(mut object: Value, changes: Value) -> Value {
    let members = object.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    object
}

pub fn header_map(headers: &[(&str, &str)]) -> Headers {
    Headers(
        headers.iter().map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect(),
    )
}

impl Answer {
    pub fn text(&self, field: &str) -> &str {
        self.1[field].as_str().unwrap_or_else(|| panic!("no {field} in {self:?}"))
    }

    /// The error's code, or else the scope.
    pub fn outcome(&self) -> &str {
        self.1["error"].as_str().or(self.1["scope"].as_str()).unwrap_or("(no scope)")
    }
}

/// A whole token service with refresh on, and `changes` over its top level.
pub fn service(changes: Value) -> Value {
    let client = |id| json!({"id": id, "secret": SECRET, "roles": ["a", "b"]});
    let mut config = json!({
        "token": {"refresh": {}},
        "clients": [client("app"), client("other"), {"id": "api", "secret": SECRET, "can_introspect": true}],
        "users": [{"name": "ada", "password": SECRET, "roles": ["a", "b"]}],
        "policies": {"p": {"clients": [client("app")]}},
        "endpoints": [
            {"path": "/token", "mode": "issue"},
            {"path": "/introspect", "mode": "introspect"},
            {"path": "/revoke", "mode": "revoke"},
            {"path": "/p/token", "mode": "issue", "policy": "p"},
            {"path": "/p/introspect", "mode": "introspect", "policy": "p"},
            {"path": "/p/revoke", "mode": "revoke", "policy": "p"},
        ],
    });
    config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    config
}

pub fn etcd() -> Value {
    json!({"type": "etcd", "cluster": "etcd"})
}

/// A rewrite endpoint at /token with `keys` of its own.
pub fn rewriting(mut keys: Value) -> Filter {
    (keys["path"], keys["mode"]) = ("/token".into(), "rewrite".into());
    Filter::new(json!({"endpoints": [keys], "users": [{"name": "ada", "roles": ["a"]}]}))
}

//! Calls to etcd's JSON gateway, with its authentication and its errors.

use std::{
    cell::RefCell,
    rc::{Rc, Weak},
};

use serde_json::{Value, json};

use super::{batch::Batcher, race::Pace};
use crate::{
    Error,
    error::excerpt,
    platform::{Call, Later},
    store::{Session, unavailable},
};

/// For one call. A member that has restarted may not know a token that the others gave.
const MAX_LOGINS: usize = 4;

/// It holds a secret, so it has no `Debug`.
pub struct Login {
    pub username: String,
    pub password: String,
}

pub struct Gateway {
    pub cluster: String,
    authority: String,
    login: Option<Login>,
    pass: RefCell<Pass>,
    /// etcd checks a password with bcrypt. If every waiting request logged in for itself, a burst
    /// would keep etcd too busy to answer any of them in time.
    logging_in: RefCell<Weak<()>>,
    pace: Pace,
    login_pace: Pace,
    batcher: Batcher,
}

/// What calls show to etcd. It follows etcd's authentication as that is turned on and off.
#[derive(Clone, PartialEq, Eq)]
enum Pass {
    Needed,
    Token(String),
    NotNeeded,
}

pub enum Failure {
    LeaseGone,
    /// etcd wants a token, or another one.
    PassRefused(Error),
    AuthenticationOff,
    /// Another member may do better.
    Member(Error),
    Other(Error),
}

/// Makes the request of each attempt, with a mark that comes back with its answer.
pub type Requests<'a> = &'a dyn Fn() -> (u8, Value);

impl Gateway {
    pub fn new(cluster: String, authority: String, login: Option<Login>) -> Self {
        Self {
            cluster,
            authority,
            pass: RefCell::new(if login.is_some() { Pass::Needed } else { Pass::NotNeeded }),
            login,
            logging_in: RefCell::default(),
            pace: Pace::new(0),
            login_pace: Pace::new(80),
            batcher: Batcher::default(),
        }
    }

    pub async fn call(
        &self,
        session: Session<'_>,
        path: &str,
        body: &Value,
    ) -> Result<Value, Failure> {
        Ok(self.call_each(session, path, &|| (0, body.clone())).await?.1)
    }

    pub async fn call_each(
        &self,
        session: Session<'_>,
        path: &str,
        requests: Requests<'_>,
    ) -> Result<(u8, Value), Failure> {
        let mut logins = 0;
        loop {
            let pass = self.pass(session).await?;
            let token = match &pass {
                Pass::Token(token) => Some(token.as_str()),
                Pass::Needed | Pass::NotNeeded => None,
            };
            let attempt = || -> Later<_> {
                Box::pin(async move {
                    let post = |path, body| -> Later<_> {
                        Box::pin(async move { self.post(session, path, &body, token).await })
                    };
                    self.batcher.post(session, path, requests, &post).await
                })
            };
            match self.pace.race(session, &attempt).await {
                // etcd's tokens expire, and do not outlive a restart or a change of its users.
                Err(Failure::PassRefused(_)) if self.login.is_some() && logins < MAX_LOGINS => {
                    logins += 1;
                    if *self.pass.borrow() == pass {
                        self.pass.replace(Pass::Needed);
                    }
                }
                result => return result,
            }
        }
    }

    async fn pass(&self, session: Session<'_>) -> Result<Pass, Failure> {
        let is_needed = || *self.pass.borrow() == Pass::Needed;
        while is_needed() && self.logging_in.borrow().strong_count() > 0 {
            session.wait().await?;
        }
        if let Some(login) = self.login.as_ref().filter(|_| is_needed()) {
            // The turn ends when this is dropped, even by a client that hangs up.
            let turn = Rc::new(());
            self.logging_in.replace(Rc::downgrade(&turn));
            let credentials = json!({"name": login.username, "password": login.password});
            let post = || -> Later<_> {
                Box::pin(self.post(session, "/v3/auth/authenticate", &credentials, None))
            };
            let answer = match self.login_pace.race(session, &post).await {
                Err(Failure::AuthenticationOff) => Value::Null,
                answer => answer?,
            };
            // It goes into a header.
            let is_sound = |token: &&str| token.bytes().all(|byte| byte.is_ascii_graphic());
            let token = answer.get("token").and_then(Value::as_str).filter(is_sound);
            self.pass.replace(token.map_or(Pass::NotNeeded, |token| Pass::Token(token.into())));
        }
        Ok(self.pass.borrow().clone())
    }

    async fn post(
        &self,
        session: Session<'_>,
        path: &str,
        body: &Value,
        token: Option<&str>,
    ) -> Result<Value, Failure> {
        let mut headers = vec![
            (":method", "POST"),
            (":path", path),
            (":authority", &self.authority),
            ("content-type", "application/json"),
        ];
        headers.extend(token.map(|token| ("authorization", token)));
        let call = Call {
            cluster: &self.cluster,
            headers,
            body: body.to_string().into(),
            timeout: session.time_left()?,
        };
        let Some((status, body)) = session.platform.call(call).await else {
            let detail = format!("etcd cannot be reached through the cluster '{}'", self.cluster);
            return Err(Failure::Member(unavailable(detail)));
        };
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        // Every answer has a header. A 200 without one came from some other server.
        if status == 200 && answer.get("header").is_some_and(Value::is_object) {
            return Ok(answer);
        }
        // The codes for these have changed between releases of etcd, and the words have not.
        let message = answer
            .get("message")
            .and_then(Value::as_str)
            .filter(|text| text.contains("etcdserver: ") || text.starts_with("auth: "));
        let error = unavailable(match message {
            Some(text) => format!("etcd refused: {}", excerpt(text).escape_debug()),
            None => format!(
                "the cluster '{}' gave status {status}, and no answer from etcd",
                self.cluster
            ),
        });
        let says = |words| message.is_some_and(|text| text.contains(words));
        Err(match status {
            _ if says("requested lease not found") => Failure::LeaseGone,
            _ if says("authentication is not enabled") => Failure::AuthenticationOff,
            _ if ["invalid auth token", "is old", "user name is empty"].into_iter().any(says) => {
                Failure::PassRefused(error)
            }
            408 | 499.. => Failure::Member(error),
            _ => Failure::Other(error),
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::LeaseGone => unavailable("etcd lost a lease that it had just granted"),
            Failure::AuthenticationOff => unavailable("etcd's authentication is off"),
            Failure::PassRefused(error) | Failure::Member(error) | Failure::Other(error) => error,
        }
    }
}

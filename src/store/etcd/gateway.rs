//! Calls to etcd's JSON gateway, with its authentication and its errors.

use std::{
    cell::RefCell,
    rc::{Rc, Weak},
};

use serde_json::{Value, json};

use crate::{
    Error,
    error::excerpt,
    platform::Call,
    store::{Session, unavailable},
};

/// It holds a secret, so it has no `Debug`.
pub struct Login {
    pub username: String,
    pub password: String,
}

pub struct Gateway {
    cluster: String,
    authority: String,
    login: Option<Login>,
    token: RefCell<Option<String>>,
    /// etcd checks a password with bcrypt. If every waiting request logged in for itself, a burst
    /// would keep etcd too busy to answer any of them in time.
    logging_in: RefCell<Weak<()>>,
}

pub enum Failure {
    LeaseGone,
    TokenStale,
    Other(Error),
}

impl Gateway {
    pub fn new(cluster: String, authority: String, login: Option<Login>) -> Self {
        Self {
            cluster,
            authority,
            login,
            token: RefCell::default(),
            logging_in: RefCell::default(),
        }
    }

    pub async fn call(
        &self,
        session: Session<'_>,
        path: &str,
        body: &Value,
    ) -> Result<Value, Failure> {
        for _ in 0..2 {
            let token = self.token(session).await?;
            match self.post(session, path, body, token.as_deref()).await {
                // etcd's tokens expire, and do not outlive a restart.
                Err(Failure::TokenStale) => {
                    drop(self.token.borrow_mut().take_if(|own| Some(&*own) == token.as_ref()))
                }
                result => return result,
            }
        }
        Err(Failure::TokenStale)
    }

    async fn token(&self, session: Session<'_>) -> Result<Option<String>, Failure> {
        let Some(login) = &self.login else { return Ok(None) };
        while self.token.borrow().is_none() && self.logging_in.borrow().strong_count() > 0 {
            session.wait().await?;
        }
        if self.token.borrow().is_none() {
            // The turn ends when this is dropped, even by a client that hangs up.
            let turn = Rc::new(());
            self.logging_in.replace(Rc::downgrade(&turn));
            let credentials = json!({"name": login.username, "password": login.password});
            let answer = self.post(session, "/v3/auth/authenticate", &credentials, None).await;
            // It goes into a header.
            let is_sound = |token: &&str| token.bytes().all(|byte| byte.is_ascii_graphic());
            self.token.replace(
                answer?.get("token").and_then(Value::as_str).filter(is_sound).map(Into::into),
            );
        }
        Ok(self.token.borrow().clone())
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
            return Err(unavailable(format!(
                "etcd cannot be reached through the cluster '{}'",
                self.cluster
            ))
            .into());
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
        Err(match message {
            Some(text) if text.contains("requested lease not found") => Failure::LeaseGone,
            Some(text) if text.contains("invalid auth token") || text.contains("is old") => {
                Failure::TokenStale
            }
            Some(text) => {
                unavailable(format!("etcd refused: {}", excerpt(text).escape_debug())).into()
            }
            None => unavailable(format!(
                "the cluster '{}' gave status {status}, and no answer from etcd",
                self.cluster
            ))
            .into(),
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
            Failure::TokenStale => unavailable("etcd refused a token that it had just issued"),
            Failure::Other(error) => error,
        }
    }
}

//! The user service: an HTTP service that checks the passwords of users who are not listed.

use std::cell::Cell;

use serde_json::Value;

use super::User;
use crate::{
    Error, Platform,
    error::Reason,
    json,
    platform::CallReply,
    scope::Scope,
    trust::{ExtendedTimeout, Reservation, Server},
};

pub(crate) struct UserService {
    /// The URL that checks a password.
    pub check: Server,
    /// The URL that gives a user's current roles at a refresh, if one is configured.
    pub status: Option<Server>,
    /// The JSON pointer to the roles in the service's answers.
    pub roles: String,
    /// The statuses that mean a wrong name or password.
    pub refusal_statuses: Vec<usize>,
    /// How many answers in a row have been refusals.
    pub refusals: Cell<u64>,
}

/// The credentials that are sent to the user service. The type has no `Debug`, because it holds a
/// password.
pub(crate) struct Login {
    pub name: String,
    pub password: String,
    pub client: String,
}

/// This many refusals in a row are logged.
const SUSPICIOUS_RUN: u64 = 10;

const JSON: &str = "application/json";

impl Login {
    pub fn to_json(&self) -> Vec<u8> {
        let Self { name, password, client } = self;
        object(&[("username", name), ("password", password), ("client_id", client)])
    }
}

impl UserService {
    /// The user's roles, if the password is right.
    pub async fn login(&self, login: &Login, platform: &dyn Platform) -> Result<Scope, Error> {
        self.roles_in(self.check.post(JSON, login.to_json(), platform).await?, &self.check)
    }

    /// Like [`Self::login`], for a `body` from [`Login::to_json`]. The caller has already reserved
    /// the call, which may go on past the server's timeout.
    pub async fn login_reserved(
        &self,
        body: Vec<u8>,
        reservation: Reservation,
        extended: ExtendedTimeout<'_>,
        platform: &dyn Platform,
    ) -> Result<Scope, Error> {
        let reply = self.check.post_reserved(JSON, body, reservation, Some(extended), platform);
        self.roles_in(reply.await?, &self.check)
    }

    /// Asks the service for a user's current roles. Returns `None` if no `status` URL is
    /// configured.
    pub async fn current_roles(
        &self,
        name: &str,
        client: &str,
        platform: &dyn Platform,
    ) -> Result<Option<Scope>, Error> {
        let Some(server) = &self.status else { return Ok(None) };
        let body = object(&[("username", name), ("client_id", client)]);
        self.roles_in(server.post(JSON, body, platform).await?, server).map(Some)
    }

    /// Counts a refusal, and warns of a long run of them. A service that rejects the filter's own
    /// credentials looks just like a service that refuses every user.
    fn count_refusal(&self, status: usize) {
        let count = self.refusals.get() + 1;
        self.refusals.set(count);
        if count == SUSPICIOUS_RUN || count.is_multiple_of(100 * SUSPICIOUS_RUN) {
            log::warn!(
                "tokenwright: user_service has refused {count} logins in a row, the last with {status}; if that status is about the filter's own headers, mend them and take it out of refusal_statuses"
            );
        }
    }

    fn roles_in(&self, reply: CallReply, server: &Server) -> Result<Scope, Error> {
        if self.refusal_statuses.contains(&reply.0) {
            self.count_refusal(reply.0);
            return Err(User::refused(Reason::WrongPassword));
        }
        let answer = server.document(reply)?;
        self.refusals.set(0);
        let listed = answer.pointer(&self.roles).and_then(Value::as_array);
        let names = listed.filter(|all| all.iter().all(Value::is_string));
        let names = names.ok_or_else(|| {
            server.failure("its answer has no list of strings at user_service.roles")
        })?;
        // The group `not admin` must not become the scope `admin`.
        let is_one = |name: &&str| !name.contains(|c: char| c.is_whitespace() || c.is_control());
        Ok(names.iter().filter_map(Value::as_str).filter(is_one).collect())
    }
}

fn object(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut object = json::Object::new();
    fields.iter().for_each(|(name, value)| object.string(name, value));
    object.finish()
}

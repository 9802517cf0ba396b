//! Reports a request's outcome to the counters, the access log and the operator's log.

use log::debug;

use super::{Command, Transition};
use crate::{
    Error,
    audit::Outcome,
    endpoint::{Endpoint, Mode, Service, grant},
    error::Cause,
    platform::{AuditEvent, AuthMethod},
    response::{Reply, Unit},
    rewrite::{NARROWED, WITHHELD},
};

// The names of counters, as `docs/monitoring.md` lists them.
pub const STORE_ERROR: &str = "store_error";
const REPLAY: &str = "refresh_reuse";
const UNCONFIRMED: &str = "rotation_unconfirmed";
const UNIT_MILLISECONDS: &str = "unit_milliseconds";
const UNIT_SECONDS: &str = "unit_seconds";
const EXCHANGED: &str = "exchanged";
const HIT: &str = "reuse_hit";
const MISS: &str = "reuse_miss";
const GUESSING: &str = "too_many_guesses";

/// The names of an endpoint's counters, apart from those for refusals. `limits_guessing` says
/// whether the configuration limits wrong guesses.
pub fn counter_events(endpoint: &Endpoint, limits_guessing: bool) -> Vec<&'static str> {
    let mut events = match endpoint.mode {
        Mode::Serve(Service::Issue) => {
            vec![
                "issued",
                HIT,
                MISS,
                NARROWED,
                UNIT_MILLISECONDS,
                UNIT_SECONDS,
                STORE_ERROR,
                REPLAY,
                UNCONFIRMED,
            ]
        }
        Mode::Serve(Service::Introspect) => vec!["introspected", STORE_ERROR],
        Mode::Serve(Service::Revoke | Service::RevokeAll) => vec!["revoked", STORE_ERROR],
        Mode::Rewrite(_) => {
            return vec![
                HIT,
                MISS,
                "rewritten",
                NARROWED,
                UNIT_MILLISECONDS,
                UNIT_SECONDS,
                WITHHELD,
                "upstream_error",
                "passed",
            ];
        }
        Mode::Publish(_) | Mode::Serve(Service::Guard) => return Vec::new(),
    };
    events.extend(endpoint.offers(grant::TOKEN_EXCHANGE).then_some(EXCHANGED));
    events.extend(limits_guessing.then_some(GUESSING));
    if endpoint.realm.has_other_proofs {
        let all = [
            AuthMethod::None,
            AuthMethod::Secret,
            AuthMethod::Certificate,
            AuthMethod::PrivateKeyJwt,
            AuthMethod::Federated,
        ];
        events.extend(all.map(auth_method_event));
    }
    events
}

fn auth_method_event(proof: AuthMethod) -> &'static str {
    match proof {
        AuthMethod::None => "client_auth.none",
        AuthMethod::Secret => "client_auth.secret",
        AuthMethod::Certificate => "client_auth.certificate",
        AuthMethod::PrivateKeyJwt => "client_auth.private_key_jwt",
        AuthMethod::Federated => "client_auth.federated",
    }
}

impl Transition<'_> {
    /// Records the outcome of `result`, and returns the reply to send for it.
    pub(super) fn record_result(&mut self, result: Result<Reply, Error>) -> Reply {
        let reply = match result {
            Ok(reply) => reply,
            Err(error) => {
                // The description stays out of the log, since it may quote the request.
                let path = &self.endpoint.path;
                match &error.detail {
                    Some(detail) => self.out.push(Command::Log(format!("{path}: {detail}"))),
                    None => debug!(
                        "tokenwright: {path}: {} {} ({})",
                        error.status,
                        error.code.as_str(),
                        error.reason().name()
                    ),
                }
                self.record(Outcome::Refused(&error));
                return error.reply();
            }
        };
        match (&self.endpoint.mode, &reply.delivery) {
            (Mode::Publish(_), _) => {}
            (Mode::Rewrite(_), Some(delivery)) => self.record(Outcome::Rewritten(delivery)),
            (Mode::Rewrite(_), None) => self.record(Outcome::UpstreamError),
            (Mode::Serve(_), Some(delivery)) => self.record(Outcome::Issued(delivery)),
            (Mode::Serve(Service::Revoke | Service::RevokeAll), None) => {
                self.record(Outcome::Revoked)
            }
            (Mode::Serve(_), None) => self.record(Outcome::Introspected),
        }
        reply
    }

    /// Counts an audit event. Some events also change the audit record or are logged.
    pub(super) fn on_audit_event(&mut self, event: AuditEvent) {
        let (event, message) = match event {
            AuditEvent::Proved { client, by } => {
                self.caller.set_authenticated(client, by);
                return self.out.push(Command::Count(self.endpoint.index, auth_method_event(by)));
            }
            AuditEvent::Reuse { is_hit } => {
                self.caller.set_cache_hit(is_hit);
                return self.out.push(Command::Count(self.endpoint.index, if is_hit { HIT } else { MISS }));
            }
            AuditEvent::Inactive(reason) => return self.caller.set_inactive(reason),
            AuditEvent::RevokedUser(name) => return self.caller.set_revoked("revoked_user", name),
            AuditEvent::RevokedClient(id) => return self.caller.set_revoked("revoked_client", id),
            AuditEvent::TooManyGuesses => return self.out.push(Command::Count(self.endpoint.index, GUESSING)),
            AuditEvent::RefreshReuse { client, user } => {
                let of_user = user.as_ref().map(|user| format!(" and the user {user:?}"));
                let whose = format!("the client {client:?}{}", of_user.unwrap_or_default());
                self.caller.set_replay(user);
                (REPLAY, format!("a used refresh token of {whose} came again, so it may be stolen; its family ends"))
            }
            AuditEvent::UnconfirmedRotation => (
                UNCONFIRMED,
                "etcd did not confirm a rotation in time; the old refresh token works until it does".into(),
            ),
        };
        self.out.push(Command::Count(self.endpoint.index, event));
        self.out.push(Command::Log(format!("{}: {message}", self.endpoint.path)));
    }

    /// Counts the outcome and sets the audit record.
    pub(super) fn record(&mut self, outcome: Outcome) {
        self.count(outcome);
        self.audit(outcome);
    }

    /// Sets a provisional `upstream_error` audit record. If the stream breaks off, Envoy writes its
    /// access log before it tells the filter, which is too late to set one.
    pub(super) fn audit_in_advance(&mut self) {
        self.audit(Outcome::UpstreamError);
    }

    fn audit(&mut self, outcome: Outcome) {
        if self.config.has_audit {
            let record = self.caller.record(self.config, self.endpoint, outcome);
            self.out.push(Command::SetAuditRecord(record));
        }
    }

    pub(super) fn count(&mut self, outcome: Outcome) {
        let delivery = outcome.delivery();
        let events = [
            Some(outcome.name()),
            matches!(outcome, Outcome::Refused(error) if error.cause == Cause::Store)
                .then_some(STORE_ERROR),
            delivery.filter(|delivery| self.caller.was_narrowed(delivery)).map(|_| NARROWED),
            delivery.filter(|_| self.caller.is_exchanging()).map(|_| EXCHANGED),
            delivery.and_then(|delivery| delivery.unit).map(|unit| match unit {
                Unit::Milliseconds => UNIT_MILLISECONDS,
                Unit::Seconds => UNIT_SECONDS,
            }),
        ];
        if let Some(would) = self.caller.would(outcome) {
            self.out.push(Command::CountWould(self.endpoint.index, would.outcome));
        }
        for event in events.into_iter().flatten() {
            self.out.push(Command::Count(self.endpoint.index, event));
        }
    }
}

//! The interface through which the core gets time, randomness, shared data and I/O.

use std::{cell::OnceCell, net::IpAddr, pin::Pin, time::Duration};

use crate::{Error, error::Reason, time::Timestamp};

/// The services that the core needs from its environment. The proxy-wasm shim implements them with
/// host calls, and tests supply their own implementations.
pub trait Platform {
    fn now(&self) -> Timestamp;

    /// Fills `bytes` from a cryptographically secure source.
    fn fill_random(&self, bytes: &mut [u8]) -> Result<(), Error>;

    /// The caller's address, as far as the proxy trusts it.
    fn peer(&self) -> Option<IpAddr>;

    /// Reads a value that all workers share, with its revision. An absent value is empty and has no
    /// revision.
    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>);

    /// Writes a shared value, unless it has changed since `revision` was read.
    fn swap_shared(&self, key: &str, value: &[u8], revision: Option<u32>) -> bool;

    /// Calls one of the proxy's foreign functions. `None` if the proxy has no such function, or the
    /// call failed.
    fn foreign(&self, name: &str, arguments: &[u8]) -> Option<Vec<u8>>;

    /// Makes an HTTP call. `None` if no response arrived.
    fn call<'a>(&'a self, call: Call<'a>) -> BoxFuture<'a, Option<CallReply>>;

    /// Waits for `duration`, counted from the first poll.
    ///
    /// A platform must implement either this method or the older `nap`, because the default of each
    /// calls the other.
    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let end = self.now() + duration;
            while self.now() < end {
                self.nap().await;
            }
        })
    }

    /// Starts a task that must go on even if the current request ends. A platform that has no
    /// background tasks returns the task to the caller.
    ///
    /// The task belongs to no request, so it must not ask for the peer or report an [`AuditEvent`].
    fn spawn(&self, task: BackgroundTask) -> Option<BackgroundTask> {
        self.adopt(task)
    }

    /// The caller's identity according to its TLS connection, or to the mesh that terminated TLS.
    fn peer_certificate(&self) -> PeerCertificate {
        PeerCertificate::default()
    }

    /// [`PeerCertificate::sha256`] alone, which a platform may be able to get more cheaply.
    fn peer_certificate_digest(&self) -> Option<String> {
        self.peer_certificate().sha256
    }

    /// Reports an event to the operator that the response to the current request does not show.
    fn report(&self, _event: AuditEvent) {}

    // The methods below are names from earlier releases, which a platform may still implement or
    // call.

    #[doc(hidden)]
    fn nap(&self) -> BoxFuture<'_, ()> {
        self.sleep(Duration::from_millis(5))
    }

    #[doc(hidden)]
    fn doze(&self, millis: u64) -> BoxFuture<'_, ()> {
        self.sleep(Duration::from_millis(millis))
    }

    #[doc(hidden)]
    fn stir(&self) {}

    #[doc(hidden)]
    fn adopt(&self, task: BackgroundTask) -> Option<BackgroundTask> {
        Some(task)
    }
}

/// Something that happened during a request, for the counters, the audit record or the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuditEvent {
    /// A replay: a used refresh token was presented again. `client` and `user` come from that
    /// token.
    RefreshReuse { client: String, user: Option<String> },
    /// The client got a new refresh token, but the store may not have recorded that the old refresh
    /// token is used.
    UnconfirmedRotation,
    /// The client has authenticated, in a realm that has more than one authentication method.
    Proved { client: String, by: AuthMethod },
    /// The request was refused because too many wrong guesses came before it.
    TooManyGuesses,
    /// The request was eligible for `reuse`. `is_hit` says whether a cached response was found.
    Reuse { is_hit: bool },
    /// An introspection has answered that the token is not active.
    Inactive(Reason),
    /// `revoke_all` has ended the tokens of this user.
    RevokedUser(String),
    /// `revoke_all` has ended the tokens of this client.
    RevokedClient(String),
}

/// How a client authenticates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuthMethod {
    /// The client is public, and has no credentials.
    None,
    Secret,
    Certificate,
    PrivateKeyJwt,
    /// The client presents a JWT from a trusted issuer as its assertion.
    Federated,
}

impl AuthMethod {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Secret => "secret",
            Self::Certificate => "certificate",
            Self::PrivateKeyJwt => "private_key_jwt",
            Self::Federated => "federated",
        }
    }
}

/// What the proxy knows about the caller's TLS client certificate.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct PeerCertificate {
    /// The first URI among the subject alternative names, or the peer identity that Istio reports.
    pub uri: Option<String>,
    /// The first DNS name among the subject alternative names.
    pub dns: Option<String>,
    /// The proxy reports that it has not validated the certificate, so `uri` and `dns` are
    /// unproven.
    pub is_doubtful: bool,
    /// The proxy is too old to report whether it has validated the certificate.
    pub is_validation_unknown: bool,
    /// The certificate's SHA-256 digest in hexadecimal. The digest needs no validation, since the
    /// TLS handshake proves that the caller has the certificate's key.
    pub sha256: Option<String>,
}

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Work for [`Platform::spawn`]: a closure that builds its future from the platform that runs it.
pub type BackgroundTask = Box<dyn for<'a> FnOnce(&'a dyn Platform) -> BoxFuture<'a, ()>>;

/// An outgoing HTTP request to an Envoy cluster.
pub struct Call<'a> {
    pub cluster: &'a str,
    pub headers: Vec<(&'a str, &'a str)>,
    pub body: Vec<u8>,
    /// In milliseconds.
    pub timeout: u64,
}

impl Call<'_> {
    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout)
    }
}

/// The status and body of the response to a [`Call`].
pub type CallReply = (usize, Vec<u8>);

/// A random secret that is private to one worker, and is generated at its first use.
#[derive(Default)]
pub(crate) struct RandomKey(OnceCell<[u8; 32]>);

impl RandomKey {
    pub fn get(&self, platform: &dyn Platform) -> Result<&[u8; 32], Error> {
        match self.0.get() {
            Some(key) => Ok(key),
            None => platform.random().map(|fresh| self.0.get_or_init(|| fresh)),
        }
    }
}

impl dyn Platform + '_ {
    pub fn random<const N: usize>(&self) -> Result<[u8; N], Error> {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes)?;
        Ok(bytes)
    }

    /// The part of the caller's address that per-caller limits are keyed on: a whole IPv4 address,
    /// or the /64 of an IPv6 address, since one subscriber has a whole /64.
    pub(crate) fn peer_network(&self) -> Vec<u8> {
        match self.peer().map(|peer| peer.to_canonical()) {
            Some(IpAddr::V4(address)) => address.octets().to_vec(),
            Some(IpAddr::V6(address)) => address.octets()[..8].to_vec(),
            None => Vec::new(),
        }
    }
}

#[doc(hidden)]
pub use self::{
    AuditEvent as Incident, AuthMethod as Proof, BackgroundTask as Chore, BoxFuture as Later,
};

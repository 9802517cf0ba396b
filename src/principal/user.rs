//! Users, and authenticating them (RFC 6749 §4.3).

use std::rc::Rc;

use subtle::ConstantTimeEq;

use super::{Digest, Directory, Password, PasswordHash, Principal, Throttle, UserService, digest};
use crate::{
    Platform,
    error::{Code, Error, Reason},
};

pub struct User {
    pub principal: Principal,
    /// Without a password, only an upstream can authenticate the user.
    pub password: Option<Password>,
}

/// The listed users, and the means of checking passwords.
pub struct Users {
    pub directory: Directory<User>,
    /// Copies of the users' hashes. A failed login that had no hash to check checks one of these,
    /// so that it takes as long as a wrong password does.
    pub decoys: Vec<PasswordHash>,
    /// A secret that keeps callers from working out which decoy a name gets.
    pub decoy_key: Digest,
    pub throttle: Throttle,
    /// For the users who are not listed.
    pub(crate) service: Option<Rc<UserService>>,
}

impl Users {
    pub fn new(throttle: Throttle) -> Self {
        Self {
            directory: Directory::default(),
            decoys: Vec::new(),
            decoy_key: Digest::default(),
            throttle,
            service: None,
        }
    }

    pub fn has_service(&self) -> bool {
        self.service.is_some()
    }

    pub fn authenticate(
        &self,
        name: &str,
        password: &str,
        platform: &dyn Platform,
    ) -> Result<&User, Error> {
        // A user who is disabled, expired or at a forbidden address is treated as unknown, so that
        // the response time does not confirm the password either.
        let listed = self.directory.get(name).ok_or(Reason::UnknownUser);
        let user = listed.and_then(|user| user.principal.check_allowed(platform).map(|()| user));
        let given = digest(password.as_bytes());
        let decoy = self.decoy(name);
        let proven = match user.ok().and_then(|user| user.password.as_ref()) {
            Some(Password::Plain(known)) if known.ct_eq(&given).into() => true,
            Some(Password::Hashed(hash)) => self.throttle.login(name, password, hash, platform)?,
            _ => {
                decoy
                    .map(|decoy| self.throttle.check_decoy(name, password, decoy, platform))
                    .transpose()?;
                false
            }
        };
        user.and_then(|user| Reason::WrongPassword.unless(proven).map(|()| user))
            .map_err(User::refused)
    }

    /// A name always gets the same decoy, so that with hashes of mixed cost an unknown name takes
    /// a steady time that some real user takes too.
    fn decoy(&self, name: &str) -> Option<&PasswordHash> {
        let [a, b, c, d, ..] = digest(&[&self.decoy_key, name.as_bytes()].concat());
        self.decoys.get((u32::from_le_bytes([a, b, c, d]) as usize).checked_rem(self.decoys.len())?)
    }
}

impl User {
    /// The same error for every cause, so that the caller cannot tell which users exist.
    pub fn refusal() -> Error {
        Code::InvalidGrant.because("user authentication failed")
    }

    /// [`Self::refusal`], with a reason for the operator.
    pub(crate) fn refused(reason: Reason) -> Error {
        Self::refusal().with_reason(reason)
    }
}

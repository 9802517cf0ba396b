//! What the core needs from the world around it.

use std::net::IpAddr;

use crate::{Error, time::Timestamp};

pub trait Platform {
    fn now(&self) -> Timestamp;

    /// Fills `bytes` from a cryptographically secure source.
    fn fill_random(&self, bytes: &mut [u8]) -> Result<(), Error>;

    /// The caller's address, as far as the proxy trusts it.
    fn peer(&self) -> Option<IpAddr>;
}

impl dyn Platform + '_ {
    pub fn random<const N: usize>(&self) -> Result<[u8; N], Error> {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes)?;
        Ok(bytes)
    }
}

//! SHA-256.

use sha2::{Digest as _, Sha256};

/// Secrets are kept and compared as SHA-256 digests, so that not even their length shows.
pub type Digest = [u8; 32];

pub fn digest(secret: &[u8]) -> Digest {
    Sha256::digest(secret).into()
}

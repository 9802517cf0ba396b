//! A family's record, and its format. `docs/formats.md` describes the bytes.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use super::unavailable;
use crate::{Error, time::Timestamp};

/// The first byte of an etcd value and of a memory page.
pub const VERSION: u8 = 1;

/// A name, not a secret: a JWT shows its family's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct FamilyId(pub(super) [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// How many times the family has been refreshed. Its current refresh token has this number.
    pub generation: u32,
    pub rotated_at: Timestamp,
    /// When the last of its tokens expires.
    pub expires_at: Timestamp,
    /// The last rotation is known to have been answered with a token.
    pub confirmed: bool,
}

impl Record {
    pub(super) const SIZE: usize = 21;

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let (rotated_at, expires_at) =
            (self.rotated_at.0.to_be_bytes(), self.expires_at.0.to_be_bytes());
        [&self.generation.to_be_bytes()[..], &rotated_at, &expires_at, &[self.confirmed.into()]]
            .concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (generation, rest) = bytes.split_first_chunk()?;
        let (rotated_at, rest) = rest.split_first_chunk()?;
        let (expires_at, &[confirmed]) = rest.split_first_chunk()? else { return None };
        Some(Self {
            generation: u32::from_be_bytes(*generation),
            rotated_at: Timestamp(u64::from_be_bytes(*rotated_at)),
            expires_at: Timestamp(u64::from_be_bytes(*expires_at)),
            confirmed: confirmed != 0,
        })
    }
}

/// During an upgrade, a newer release's record must be neither trusted nor overwritten.
pub(super) fn unknown_format() -> Error {
    unavailable("the store holds a record in a format that this release cannot read")
}

impl FamilyId {
    /// One bit is set, so that it cannot be taken for one of the memory store's.
    pub(super) fn in_etcd(mut random: [u8; 16], attempt: u8) -> Self {
        (random[1], random[15]) = (random[1] | 0x80, attempt);
        Self(random)
    }

    /// Those start with the number of their page.
    pub(super) fn is_in_memory(self) -> bool {
        matches!(self.0, [0, 0, ..0x40, ..])
    }
}

impl From<FamilyId> for String {
    fn from(id: FamilyId) -> Self {
        BASE64_URL_SAFE_NO_PAD.encode(id.0)
    }
}

impl TryFrom<String> for FamilyId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes =
            BASE64_URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or("not a family's id")
    }
}

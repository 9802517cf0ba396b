//! Points in time and lifetimes, in whole milliseconds.

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Serialize};

/// Milliseconds since the Unix epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Later than any other time.
    pub const NEVER: Self = Self(u64::MAX);

    pub(crate) fn of_seconds(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub fn plus(self, millis: u64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    /// Milliseconds since `earlier`, or zero if that is in fact later.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// A JWT's NumericDate; `None` for [`Self::NEVER`].
    pub fn seconds(self) -> Option<u64> {
        (self != Self::NEVER).then_some(self.0 / 1000)
    }

    /// As `2026-01-02T03:04:05.678Z`; `None` past the year 9999, which RFC 3339 cannot write.
    pub fn rfc3339(self) -> Option<String> {
        const YEAR_10000: i64 = 253_402_300_800_000;
        let millis = i64::try_from(self.0).ok().filter(|millis| *millis < YEAR_10000)?;
        Some(DateTime::from_timestamp_millis(millis)?.to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lifetime {
    Millis(u64),
    Never,
}

impl Lifetime {
    pub fn end(self, start: Timestamp) -> Timestamp {
        match self {
            Self::Millis(millis) => start.plus(millis),
            Self::Never => Timestamp::NEVER,
        }
    }
}

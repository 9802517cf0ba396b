//! The configuration's single values: durations, sizes, addresses and names.

use std::{net::IpAddr, time::Duration};

use ipnet::IpNet;
use serde_json::{Value, json};

use super::{
    Report, parse,
    read::{self, At, Read, expected, refuse},
};
use crate::time::{Lifetime, Timestamp};

/// A whole number from 1 to `MAX`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UpTo<const MAX: u32>(pub u32);

impl<const MAX: u32> Read for UpTo<MAX> {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        let wanted = || format!("a whole number from 1 to {MAX}");
        // Helm quotes numbers, and writes large ones as 1e+06.
        let quoted = value.as_str().and_then(|text| parse(text.as_bytes()).ok());
        let value = quoted.filter(Value::is_number).unwrap_or(value);
        match value.as_u64().and_then(|number| u32::try_from(number).ok()) {
            Some(number) if (1..=MAX).contains(&number) => Some(Self(number)),
            _ if value.is_number() => {
                refuse(at, report, format!("this is out of range; write {}", wanted()))
            }
            _ => expected(&wanted(), &value, at, report),
        }
    }

    fn schema() -> Value {
        json!({"type": ["integer", "string"], "minimum": 1, "maximum": MAX, "pattern": "^[0-9][0-9.e+]*$"})
    }
}

/// A whole number from 1 to `MAX`, or `unlimited`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Limit<const MAX: u32>(pub Option<u32>);

impl<const MAX: u32> Read for Limit<MAX> {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        if value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case("unlimited")) {
            return Some(Self(None));
        }
        UpTo::<MAX>::read(value, at, report).map(|number| Self(Some(number.0)))
    }

    fn schema() -> Value {
        json!({"type": ["integer", "string"], "minimum": 1, "maximum": MAX, "pattern": "^([0-9]+|unlimited)$"})
    }
}

/// A duration from `MIN` to `MAX` milliseconds, rounded down to a whole millisecond.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DurationIn<const MIN: u64, const MAX: u64>(pub Duration);

pub const MINUTE_MS: u64 = 60_000;
pub const DAY_MS: u64 = 24 * 60 * MINUTE_MS;

impl<const MIN: u64, const MAX: u64> Read for DurationIn<MIN, MAX> {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        const WANTED: &str =
            "a duration with its unit, such as \"500ms\", \"90s\", \"15m\", \"1h\" or \"30d\"";
        let Value::String(text) = value else { return expected(WANTED, &value, at, report) };
        // To humantime `15M` is fifteen months, which nobody means by it here.
        if text.contains('M') {
            return refuse(at, report, "a capital M could mean minutes or months; write m or d");
        }
        let Ok(duration) = humantime::parse_duration(&text.trim().to_ascii_lowercase()) else {
            return refuse(at, report, format!("this cannot be read; write {WANTED}"));
        };
        let show = |millis| humantime::format_duration(Duration::from_millis(millis));
        (u64::try_from(duration.as_millis())
            .ok()
            .filter(|millis| (MIN..=MAX).contains(millis))
            .map(|millis| Self(Duration::from_millis(millis))))
        .or_else(|| {
            refuse(
                at,
                report,
                format!("this is out of range; write {} to {}", show(MIN), show(MAX)),
            )
        })
    }

    fn schema() -> Value {
        json!({"type": "string", "examples": ["500ms", "90s", "15m", "1h", "30d"]})
    }
}

impl Read for Lifetime {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        if value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case("never")) {
            return Some(Self::Never);
        }
        DurationIn::<1, { 36_525 * DAY_MS }>::read(value, at, report)
            .map(|duration| Self::of(duration.0))
    }

    fn schema() -> Value {
        json!({"type": "string", "examples": ["15m", "1h", "30d", "never"]})
    }
}

impl Read for Timestamp {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        let time = value
            .as_str()
            .and_then(|text| chrono::DateTime::parse_from_rfc3339(&with_rfc_3339_zone(text)).ok());
        time.map(|time| Self(time.timestamp_millis().try_into().unwrap_or(0))).or_else(|| {
            refuse(
                at,
                report,
                "this is not a time with its zone; write it like \"2030-01-31T00:00:00Z\"",
            )
        })
    }

    fn schema() -> Value {
        json!({"type": "string", "format": "date-time"})
    }
}

/// Rewrites a time's zone in RFC 3339 form. `date`, Java, PostgreSQL and Go each write a zone
/// differently.
fn with_rfc_3339_zone(time: &str) -> String {
    let time = time.trim();
    let signed = time
        .rfind(['+', '-'])
        .filter(|at| *at > "2030-01-31".len())
        .and_then(|at| time.split_at_checked(at));
    let Some((local, zone)) = signed else { return time.replace(" UTC", "Z").replace(" GMT", "Z") };
    let offset = zone.split([' ', '[']).next().unwrap_or(zone).replace(':', "");
    let (hours, minutes) = offset.split_at_checked(3).unwrap_or((&offset, ""));
    format!("{}{hours}:{}", local.trim_end(), if minutes.is_empty() { "00" } else { minutes })
}

impl Read for IpNet {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        let text = value.as_str().unwrap_or_default().trim();
        (text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(Self::from))).or_else(|| {
            refuse(
                at,
                report,
                "this is not an address or a CIDR range; write it like \"10.0.0.0/8\"",
            )
        })
    }

    fn schema() -> Value {
        json!({"type": "string", "examples": ["10.0.0.0/8", "2001:db8::/32"]})
    }
}

/// One scope or grant type.
#[derive(PartialEq, Eq, Hash)]
pub struct Word(pub String);

impl Read for Word {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        let text = String::read(value, at, report)?;
        if text.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return refuse(at, report, "this has a space in it; list each name by itself");
        }
        Some(Self(text))
    }

    fn schema() -> Value {
        json!({"type": "string", "pattern": "^\\S+$"})
    }
}

/// Text that may be blank, but not empty.
#[derive(PartialEq, Eq, Hash)]
pub struct Separator(pub String);

impl Read for Separator {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        (value.as_str().filter(|text| !text.is_empty()).map(|text| Self(text.into())))
            .or_else(|| refuse(at, report, "this is no separator; write one such as \",\""))
    }

    fn schema() -> Value {
        String::schema()
    }
}

/// Text that may be empty.
#[derive(PartialEq, Eq, Hash)]
pub struct Text(pub String);

impl Read for Text {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        value
            .as_str()
            .map(|text| Self(text.into()))
            .or_else(|| expected("a string, in quotes", &value, at, report))
    }

    fn schema() -> Value {
        json!({"type": "string"})
    }
}

/// A value, or a list of at least one.
#[derive(PartialEq, Eq, Hash)]
pub enum OneOrMany<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> OneOrMany<T> {
    pub fn as_slice(&self) -> &[T] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::Many(many) => many,
        }
    }
}

impl<T: Read> Read for OneOrMany<T> {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        match value.as_array().map(Vec::len) {
            None => T::read(value, at, report).map(Self::One),
            Some(0) => refuse(at, report, "the list is empty; add to it, or remove the key"),
            Some(_) => Vec::read(value, at, report).map(Self::Many),
        }
    }

    fn schema() -> Value {
        json!({"anyOf": [T::schema(), {"type": "array", "items": T::schema(), "minItems": 1}]})
    }
}

/// A section that turns a feature on by being present. `true` gives the default settings, and
/// `false` gives `None`.
#[derive(PartialEq, Eq, Hash)]
pub struct Switch<T>(pub Option<T>);

impl<T: Read + Default> Read for Switch<T> {
    fn read(value: Value, at: &At, report: &mut Report) -> Option<Self> {
        match read::boolean(&value) {
            Some(on) => Some(Self(on.then(T::default))),
            None => T::read(value, at, report).map(|settings| Self(Some(settings))),
        }
    }

    fn schema() -> Value {
        json!({"anyOf": [T::schema(), bool::schema()]})
    }
}

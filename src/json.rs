//! Reading and writing JSON objects member by member, so that order and bytes survive.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor},
};
use serde_json::{Map, Value, value::RawValue};

/// The deepest nesting accepted in a request, a response or the configuration.
pub const MAX_DEPTH: usize = 32;

/// One member of an object, as it was written.
#[derive(Clone)]
pub struct Member<'a> {
    pub name: Cow<'a, str>,
    /// The name with its quotes and escapes.
    pub raw_name: &'a str,
    pub raw_value: &'a str,
}

/// The members of an object, in order and with repeats. `None` if `text` is anything else.
pub fn members(text: &str) -> Option<Vec<Member<'_>>> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let members = reader.deserialize_map(Members).ok()?;
    reader.end().ok().map(|()| members)
}

/// The items of an array, each as it was written.
pub fn items(text: &str) -> Option<Vec<&str>> {
    let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    Some(items.into_iter().map(RawValue::get).collect())
}

/// Builds a JSON map. This avoids `collect`, which sorts the members first and adds 4 KB to the
/// module for each use.
pub fn map_of<N: Into<String>, V: Into<Value>>(
    members: impl IntoIterator<Item = (N, V)>,
) -> Map<String, Value> {
    let mut map = Map::new();
    map.extend(members.into_iter().map(|(name, value)| (name.into(), value.into())));
    map
}

pub fn is_valid(text: &str) -> bool {
    serde_json::from_str::<&RawValue>(text).is_ok()
}

/// The text of `raw`, a valid JSON value, if it is a string.
pub fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str(raw).ok().map(Cow::Owned)
    } else {
        Some(inner.into())
    }
}

/// Whether `text` nests deeper than [`MAX_DEPTH`]. serde_json skips over raw values without
/// counting their depth, so it is counted here.
pub fn too_deep(text: &str) -> bool {
    // Fast path: counting all opening brackets is far quicker than tracking which are in strings.
    if memchr::memchr2_iter(b'{', b'[', text.as_bytes()).nth(MAX_DEPTH).is_none() {
        return false;
    }
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (true, b'\\') => drop(bytes.next()),
            (_, b'"') => in_string = !in_string,
            (false, b'{' | b'[') if depth == MAX_DEPTH => return true,
            (false, b'{' | b'[') => depth += 1,
            (false, b'}' | b']') => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

/// Writes an object. The caller keeps the names unique.
pub struct Object(Vec<u8>);

impl Object {
    pub fn new() -> Self {
        let mut bytes = Vec::with_capacity(2048);
        bytes.push(b'{');
        Self(bytes)
    }

    pub fn string(&mut self, name: &str, value: &str) {
        self.name(name);
        self.text(value);
    }

    pub fn number(&mut self, name: &str, value: u64) {
        self.name(name);
        self.write(&value);
    }

    pub fn raw_value(&mut self, name: &str, raw_value: &str) {
        self.name(name);
        self.0.extend_from_slice(raw_value.as_bytes());
    }

    pub fn raw_member(&mut self, raw_name: &str, raw_value: &str) {
        self.separate();
        self.0.extend_from_slice(raw_name.as_bytes());
        self.0.push(b':');
        self.0.extend_from_slice(raw_value.as_bytes());
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.0.push(b'}');
        self.0
    }

    fn name(&mut self, name: &str) {
        self.separate();
        self.text(name);
        self.0.push(b':');
    }

    /// Writes a string. Most need no escapes, and copying those is several times as fast.
    fn text(&mut self, text: &str) {
        if needs_escapes(text) {
            return self.write(text);
        }
        self.0.push(b'"');
        self.0.extend_from_slice(text.as_bytes());
        self.0.push(b'"');
    }

    fn separate(&mut self) {
        if self.0.len() > 1 {
            self.0.push(b',');
        }
    }

    fn write(&mut self, value: &(impl Serialize + ?Sized)) {
        // Writing a string or a number to a Vec cannot fail.
        let _ = serde_json::to_writer(&mut self.0, value);
    }
}

/// Whether `text` has a control character, a quote or a backslash. It tests eight bytes at a time.
fn needs_escapes(text: &str) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // Subtracting `limit` from each byte sets a high bit that was clear only if some byte is less.
    let has_below = |word: u64, limit: u8| {
        word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7) != 0
    };
    let has = |word: u64, byte: u8| has_below(word ^ (ONES * u64::from(byte)), 1);
    let (words, rest) = text.as_bytes().as_chunks();
    words
        .iter()
        .map(|it| u64::from_ne_bytes(*it))
        .any(|it| has_below(it, b' ') || has(it, b'"') || has(it, b'\\'))
        || rest.iter().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\'))
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<Member<'de>>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::with_capacity(12);
        while let Some((Raw(raw_name), Raw(raw_value))) = map.next_entry()? {
            let name = string(raw_name).ok_or_else(|| serde::de::Error::custom("a bad name"))?;
            members.push(Member { name, raw_name, raw_value });
        }
        Ok(members)
    }
}

struct Raw<'a>(&'a str);

impl<'de> Deserialize<'de> for Raw<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&RawValue>::deserialize(deserializer).map(|raw| Self(raw.get()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_is_written_as_serde_json_writes_it_wherever_a_character_stands() {
        for character in ('\0'..='\u{200}').chain(['\u{2028}', '\u{10ffff}']) {
            for position in 0..19 {
                let text =
                    format!("{}{character}{}", "a".repeat(position), "#".repeat(18 - position));
                let mut object = Object::new();
                object.string(&text, &text);
                assert_eq!(
                    object.finish(),
                    serde_json::to_vec(&map_of([(&text, &*text)])).unwrap()
                );
            }
        }
    }
}

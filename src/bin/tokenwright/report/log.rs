//! Finding the filter's audit records in an access log, whatever the rest of its format is.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Result, ensure};
use flate2::bufread::MultiGzDecoder;
use serde::Deserialize;
use serde_json::Value;

/// A longer line is skipped.
const MAX_LINE: u64 = 1 << 20;

/// How every record starts.
const START: &str = r#"{"endpoint":"#;

/// How often a record may have been put into a JSON string, by Envoy and then by log collectors.
const MAX_NESTING: usize = 3;

#[derive(Deserialize)]
pub struct Record {
    // These three are in every record, even where they are null.
    #[serde(deserialize_with = "Option::deserialize")]
    pub endpoint: Option<String>,
    #[serde(deserialize_with = "Option::deserialize")]
    pub client: Option<String>,
    #[serde(deserialize_with = "Option::deserialize")]
    pub requested_scope: Option<String>,
    pub outcome: String,
    pub would: Option<String>,
    pub reason: Option<String>,
    pub unit: Option<String>,
}

/// Calls `each` for every line, with its record if it has one. The file may be compressed with gzip.
pub fn read(path: &Path, mut each: impl FnMut(Option<Record>)) -> Result<()> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut reader: Box<dyn BufRead> = Box::new(BufReader::new(source));
    if reader.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        reader = Box::new(BufReader::new(MultiGzDecoder::new(reader)));
    }
    let is_utf16 = matches!(reader.fill_buf()?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    ensure!(!is_utf16, "it is UTF-16; save it as UTF-8");
    let mut line = Vec::new();
    loop {
        line.clear();
        match reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                eprintln!("warning: {} is cut short; only its start is counted", path.display());
                return Ok(());
            }
            read => read?,
        };
        if line.len() as u64 == MAX_LINE && !line.ends_with(b"\n") {
            reader.skip_until(b'\n')?;
            line.clear();
        }
        each(record_in(&String::from_utf8_lossy(&line), MAX_NESTING));
    }
}

/// Of several records in a text, the last counts. A caller can put a likeness of one into the path,
/// which formats have earlier.
fn record_in(text: &str, nesting: usize) -> Option<Record> {
    if !text.contains("requested_scope") {
        return None;
    }
    let from = |at| Some(serde_json::Deserializer::from_str(text.get(at..)?));
    let plain =
        text.rmatch_indices(START).find_map(|(at, _)| Record::deserialize(&mut from(at)?).ok());
    plain.or_else(|| {
        let value = Value::deserialize(&mut from(text.find('{')?)?).ok()?;
        record_within(&value, nesting.checked_sub(1)?)
    })
}

/// Looks through a line of a JSON log, which has the record as a string or as an object.
fn record_within(value: &Value, nesting: usize) -> Option<Record> {
    match value {
        Value::String(text) => record_in(text, nesting),
        Value::Object(members) => {
            // Any other member may hold a caller's header, with a likeness of a record in it.
            let is_named = |name: &str| ["audit", "tokenwright"].iter().any(|it| name.contains(it));
            let has_named = members.keys().any(|name| is_named(name));
            let mut places = members.iter().filter(|(name, _)| !has_named || is_named(name));
            Record::deserialize(value)
                .ok()
                .or_else(|| places.find_map(|(_, it)| record_within(it, nesting)))
        }
        _ => None,
    }
}

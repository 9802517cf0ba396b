//! Reading files as editors save them.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result};
use serde_json::Value;
use tokenwright::config;

use crate::{BadConfiguration, MAX_FILE, yaml};

/// Reads a file, or standard input if `path` is `-`.
pub fn bytes(path: &Path) -> Result<Vec<u8>> {
    let (source, name): (io::Result<Box<dyn Read>>, _) = if path == Path::new("-") {
        (Ok(Box::new(io::stdin())), "standard input".into())
    } else {
        (File::open(path).map(|file| Box::new(file) as _), path.display().to_string())
    };
    let mut bytes = Vec::new();
    let read = source.and_then(|source| source.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes));
    if read.with_context(|| format!("cannot read {name}"))? > MAX_FILE {
        return Err(BadConfiguration(format!(
            "{name} is over the limit of {} MiB",
            MAX_FILE >> 20
        ))
        .into());
    }
    Ok(bytes)
}

/// A configuration in JSON or YAML, as the value that the filter would get.
pub fn document(path: &Path) -> Result<Value> {
    let text = text(&bytes(path)?).map_err(BadConfiguration)?;
    parse(&text, is_yaml(path, &text))
}

pub fn is_yaml(path: &Path, text: &str) -> bool {
    match path.extension().map(|extension| extension.to_ascii_lowercase()) {
        Some(extension) if extension == "json" => false,
        Some(extension) if extension == "yaml" || extension == "yml" => true,
        _ => !text.trim_start().starts_with('{'),
    }
}

pub fn parse(text: &str, is_yaml: bool) -> Result<Value> {
    let converted = (is_yaml && !text.trim().is_empty()).then(|| yaml::as_json(text));
    let converted = converted.transpose().map_err(BadConfiguration)?;
    let json = converted.as_deref().unwrap_or(text);
    Ok(config::parse(json.as_bytes()).map_err(|problem| BadConfiguration(problem.to_string()))?)
}

/// Decodes UTF-8 or UTF-16. UTF-16 is recognised by its byte-order mark, or by the zero byte beside
/// a first character in ASCII. A legacy code page is refused: it cannot be recognised, and a wrong
/// guess would change a secret.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok(),
        _ => None,
    };
    let damaged = || "the file is damaged UTF-16; save it as UTF-8".to_owned();
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("the file is UTF-32; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes).ok_or_else(damaged)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes).ok_or_else(damaged)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes
                .iter()
                .take(error.utf8_error().valid_up_to())
                .filter(|byte| **byte == b'\n')
                .count();
            format!(
                "line {line} is not UTF-8, but perhaps a Windows code page; save the file as UTF-8"
            )
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Escapes the characters in a stranger's text that could control a terminal or reorder its lines.
pub fn printable(text: &str) -> String {
    let is_risky =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_risky(c) { c.escape_default().collect() } else { String::from(c) })
        .collect()
}

//! Reading files as editors save them.

use std::{
    fs,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result};
use serde_json::Value;
use tokenwright::config;

use crate::BadConfiguration;

/// `-` is standard input.
pub fn bytes(path: &Path) -> Result<Vec<u8>> {
    if path != Path::new("-") {
        return fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
    Ok(bytes)
}

/// A configuration in JSON or YAML, as the value that the filter would get.
pub fn document(path: &Path) -> Result<Value> {
    let bad = |message: String| BadConfiguration(message);
    let text = text(&bytes(path)?).map_err(bad)?;
    let is_yaml = match path.extension().map(|extension| extension.to_ascii_lowercase()) {
        Some(extension) if extension == "json" => false,
        Some(extension) if extension == "yaml" || extension == "yml" => true,
        _ => !text.trim_start().starts_with('{'),
    };
    let json =
        if is_yaml && !text.trim().is_empty() { yaml_as_json(&text).map_err(bad)? } else { text };
    Ok(config::parse(json.as_bytes()).map_err(|problem| bad(problem.to_string()))?)
}

/// UTF-16 is known by its byte-order mark, or by the zero beside a first character in ASCII. A
/// legacy code page cannot be known, and a wrong guess would change a secret.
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

fn yaml_as_json(text: &str) -> Result<String, String> {
    let options = serde_saphyr::options! {
        // A snippet would quote the lines around the mistake, secrets and all.
        with_snippet: false,
        // `no` and `007` stay the text that they look like.
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
    };
    let value: Result<Value, _> = serde_saphyr::from_str_with_options(text, options);
    let hint = if text.contains('\u{a0}') { "; the file has a non-breaking space" } else { "" };
    value
        .map(|value| value.to_string())
        .map_err(|error| format!("this is not valid YAML: {error}{hint}"))
}

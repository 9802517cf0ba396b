//! The ways in which servers read a path.
//!
//! They disagree on whether `%2F` separates segments, whether `;` parameters go before or after
//! decoding, and whether `..` swallows an empty segment. A request is matched under every reading,
//! because missing the upstream's own would let it around the policy.

use percent_encoding::percent_decode;

/// A chain of proxies may decode once each.
pub const MAX_DECODINGS: usize = 3;

/// Whether `path` has just one reading, up to ASCII case and empty segments.
pub fn is_plain(path: &[u8]) -> bool {
    let ordinary =
        |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'%' | b';' | b'\\' | b'#');
    path.iter().all(ordinary) && !path.split(|byte| *byte == b'/').any(|part| part.ends_with(b"."))
}

/// Every distinct reading of `path`, each as its folded segments joined by `/`.
pub fn readings(path: &[u8]) -> Vec<String> {
    let mut texts = vec![path.to_vec()];
    let mut widen = |variant: &dyn Fn(&[u8]) -> Vec<u8>| {
        for text in texts.iter().map(|text| variant(text)).collect::<Vec<_>>() {
            if !texts.contains(&text) {
                texts.push(text);
            }
        }
    };
    widen(&|text| before(text, b"#").to_vec());
    widen(&without_parameters);
    for _ in 0..MAX_DECODINGS {
        widen(&|text| percent_decode(text).collect());
    }
    widen(&|text| before(text, b"?#\0").to_vec());
    widen(&|text| text.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect());

    let mut readings: Vec<String> = texts.iter().flat_map(|text| resolve_dots(text)).collect();
    readings.sort_unstable();
    readings.dedup();
    readings
}

/// One segment, reduced to what all its spellings share.
pub fn fold(segment: &[u8]) -> String {
    let text = decode(segment);
    // Windows servers ignore trailing dots and spaces. The detour through upper case catches
    // letters such as the long s, which case-blind routers take for ASCII.
    let trimmed = text.trim_end_matches(['.', ' ']);
    let text = if trimmed.is_empty() { &text } else { trimmed };
    text.to_uppercase().to_lowercase().replace('/', "%2f")
}

fn decode(segment: &[u8]) -> String {
    let decoded: Vec<u8> = percent_decode(segment).collect();
    String::from_utf8_lossy(before(&decoded, b";")).trim().to_owned()
}

/// The path with its dot segments kept, resolved after merging slashes, and resolved before.
fn resolve_dots(path: &[u8]) -> [String; 3] {
    let (mut kept, mut merged, mut unmerged) = (Vec::new(), Vec::new(), Vec::new());
    let segments: Vec<String> = path.split(|byte| *byte == b'/').map(fold).collect();
    for segment in segments.iter().map(String::as_str) {
        kept.push(segment);
        match segment {
            "." => {}
            ".." => drop((merged.pop(), unmerged.pop())),
            "" => unmerged.push(segment),
            _ => {
                merged.push(segment);
                unmerged.push(segment);
            }
        }
    }
    [kept, merged, unmerged].map(|mut segments| {
        segments.retain(|segment| !segment.is_empty());
        segments.join("/")
    })
}

fn without_parameters(path: &[u8]) -> Vec<u8> {
    let segments: Vec<&[u8]> =
        path.split(|byte| *byte == b'/').map(|part| before(part, b";")).collect();
    segments.join(&b'/')
}

pub fn before<'a>(text: &'a [u8], stops: &[u8]) -> &'a [u8] {
    text.split(|byte| stops.contains(byte)).next().unwrap_or(text)
}

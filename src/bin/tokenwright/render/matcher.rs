//! Keeping unrelated traffic out of the Wasm VM: by route where `render` writes the routes, and
//! otherwise with Envoy's composite filter, which costs more.
//!
//! Each endpoint has a *word*: a literal segment that every path of that endpoint contains. A
//! request skips the filter only if its path is ASCII without `%` and contains none of the words.
//! So the matcher errs towards running the filter, and never has to interpret a path as a server
//! would.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tokenwright::endpoint::Unmatched;

use super::{json::set, parts::FilterInstance};

const TYPES: &str = "type.googleapis.com/envoy.extensions.";

/// Matches a path that is ASCII without `%`, up to the query. Any path that does not match, such as
/// one with invalid UTF-8, goes to the filter.
const PLAIN_PATH: &str = r"[!-$&->@-~]*(\?\C*)?";

/// Envoy sets this header on an internal redirect, which may take a token request to any path.
const ORIGINAL_URL: &str = "x-envoy-original-url";

/// The words for the endpoints of this copy of the filter. `None` if the copy must see all traffic.
pub fn words<'a>(copy: &FilterInstance<'a>) -> Option<Vec<&'a str>> {
    let routes = Some(&copy.checked.config.routes).filter(|_| !copy.takes_all_traffic)?;
    if routes.unmatched() == Unmatched::Refuse {
        return None;
    }
    let mut words = BTreeSet::new();
    for (_, literals) in routes.literals().filter(|(it, _)| it.guard.is_none() || copy.has_guards())
    {
        words.insert(literals.into_iter().max_by_key(|word| word.len())?);
    }
    let is_needed = |word: &&str| !words.iter().any(|other| other != word && word.contains(other));
    Some(words.iter().copied().filter(is_needed).collect())
}

/// A `typed_config` that runs a filter only for requests that may match an endpoint. `filter` is
/// the member of the `ExecuteFilterAction` that specifies the filter.
pub fn around(words: &[&str], filter: (&str, Value)) -> Value {
    let regex = json!({"safe_regex": {"google_re2": {}, "regex": PLAIN_PATH}});
    let mut reasons = Vec::from_iter(
        words.iter().map(|word| header(":path", json!({"contains": word, "ignore_case": true}))),
    );
    reasons.push(json!({"not_matcher": header(":path", regex)}));
    reasons.push(header(ORIGINAL_URL, json!({"contains": "/"})));
    let action =
        [("@type", json!(format!("{TYPES}filters.http.composite.v3.ExecuteFilterAction"))), filter];
    let rule = json!({
        "predicate": {"or_matcher": {"predicate": reasons}},
        "on_match": {"action": {"name": "run", "typed_config": Value::from_iter(action)}},
    });
    let composite = json!({"@type": format!("{TYPES}filters.http.composite.v3.Composite")});
    json!({
        "@type": format!("{TYPES}common.matching.v3.ExtensionWithMatcher"),
        "extension_config": {"name": "composite", "typed_config": composite},
        "xds_matcher": {"matcher_list": {"matchers": [rule]}},
    })
}

/// A copy of `route` that matches only unrelated traffic, and turns the filter named `filter` off.
/// The filter stays on by default, so a route that someone adds later is covered.
pub fn bypassing_route(route: &Value, words: &[&str], filter: &str) -> Value {
    let lacks = |word| json!({"name": ":path", "string_match": {"contains": word, "ignore_case": true}, "invert_match": true});
    let headers = words.iter().map(lacks).chain([
        json!({"name": ORIGINAL_URL, "present_match": false}),
        json!({"name": ":path", "string_match": {"safe_regex": {"regex": PLAIN_PATH}}}),
    ]);
    let off = json!({"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "disabled": true});
    let mut route = route.clone();
    set(&mut route, "/match", "headers", headers.collect());
    set(&mut route, "", "typed_per_filter_config", json!({filter: off}));
    route
}

fn header(name: &str, value_match: Value) -> Value {
    let input = json!({"@type": "type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput", "header_name": name});
    json!({"single_predicate": {"input": {"name": "header", "typed_config": input}, "value_match": value_match}})
}

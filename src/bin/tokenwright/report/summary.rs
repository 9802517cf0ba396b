//! The counts of a report. Callers choose some of the names in a log, so their number is bounded.

use std::collections::BTreeMap;

use super::log::Record;

/// The most pairs of an endpoint and a client, the most different things counted for each, and the
/// most for all of them together. What does not fit is counted under [`OTHERS`].
const MAX_GROUPS: usize = 20_000;
const MAX_IN_GROUP: usize = 100;
const MAX_IN_ALL: usize = 100_000;

const MAX_NAME: usize = 200;

const OTHERS: &str = "(others)";

/// The outcomes that are not the filter's refusals.
const PASSED: [&str; 9] = [
    "issued",
    "rewritten",
    "passed",
    "upstream_error",
    "introspected",
    "revoked",
    "allowed",
    "preflight",
    "open",
];

/// An outcome and its reason. A record from an earlier release has no reason.
pub type Refusal = (String, Option<String>);

#[derive(Default)]
pub struct Summary {
    pub records: u64,
    pub skipped_lines: u64,
    /// By endpoint and client.
    pub groups: BTreeMap<(Option<String>, Option<String>), Group>,
    /// How many keys the groups' maps have together.
    keys: usize,
}

#[derive(Default)]
pub struct Group {
    pub requests: u64,
    pub refused: BTreeMap<Refusal, u64>,
    pub would: BTreeMap<Refusal, u64>,
    pub requested_scopes: BTreeMap<String, u64>,
    /// The tokens that were delivered with `expires_in` in milliseconds.
    pub milliseconds: u64,
}

impl Summary {
    pub fn add(&mut self, record: Option<Record>) {
        let Some(record) = record else { return self.skipped_lines += 1 };
        self.records += 1;
        let short = |name: Option<String>| name.as_deref().map(shortened);
        let mut key = (short(record.endpoint), short(record.client));
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&key) {
            key = (Some(OTHERS.into()), Some(OTHERS.into()));
        }
        let (group, keys) = (self.groups.entry(key).or_default(), &mut self.keys);
        group.requests += 1;
        group.milliseconds += u64::from(record.unit.as_deref() == Some("milliseconds"));
        let (reason, others) = (short(record.reason), || (OTHERS.into(), None));
        if let Some(would) = short(record.would) {
            count(&mut group.would, (would, reason), others, keys);
        } else if !PASSED.contains(&record.outcome.as_str()) {
            count(&mut group.refused, (shortened(&record.outcome), reason), others, keys);
        }
        for name in record.requested_scope.iter().flat_map(|it| it.split_whitespace()) {
            count(&mut group.requested_scopes, shortened(name), || OTHERS.into(), keys);
        }
    }
}

fn count<K: Ord>(counts: &mut BTreeMap<K, u64>, key: K, others: impl Fn() -> K, keys: &mut usize) {
    let fits = counts.len() < MAX_IN_GROUP && *keys < MAX_IN_ALL || counts.contains_key(&key);
    let count = counts.entry(if fits { key } else { others() }).or_default();
    *keys += usize::from(*count == 0);
    *count += 1;
}

fn shortened(name: &str) -> String {
    name.get(..name.floor_char_boundary(MAX_NAME)).unwrap_or(name).into()
}

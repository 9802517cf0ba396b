use std::fs;

use fastrand::Rng;
use serde_json::json;

use crate::{invariants, support::rewriting};

/// Runs an invariant on a fuzz target's seeds and on small mutations of them.
fn mutate(target: &str, rounds: usize, invariant: fn(&[u8]) -> bool) {
    let folder = format!("{}/tests/fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"));
    let mut seeds: Vec<Vec<u8>> =
        fs::read_dir(folder).unwrap().map(|it| fs::read(it.unwrap().path()).unwrap()).collect();
    seeds.sort();
    let mut random = Rng::with_seed(3);
    assert!(seeds.iter().filter(|seed| invariant(seed)).count() > 0, "no seed is accepted");
    let mut accepted = 0;
    for _ in 0..rounds {
        let mut data = random.choice(&seeds).unwrap().clone();
        for _ in 0..random.usize(1..3) {
            let (at, donor) = (random.usize(..=data.len()), random.choice(&seeds).unwrap());
            let end = data.len().min(at + random.usize(..4));
            let graft =
                donor.iter().skip(random.usize(..=donor.len())).take(random.usize(..12)).copied();
            let piece: Vec<u8> = if random.bool() { graft.collect() } else { vec![random.u8(..)] };
            data.splice(at..end, piece);
        }
        accepted += usize::from(invariant(&data));
    }
    // A run in which nearly every mutation is refused would check next to nothing.
    assert!((rounds / 50..rounds).contains(&accepted), "{accepted} of {rounds} were accepted");
}

#[test]
fn no_request_is_granted_a_scope_outside_the_roles() {
    mutate("request", 5000, invariants::request);
}

#[test]
fn any_upstream_body_becomes_valid_json_with_unique_keys() {
    mutate("upstream_response", 5000, invariants::upstream_response);
}

#[test]
fn no_altered_token_opens() {
    mutate("sealed_token", 500, invariants::sealed_token);
}

#[test]
fn no_assertion_gets_a_token_without_its_key_and_audience() {
    mutate("assertion", 600, invariants::assertion);
}

#[test]
fn no_proof_passes_twice_or_for_another_key_or_request() {
    mutate("dpop_proof", 400, invariants::dpop_proof);
}

#[test]
fn no_jwks_document_lets_another_key_in() {
    mutate("jwks", 150, invariants::jwks);
}

#[test]
fn any_configuration_loads_or_is_refused() {
    mutate("configuration", 2000, invariants::configuration);
}

#[test]
fn reshaping_loses_no_foreign_field() {
    const NAMES: [&str; 8] = ["a", "A", "é", "\\u00e8", "q\\\"r", "", "x/y", "not-before-policy"];
    const VALUES: [&str; 7] = [
        "null",
        "1.10",
        "1e400",
        "-0",
        "\"\\/\\ud83d\\ude00\"",
        "[ 1 ,{}]",
        "{\"scope\": 1, \"scope\": 2}",
    ];
    const OWN: [&str; 4] = [
        "\"access_token\":\"t\"",
        "\"expires_in\":\"6\"",
        "\"scope\":[\"a\"]",
        "\"token_type\":\"bearer\"",
    ];
    let mut random = Rng::with_seed(4);
    for _ in 0..300 {
        let mut targets = ["access_token", "token_type", "expires_in", "scope", "t", "u"];
        random.shuffle(&mut targets);
        let filter = rewriting(json!({"response": {
            "access_token": {"name": targets[0]},
            "token_type": {"name": targets[1], "include": random.bool()},
            "expires_in": {"name": targets[2], "include": random.bool()},
            "scope": {"name": targets[3], "include": random.bool()},
        }}));
        let foreign = NAMES.map(|name| format!("\"{name}\":{}", random.choice(VALUES).unwrap()));
        let mut members: Vec<&str> =
            foreign.iter().map(String::as_str).filter(|_| random.bool()).chain(OWN).collect();
        random.shuffle(&mut members);

        let (status, body) =
            filter.reshape(None, &[], format!("{{ {} }}", members.join(" , ")).as_bytes());
        let mut names = invariants::member_names(&body);
        let count = names.len();
        names.sort();
        names.dedup();
        assert_eq!((status, names.len()), (200, count), "{body}");
        let places: Vec<usize> = members
            .iter()
            .filter(|it| !OWN.contains(it))
            .map(|it| body.find(it).unwrap())
            .collect();
        assert!(places.is_sorted(), "{body}");
    }
}

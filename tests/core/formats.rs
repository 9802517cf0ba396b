//! What a release stored must open in every later one. A fixture is never edited: a new format
//! version gets a new file. The keys in them were made for these tests and protect nothing.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tokenwright::error::Reason;

use crate::{
    dpop,
    support::{Answer, Filter, load},
    world::World,
};

fn restored(case: &Value) -> Filter {
    let world = World::default();
    for (key, page) in case["shared_data"].as_object().unwrap() {
        world
            .shared
            .borrow_mut()
            .insert(key.clone(), (BASE64_STANDARD.decode(page.as_str().unwrap()).unwrap(), 1));
    }
    world.etcd.replace(serde_json::from_value(case["etcd"].clone()).unwrap());
    Filter { config: load(&case["configuration"]), world }
}

pub fn version_1() -> Vec<Value> {
    serde_json::from_str(include_str!("../fixtures/format-1.json")).unwrap()
}

/// Its refresh tokens say where their family began. The records are those of version 1.
fn version_2() -> Vec<Value> {
    serde_json::from_str(include_str!("../fixtures/format-2.json")).unwrap()
}

#[test]
fn a_version_2_token_still_knows_the_endpoint_of_its_login() {
    for mut case in version_2() {
        let endpoints = case["configuration"]["endpoints"].as_array_mut().unwrap();
        endpoints[0]["token"] = json!({"lifetime": "2h"});
        endpoints.insert(0, json!({"path": "/other", "mode": "issue"}));
        let token = case["current"]["refresh_token"].as_str().unwrap();
        let form = format!("grant_type=refresh_token&refresh_token={token}");
        assert_eq!(restored(&case).post("/other", "app", &form).1["expires_in"], 7200);
    }
}

#[test]
fn configurations_tokens_and_records_of_every_version_open_whole() {
    let cases = [version_1(), version_2()].concat();
    assert_eq!(cases.len(), 8);
    for case in cases {
        let filter = restored(&case);
        let [used, current] = ["used", "current"].map(|name| Answer(200, case[name].clone()));
        let described =
            filter.post("/introspect", "api", &format!("token={}", current.text("access_token")));
        assert_eq!(described.1, case["introspection"]);
        assert_eq!(filter.refresh(&current, "").outcome(), "a b");

        let filter = restored(&case);
        filter.world.advance(5000);
        assert_eq!([filter.refresh(&used, "").0, filter.refresh(&current, "").0], [400, 400]);
    }
}

#[test]
fn a_record_from_a_later_release_is_neither_trusted_nor_overwritten() {
    for case in version_1() {
        let filter = restored(&case);
        filter.world.shared.borrow_mut().values_mut().for_each(|(page, _)| page[0] = 2);
        filter
            .world
            .etcd
            .borrow_mut()
            .values_mut()
            .for_each(|value| value.replace_range(..2, "Ag"));
        let before = (filter.world.shared.clone(), filter.world.etcd.clone());
        assert_eq!(filter.refresh(&Answer(200, case["current"].clone()), "").0, 503);
        assert_eq!(before, (filter.world.shared, filter.world.etcd));
    }
}

#[test]
fn revoked_names_and_lists_of_logins_of_version_1_still_count() {
    let cases: Vec<Value> =
        serde_json::from_str(include_str!("../fixtures/names-and-logins-1.json")).unwrap();
    assert_eq!(cases.len(), 2);
    for case in cases {
        let (filter, current) = (restored(&case), case["current"].as_str().unwrap());
        filter.world.advance(3000);
        for token in case["revoked"].as_array().unwrap() {
            assert_eq!(filter.call(token.as_str().unwrap()), "invalid_token");
        }
        assert_eq!(filter.call(current), "allowed");
        assert_eq!(filter.login("").0, 200);
        let is_limited = case["configuration"]["token"]["max_logins"] == 1;
        assert_eq!(filter.call(current) == "allowed", !is_limited);
    }
}

#[test]
fn bound_tokens_and_used_proofs_open_whole() {
    let cases: Vec<Value> =
        serde_json::from_str(include_str!("../fixtures/bound-tokens.json")).unwrap();
    assert_eq!(cases.len(), 2);
    for case in cases {
        let (filter, current) = (restored(&case), Answer(200, case["current"].clone()));
        let token = current.text("access_token");
        assert_eq!(
            filter.post("/introspect", "api", &format!("token={token}")).1,
            case["introspection"]
        );
        assert_eq!(
            (filter.call(token), &*dpop::call_with_key(&filter, token, 1)),
            ("invalid_token", "allowed")
        );
        let used = [
            dpop::HOST,
            ("authorization", &format!("DPoP {token}")),
            ("dpop", case["used_proof"].as_str().unwrap()),
        ];
        assert_eq!(filter.verdict("GET", "/api", &used).0.reason(), Some(Reason::Replayed));
        let form =
            format!("grant_type=refresh_token&refresh_token={}", current.text("refresh_token"));
        assert_eq!(
            [2, 1].map(|seed| dpop::request(&filter, "spa", Some(seed), &form).0),
            [400, 200]
        );
    }
}

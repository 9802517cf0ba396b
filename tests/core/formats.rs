//! What a release stored must open in every later one. A fixture is never edited: a new format
//! version gets a new file. The keys in them were made for these tests and protect nothing.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use crate::{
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

#[test]
fn version_1_configurations_tokens_and_records_open_whole() {
    let cases = version_1();
    assert_eq!(cases.len(), 4);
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

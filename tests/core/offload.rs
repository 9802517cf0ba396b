use tokenwright::keys::Placement;

use crate::{
    formats::version_1,
    support::{Filter, load},
};

#[test]
fn a_proxy_that_fails_the_self_test_is_not_used() {
    let says_yes_to_all = [&[8, 1, 18, 8], &b"\x30\x06\x02\x01\x01\x02\x01\x01"[..]].concat();
    for case in &version_1()[1..3] {
        let mut configuration = case["configuration"].clone();
        configuration["token"] = serde_json::json!({});
        for result in [None, Some(vec![]), Some(vec![8, 1, 18, 200]), Some(says_yes_to_all.clone())]
        {
            let mut filter = Filter { config: load(&configuration), world: Default::default() };
            filter.world.foreign_result = result;
            let placement = filter.config.keys[0].offload(&filter.world);
            assert_eq!(placement, Some(Placement { proxy_signs: false, proxy_verifies: false }));
            assert!(filter.is_active("app", filter.login("a").text("access_token")));
        }
    }
}

//! The filter as Envoy's own API describes it.

use serde_json::{Value, json};
use tokenwright::endpoint::{MATCHED, REQUEST_ONLY};

use super::{capabilities, json::set, matcher, parts::FilterInstance};

pub const WASM: &str = "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm";

/// The Wasm filter's own `typed_config`. `code` says where the module is.
pub fn typed_config(copy: &FilterInstance, code: Value) -> Value {
    json!({"@type": WASM, "config": plugin(copy, code)})
}

/// [`typed_config`], wrapped in the matcher if this copy of the filter has one.
pub fn matched(copy: &FilterInstance, code: Value) -> Value {
    let own = typed_config(copy, code);
    let filter = json!({"name": copy.name("tokenwright"), "typed_config": own});
    matcher::words(copy).map_or(own, |words| matcher::around(&words, ("typed_config", filter)))
}

/// A `typed_config` in a form that a control plane passes on without dropping fields it does not
/// know.
pub fn typed_struct(mut typed_config: Value) -> Value {
    let kind = typed_config.as_object_mut().and_then(|members| members.remove("@type"));
    json!({"@type": "type.googleapis.com/udpa.type.v1.TypedStruct", "type_url": kind, "value": typed_config})
}

pub fn local_file(path: &str) -> Value {
    json!({"local": {"filename": path}})
}

fn plugin(copy: &FilterInstance, code: Value) -> Value {
    // `root_id` tells the filter the matcher's words, so that the filter can refuse a later
    // configuration with an endpoint whose requests the matcher would not send to it.
    let root_id = matcher::words(copy).map(|words| format!("{MATCHED} {}", words.join(" ")));
    let mut plugin = json!({
        "name": copy.name("tokenwright"),
        "root_id": root_id.unwrap_or_default(),
        // A VM that has crashed is replaced, and requests get 503 until then.
        "failure_policy": "FAIL_RELOAD",
        "allow_on_headers_stop_iteration": true,
        "vm_config": {
            "vm_id": "tokenwright",
            "runtime": "envoy.wasm.runtime.v8",
            "code": code,
            "environment_variables": {"host_env_keys": copy.checked.variables},
        },
        "configuration": string_value(&ascii_json(&copy.document)),
    });
    // Where a chain has two copies, the guards' copy keeps its callbacks. It would otherwise need a
    // VM of its own, and Envoy would compile the module twice.
    if copy.checked.config.routes.endpoints().all(|it| it.guard.is_some()) {
        set(&mut plugin, "/vm_config", "configuration", string_value(REQUEST_ONLY));
        let allowed = capabilities::without_response_callbacks();
        set(&mut plugin, "", "capability_restriction_config", allowed);
    }
    plugin
}

fn string_value(text: &str) -> Value {
    json!({"@type": "type.googleapis.com/google.protobuf.StringValue", "value": text})
}

/// Serialises JSON with all non-ASCII characters escaped, because YAML parsers disagree on which of
/// those end a line.
pub fn ascii_json(value: &Value) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("{value:#}\n").encode_utf16().map(escape).collect()
}

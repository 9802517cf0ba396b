//! The filter as Envoy's own API describes it.

use serde_json::{Value, json};

use super::parts::Copy;

pub const WASM: &str = "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm";

/// The filter's `typed_config`. `code` says where the module is.
pub fn typed_config(copy: &Copy, code: Value) -> Value {
    json!({"@type": WASM, "config": plugin(copy, code)})
}

/// The same, in a form that a control plane passes on without dropping fields it does not know.
pub fn typed_struct(copy: &Copy, code: Value) -> Value {
    json!({
        "@type": "type.googleapis.com/udpa.type.v1.TypedStruct",
        "type_url": WASM,
        "value": {"config": plugin(copy, code)},
    })
}

pub fn local_file(path: &str) -> Value {
    json!({"local": {"filename": path}})
}

fn plugin(copy: &Copy, code: Value) -> Value {
    json!({
        "name": copy.name("tokenwright"),
        "failure_policy": "FAIL_CLOSED",
        "allow_on_headers_stop_iteration": true,
        "vm_config": {
            "vm_id": "tokenwright",
            "runtime": "envoy.wasm.runtime.v8",
            "code": code,
            "environment_variables": {"host_env_keys": copy.checked.variables},
        },
        "configuration": {
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": ascii_json(&copy.document),
        },
    })
}

/// YAML readers disagree on which other characters end a line.
pub fn ascii_json(value: &Value) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("{value:#}\n").encode_utf16().map(escape).collect()
}

//! Changing a manifest that has been built.

use serde_json::Value;

/// Sets the member `name` of the object that the JSON pointer `object` leads to.
pub fn set(manifest: &mut Value, object: &str, name: &str, value: Value) {
    if let Some(members) = manifest.pointer_mut(object).and_then(Value::as_object_mut) {
        members.insert(name.into(), value);
    }
}

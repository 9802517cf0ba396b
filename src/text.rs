//! Comparing text as a case-blind server would.

/// The detour through upper case catches letters such as the long s and the Kelvin sign, which Go,
/// Java and .NET take for ASCII ones.
pub fn fold_case(text: &str) -> String {
    text.to_uppercase().to_lowercase()
}

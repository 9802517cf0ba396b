//! `rewrite` mode: the policy runs before the upstream, and its answer is reshaped after.

mod body;
mod dry_run;
mod fields;
mod forward;
mod passthrough;
mod reshape;
mod reuse;
mod values;

pub use body::Encoding;
pub(crate) use dry_run::outcome_of;
pub use dry_run::{NARROWED, Prediction, WITHHELD, Would};
pub use forward::{Edit, Expectation, Forward};
pub use passthrough::{Verdict, is_foreign};
pub use reuse::CacheableRequest;
#[doc(hidden)]
pub use reuse::CacheableRequest as Repeatable;

use crate::Error;
pub use crate::endpoint::{OnExcessScope, RequestFormat, Rewrite, Source, UpstreamUnit};

impl Rewrite {
    pub fn check_size(&self, size: usize) -> Result<(), Error> {
        if size <= self.max_body {
            return Ok(());
        }
        Err(Error::withheld(format!(
            "its body is over {} bytes (upstream.max_body)",
            self.max_body
        )))
    }
}

//! The plugin's root context: loading the configuration, and the timer.

use std::{ffi::OsString, rc::Rc};

use log::{error, warn};
use proxy_wasm::{
    traits::{Context, HttpContext, RootContext},
    types::ContextType,
};

use super::{proxy::Proxy, stream::Stream, task, worker::Worker};
use crate::{Config, Platform, config::Problem, principal::digest};

#[derive(Default)]
pub struct Root {
    worker: Option<Rc<Worker>>,
}

impl Context for Root {
    /// The SDK credits a call to the context whose callback made it, and a tick is the root's.
    fn on_http_call_response(&mut self, token: u32, headers: usize, body_size: usize, _: usize) {
        if let Some(worker) = &self.worker {
            worker.deliver(token, task::call_reply(headers, body_size));
        }
    }
}

impl RootContext for Root {
    fn on_configure(&mut self, _size: usize) -> bool {
        let json = self.get_plugin_configuration().unwrap_or_default();
        let (config, report) =
            Config::load(&json, &|name| std::env::var_os(name).map(OsString::into_encoded_bytes));
        for problem in &report.errors {
            error!("tokenwright: configuration refused: {problem}");
        }
        let Some(config) = config else { return false };
        if is_news(&report.warnings) {
            for problem in &report.warnings {
                warn!("tokenwright: {problem}");
            }
        }
        self.worker = Some(Rc::new(Worker::new(config)));
        true
    }

    fn on_tick(&mut self) {
        if let Some(worker) = &self.worker {
            worker.tick();
        }
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(Stream::new(id, self.worker.clone())))
    }
}

/// Every worker loads the configuration, and one telling of its warnings is enough. They are known
/// by a digest, under one of 256 keys because shared data can never be deleted.
fn is_news(warnings: &[Problem]) -> bool {
    const QUIET: u64 = 60_000;
    let digest = digest(format!("{warnings:?}").as_bytes());
    let key = format!("tokenwright/warned/{}", digest[0]);
    let now = Proxy.now();
    let (told, revision) = Proxy.shared(&key);
    let quiet_until =
        told.strip_prefix(&digest).and_then(|until| until.try_into().ok()).map(u64::from_be_bytes);
    quiet_until.is_none_or(|until| now.0 >= until)
        && Proxy.swap_shared(
            &key,
            &[&digest[..], &now.plus(QUIET).0.to_be_bytes()].concat(),
            revision,
        )
}

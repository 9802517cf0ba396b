//! Waking the worker as soon as Envoy has finished what it is doing. Its timer can take 4 ms for
//! that, but it tells a plugin of a message in a shared queue at once.

use std::cell::{Cell, OnceCell};

use proxy_wasm::hostcalls;

use super::proxy::Proxy;
use crate::Platform;

/// Without a queue it stays silent, and the timer does its work.
#[derive(Default)]
pub struct Bell {
    queue: OnceCell<Option<u32>>,
    is_ringing: Cell<bool>,
}

impl Bell {
    pub fn ring(&self) {
        let register = || {
            // A queue wakes only the last worker that has registered its name.
            let name =
                base16ct::lower::encode_string(&(&Proxy as &dyn Platform).random::<8>().ok()?);
            hostcalls::register_shared_queue(&format!("tokenwright/bell/{name}")).ok()
        };
        if let Some(queue) = self.queue.get_or_init(register)
            && !self.is_ringing.replace(true)
        {
            let _ = hostcalls::enqueue_shared_queue(*queue, Some(&[0]));
        }
    }

    pub fn answer(&self, queue: u32) {
        let _ = hostcalls::dequeue_shared_queue(queue);
        self.is_ringing.set(false);
    }
}

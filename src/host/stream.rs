//! The context of every HTTP stream. Most are none of the filter's business.

use std::{cell::RefCell, rc::Rc};

use proxy_wasm::{
    traits::{Context, HttpContext},
    types::Action,
};

use super::{
    exchange::{self, Exchange},
    proxy::Side,
    task,
    worker::Worker,
};
use crate::Error;

pub struct Stream {
    id: u32,
    worker: Option<Rc<Worker>>,
    /// Shared with the worker, whose timer watches it.
    exchange: Option<Rc<RefCell<Exchange>>>,
}

impl Stream {
    pub fn new(id: u32, worker: Option<Rc<Worker>>) -> Self {
        Self { id, worker, exchange: None }
    }

    fn with(&self, step: impl FnOnce(&mut Exchange) -> Action) -> Action {
        self.exchange.as_ref().map_or(Action::Continue, |exchange| step(&mut exchange.borrow_mut()))
    }
}

impl Context for Stream {
    fn on_http_call_response(&mut self, token: u32, headers: usize, body_size: usize, _: usize) {
        if let Some(exchange) = &self.exchange {
            exchange.borrow_mut().on_call_reply(token, task::call_reply(headers, body_size));
        }
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _count: usize, end_of_stream: bool) -> Action {
        let Some(worker) = &self.worker else {
            return exchange::refuse(&Error::internal("there is no configuration"));
        };
        let target = Side::Request.header(":path");
        let endpoint =
            match worker.config.routes.find(&target, || Side::Request.header(":authority")) {
                Ok(None) => return Action::Continue,
                Ok(Some(endpoint)) => endpoint,
                Err(error) => return exchange::refuse(&error),
            };
        let exchange = Rc::new(RefCell::new(Exchange::new(Rc::clone(worker), Rc::clone(endpoint))));
        worker.watch(self.id, &exchange);
        self.exchange = Some(exchange);
        self.with(|exchange| exchange.on_request_headers(end_of_stream))
    }

    fn on_http_request_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.with(|exchange| exchange.on_request_body(Some(size), end_of_stream))
    }

    /// With trailers, no body callback is told that the stream has ended.
    fn on_http_request_trailers(&mut self, _count: usize) -> Action {
        self.with(|exchange| exchange.on_request_body(None, true))
    }

    fn on_http_response_headers(&mut self, _count: usize, end_of_stream: bool) -> Action {
        self.with(|exchange| exchange.on_response_headers(end_of_stream))
    }

    fn on_http_response_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.with(|exchange| exchange.on_response_body(Some(size), end_of_stream))
    }

    fn on_http_response_trailers(&mut self, _count: usize) -> Action {
        self.with(|exchange| exchange.on_response_body(None, true))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let (Some(worker), Some(_)) = (&self.worker, &self.exchange) {
            worker.forget(self.id);
        }
    }
}

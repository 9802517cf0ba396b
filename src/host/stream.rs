//! The context of every HTTP stream. Most are none of the filter's business.

use std::rc::Rc;

use log::debug;
use proxy_wasm::{
    traits::{Context, HttpContext},
    types::Action,
};

use super::{
    driver::Driver,
    exchange::{Event, Exchange, Flow, Piece, Side},
    proxy, task,
    worker::Worker,
};
use crate::Error;

pub struct Stream {
    id: u32,
    worker: Option<Rc<Worker>>,
    /// Shared with the worker, whose timer watches it.
    driver: Option<Rc<Driver>>,
}

impl Stream {
    pub fn new(id: u32, worker: Option<Rc<Worker>>) -> Self {
        Self { id, worker, driver: None }
    }

    /// `None` for other traffic.
    fn begin(&self) -> Result<Option<Rc<Driver>>, Error> {
        let worker =
            self.worker.as_ref().ok_or_else(|| Error::internal("there is no configuration"))?;
        let target = Side::Request.header(":path");
        let found = worker.config.routes.find(&target, || Side::Request.header(":authority"))?;
        let exchange = match (worker.redirects.inherit()?, found) {
            (Some(redirect), _) => Exchange::after(redirect, found),
            (None, Some(endpoint)) => Exchange::new(Rc::clone(endpoint)),
            (None, None) => return Ok(None),
        };
        let driver = Rc::new(Driver::new(Rc::clone(worker), exchange));
        worker.watch(self.id, &driver);
        Ok(Some(driver))
    }

    fn handle(&self, event: Event) -> Action {
        match self.driver.as_ref().map(|driver| driver.handle(event)) {
            Some(Flow::Pause) => Action::Pause,
            Some(Flow::Continue) | None => Action::Continue,
        }
    }
}

impl Context for Stream {
    fn on_http_call_response(&mut self, token: u32, headers: usize, body_size: usize, _: usize) {
        if let Some(driver) = &self.driver {
            driver.on_answer((token, task::call_reply(headers, body_size)));
        }
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _count: usize, ends: bool) -> Action {
        match self.begin() {
            Ok(driver) => self.driver = driver,
            Err(error) => {
                debug!("tokenwright: no endpoint: {} {}", error.status, error.code.as_str());
                if let (Some(worker), Some(detail)) = (&self.worker, &error.detail) {
                    worker.faults.log(detail.to_string());
                }
                proxy::send(&error.reply());
                return Action::Pause;
            }
        }
        self.handle(Event::Headers { side: Side::Request, ends })
    }

    fn on_http_request_body(&mut self, size: usize, ends: bool) -> Action {
        self.handle(Event::Piece(Side::Request, Piece::Data { size, ends }))
    }

    fn on_http_request_trailers(&mut self, _count: usize) -> Action {
        self.handle(Event::Piece(Side::Request, Piece::Trailers))
    }

    fn on_http_response_headers(&mut self, _count: usize, ends: bool) -> Action {
        self.handle(Event::Headers { side: Side::Response, ends })
    }

    fn on_http_response_body(&mut self, size: usize, ends: bool) -> Action {
        self.handle(Event::Piece(Side::Response, Piece::Data { size, ends }))
    }

    fn on_http_response_trailers(&mut self, _count: usize) -> Action {
        self.handle(Event::Piece(Side::Response, Piece::Trailers))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let (Some(worker), Some(driver)) = (&self.worker, &self.driver) {
            driver.handle(Event::Closed);
            worker.forget(self.id);
        }
    }
}

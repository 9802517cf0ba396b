//! Checks a complete request to a `rewrite` endpoint, and forwards it or answers it from the `reuse`
//! cache.

use std::mem;

use super::{
    Direction, FilterStatus, ForwardedRequest, NonTokenSuccess, RequestState, RequestedScope,
    ResponseState, State, Transition,
    request::{Arrival, Reading},
};
use crate::{
    error::{Code, Error},
    platform::AuditEvent,
    request::{Head, Parameters},
    response::Reply,
    rewrite::{CacheableRequest, Forward, Rewrite},
};

impl Transition<'_> {
    /// Handles a request that has no body.
    pub(super) fn forward_without_body(
        &mut self,
        rewrite: &Rewrite,
        arrival: &Arrival,
    ) -> Result<(State, FilterStatus), Error> {
        let (forward, sent) = self.check(rewrite, arrival, &[])?;
        if let Some(reply) = self.cached_response(&sent) {
            return Ok((self.record_and_reply(Ok(reply)), FilterStatus::Pause));
        }
        self.edit_headers(rewrite, &arrival.head, &forward, forward.parameters.as_ref());
        Ok(self.await_response(sent))
    }

    /// Handles a request whose body is complete. No commands are issued if the result is an error.
    pub(super) fn forward(
        &mut self,
        rewrite: &Rewrite,
        reading: &mut Reading,
    ) -> Result<(State, FilterStatus), Error> {
        let may_stay = reading.may_stay_in_buffer();
        let Reading { arrival, wait, body, .. } = reading;
        let (head, (forward, sent)) = (&arrival.head, self.check(rewrite, arrival, &body.bytes)?);
        if let Some(reply) = self.cached_response(&sent) {
            if !may_stay {
                body.clear(&mut self.out);
            }
            return Ok((self.record_and_reply(Ok(reply)), FilterStatus::Pause));
        }
        let checked = (forward.parameters.as_ref())
            .map_or_else(|| body.bytes.clone(), |it| rewrite.request_body(head, it));
        if !checked.is_empty() && !body.is_writable() {
            return Err(Error::invalid_request(
                "this body cannot end in trailers; send it with a content-length",
            ));
        }
        if wait.can_edit_headers() {
            self.edit_headers(rewrite, head, &forward, None);
            // An earlier filter may have changed the length since it was read, as Lua does when it
            // writes a chunk. The upstream would then get only a part of the checked body.
            self.out.set_length(Direction::Request, Some(checked.len()));
        } else if rewrite.drops_authorization(head, Some(&forward))
            != rewrite.drops_authorization(head, None)
        {
            return Err(Code::InvalidClient
                .because("send this grant without an Authorization header, or with Basic"));
        }
        body.write_if_changed(checked, &mut self.out);
        Ok(self.await_response(sent))
    }

    /// Applies the endpoint's rules. Returns what to forward, and what to remember for the
    /// response.
    fn check(
        &mut self,
        rewrite: &Rewrite,
        arrival: &Arrival,
        body: &[u8],
    ) -> Result<(Forward, ForwardedRequest), Error> {
        let Arrival { head, requested, cache_key_headers, enforced_head } = arrival;
        // After a redirect the body may no longer be what the client sent, so it cannot be a cache
        // key.
        let cache_key_headers = cache_key_headers
            .as_deref()
            .filter(|_| matches!(requested, RequestedScope::AsInRequest));
        let (request, is_readable) = rewrite.read_request(head, body)?;
        let request = self.note_request(request, requested.clone());
        let mut forward = rewrite.check(self.config, self.endpoint, head, &request, self.view)?;
        forward.parameters.take_if(|_| !is_readable);
        let predicted =
            rewrite.predict(self.config, self.endpoint, enforced_head.as_deref(), body, self.view);
        self.caller.set_would(predicted.as_ref().and_then(|it| it.as_ref().err().copied()));
        let sent = ForwardedRequest {
            cacheable: cache_key_headers
                .and_then(|it| CacheableRequest::of(self.config, it, body, &request, self.view)),
            expectation: mem::take(&mut forward.expectation),
            requested: match (&forward.parameters, request.get("scope")) {
                (None, _) => RequestedScope::AsInRequest,
                (Some(_), Some(scope)) => RequestedScope::Scope(scope.into()),
                (Some(_), None) => RequestedScope::Absent,
            },
            non_token_success: match (forward.is_open, head.has_other_method) {
                _ if predicted.is_some() => NonTokenSuccess::PassEvenIfEmpty,
                (false, _) => NonTokenSuccess::Withhold,
                (true, false) => NonTokenSuccess::Pass,
                (true, true) => NonTokenSuccess::PassEvenIfEmpty,
            },
            prediction: predicted.and_then(Result::ok).map(Box::new),
        };
        Ok((forward, sent))
    }

    /// Edits the headers of a checked request. `in_url` is for a request without a body, whose
    /// checked parameters go back into the URL.
    fn edit_headers(
        &mut self,
        rewrite: &Rewrite,
        head: &Head,
        forward: &Forward,
        in_url: Option<&Parameters>,
    ) {
        let mut edits = rewrite.header_edits(head, in_url);
        // A request whose parameters are forwarded unchanged keeps the headers that describe them.
        edits.retain(|(name, _)| forward.parameters.is_some() || *name == "accept-encoding");
        edits.extend(
            rewrite.drops_authorization(head, Some(forward)).then_some(("authorization", None)),
        );
        self.out.edit(Direction::Request, edits);
    }

    fn cached_response(&mut self, sent: &ForwardedRequest) -> Option<Reply> {
        let reply = sent.cacheable?.cached_response(self.config)?;
        self.on_audit_event(AuditEvent::Reuse { is_hit: true });
        if let Some(prediction) = &sent.prediction {
            self.caller.set_would(prediction.of_cached_response());
        }
        Some(reply)
    }

    fn await_response(&mut self, sent: ForwardedRequest) -> (State, FilterStatus) {
        if sent.cacheable.is_some() {
            self.on_audit_event(AuditEvent::Reuse { is_hit: false });
        }
        self.audit_in_advance();
        (State(RequestState::Sent, ResponseState::Awaited(sent)), FilterStatus::Continue)
    }
}

"""A busy counter is added up in the VM, and none of its events may be lost."""

import pytest

from harness import Envoy, eventually, flood, issuing

pytestmark = [pytest.mark.two_hosts, pytest.mark.more_ports]


def test_every_event_is_counted_when_traffic_stops_and_when_an_update_comes_first(host):
    def log_in(count):
        assert flood(envoy, "/token", "grant_type=client_credentials", count) == {200: count}

    def counted():
        return {envoy.counter(f"token.{it}") for it in ("issued", "unit_milliseconds")}

    # Without a store, only the counters ask for a tick. Without draining, an update drops the old
    # configuration before that tick comes.
    config = issuing(store={"type": "none"})
    with Envoy(config, host, workers=2, flags=["--drain-time-s", "0"]) as envoy:
        log_in(1000)
        eventually(lambda: counted() == {1000})
        for _ in range(4):
            log_in(200)
            envoy.update(config)
        eventually(lambda: counted() == {1800})

"""The table and the chart of docs/performance.md."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from measure import Sample


@dataclass(frozen=True)
class Comparison:
    work: str
    contestant: str
    against: str
    baseline: str
    target: float | None = None
    by_rate: bool = False  # where something other than Envoy's CPU time is the limit

    def ratios(self, results: "Results") -> list[float]:
        """One from each round, so that the machine's drift cancels out."""
        return sorted(
            ours.rate / theirs.rate if self.by_rate else (theirs.cpu or 0) / (ours.cpu or 1)
            for ours, theirs in results[self]
        )


# Each round's samples of the contestant and of its baseline.
Results = dict[Comparison, list[tuple[Sample, Sample]]]

DPOP = Comparison("A guarded DPoP call", "DPoP", "a warm guard", "guard")
# The difference between these two is one of Envoy's own ES256 verifications.
VERIFICATION = [
    Comparison("jwt_authn without its cache", "jwt_authn uncached", "a warm guard", "guard"),
    Comparison("jwt_authn with its cache", "jwt_authn", "a warm guard", "guard"),
]
COMPARISONS = [
    Comparison("Other traffic, under render envoy", "matched", "no filter", "plain", 0.99),
    Comparison("Issue HS256", "HS256", "the floor filter", "HS256 floor", 0.72),
    Comparison("Reshaping", "reshape", "the floor filter", "reshape floor", 0.80),
    Comparison("Reshaping", "reshape", "the Lua filter", "lua", 1.1),
    Comparison("RS256 with token.reuse", "token.reuse", "HS256 without", "HS256 twin", 1.0),
    Comparison(
        "Rewrite with upstream.reuse", "upstream.reuse", "proxying to a fixed body", "plain", 1.1
    ),
    Comparison(
        "Rewrite with upstream.reuse", "django reused", "proxying to Django", "django", 20, True
    ),
    Comparison(
        "A warm guard, rendered alone", "rendered guard", "plain proxying", "rendered routes", 0.76
    ),
    Comparison(
        "A warm guard, beside token endpoints", "guard", "plain proxying", "unguarded", 0.76
    ),
    Comparison("A warm guard with 20,000 tokens", "many tokens", "one token", "one token", 0.9),
    Comparison(
        "A warm guard with revoke_all and max_logins",
        "guard with endings",
        "neither",
        "guard without",
        0.95,
    ),
    Comparison("Issue where headers are not held", "unheld", "held", "HS256", 0.75),
    Comparison("Refresh on etcd", "etcd", "the first release", "etcd released", 1.5, True),
    DPOP,
    Comparison("A warm guard, with audit off", "unaudited guard", "plain proxying", "unguarded"),
    Comparison("Issue HS256, with audit off", "unaudited HS256", "the floor filter", "HS256 floor"),
    Comparison("Other traffic, under the composite filter", "composite", "no filter", "plain"),
    Comparison("Other traffic, with no matcher", "other", "no filter", "plain"),
    Comparison("A warm guard, by introspection", "introspected", "plain proxying", "unguarded"),
    Comparison("jwt_authn with its cache", "jwt_authn", "plain proxying", "unguarded"),
    Comparison("Issue HS256", "HS256", "a direct response", "direct"),
    Comparison("Issue ES256", "ES256", "HS256", "HS256 twin"),
    Comparison("Issue EdDSA", "EdDSA", "HS256", "HS256 twin"),
    Comparison("Issue RS256", "RS256", "openssl speed rsa2048", "openssl", by_rate=True),
    Comparison("Issue HS256 to a federated client", "federated", "one with a secret", "HS256 twin"),
    Comparison("Issue HS256", "HS256", "Authlib", "Authlib HS256", by_rate=True),
    Comparison("Issue ES256, signed in Wasm", "ES256 in Wasm", "signed by Envoy", "ES256"),
    Comparison("Issue RS256, signed in Wasm", "RS256 in Wasm", "signed by Envoy", "RS256"),
    Comparison("Issue with 10,000 clients", "many", "10 clients", "few"),
    Comparison("Reshaping and enforcing scope", "enforce", "plain proxying", "plain"),
    Comparison("Refresh, memory 98% full", "full", "nearly empty", "empty"),
    Comparison("Other traffic in a password flood", "flooded", "no flood", "calm", by_rate=True),
    # These come last, since Keycloak's background threads would disturb the rest.
    Comparison("Issue RS256", "RS256", "Keycloak", "Keycloak", by_rate=True),
    Comparison(
        "Rewrite with upstream.reuse",
        "Keycloak reused",
        "proxying to Keycloak",
        "Keycloak proxied",
        by_rate=True,
    ),
]
LATENCY = Comparison(
    "Latency where headers are not held", "unheld alone", "held", "held alone", by_rate=True
)


def markdown(head: list[str], rows: Iterable[Iterable[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def table(results: Results) -> str:
    def median(samples: Iterable[Sample], figure: str) -> str:
        values = [value for sample in samples if (value := getattr(sample, figure))]
        return f"{statistics.median(values):,.0f}" if values else "-"

    def row(it: Comparison) -> list[str]:
        low, middle, high = statistics.quantiles(it.ratios(results))
        digits = 0 if middle > 5 else 2
        ratio = f"**{middle:.{digits}f}** ({low:.{digits}f}-{high:.{digits}f})"
        verdict = (
            f"{it.target:g}, {'met' if middle >= it.target else '**missed**'}" if it.target else ""
        )
        figure, unit = ("rate", "a second") if it.by_rate else ("cpu", "µs")
        pair = " / ".join(median(side, figure) for side in zip(*results[it], strict=True))
        return [it.work, it.against, ratio, verdict, f"{pair} {unit}"]

    shown = [it for it in COMPARISONS if it in results]
    return markdown(["Work", "Against", "Ratio (quartiles)", "Target", "Each"], map(row, shown))


def added_latency(results: Results) -> tuple[str, str, str]:
    added = statistics.median(
        (ours.p50 or 0) - (theirs.p50 or 0) for ours, theirs in results[LATENCY]
    )
    return "Latency added to a login where headers are not held", f"{added:.1f} ms", "2 ms at most"


def proof_cost(results: Results) -> tuple[str, str, str]:
    dpop, uncached, cached = (
        1 / statistics.median(it.ratios(results)) for it in [DPOP, *VERIFICATION]
    )
    what = "What DPoP adds to a warm guard, in Envoy's own ES256 verifications"
    return what, f"{(dpop - 1) / (uncached - cached):.2f}", "1.3 at most"


def chart(results: Results) -> str:
    left, scale, shown = 400, 200, [it for it in COMPARISONS if it.target]
    parts = [f'<text x="{left}" y="18">Each median ratio, drawn against | its target</text>']
    for index, it in enumerate(shown):
        median, y = statistics.median(it.ratios(results)), 44 + 26 * index
        share = median / (it.target or 1)
        colour = "#7fb2e5" if share >= 1 else "#f0b36b"
        parts += [
            f'<text x="{left - 10}" y="{y + 4}" text-anchor="end">{escape(it.work)} / {escape(it.against)}</text>',
            f'<rect x="{left}" y="{y - 8}" width="{scale * min(share, 1.7):.0f}" height="16" fill="{colour}"/>',
            f'<path d="M{left + scale} {y - 11}v22" stroke="#000" stroke-width="2"/>',
            f'<text x="{left + 6}" y="{y + 4}">{median:.2f}</text>',
        ]
    size = f'width="760" height="{40 + 26 * len(shown)}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([opening, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])

"""The table and the chart of docs/performance.md."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from measure import Sample

Results = dict[str, list[Sample]]


@dataclass
class Comparison:
    work: str
    contestant: str
    against: str
    baseline: str
    target: float | None = None

    def ratios(self, results: Results) -> list[float]:
        """One from each round, so that the machine's drift cancels out."""
        rounds = zip(results[self.contestant], results[self.baseline], strict=True)
        return sorted(ours.rate / theirs.rate for ours, theirs in rounds)


COMPARISONS = [
    Comparison("Traffic on other paths", "other", "Envoy without the filter", "plain", 0.95),
    Comparison("Issue HS256", "HS256", "a direct response", "direct", 0.65),
    Comparison("Issue ES256", "ES256", "a direct response", "direct", 0.30),
    Comparison("Issue EdDSA", "EdDSA", "a direct response", "direct", 0.30),
    Comparison("Issue RS256", "RS256", "openssl speed rsa2048", "openssl", 0.45),
    Comparison("Rewrite, reshaping only", "reshape", "plain proxying", "plain", 0.85),
    Comparison("Rewrite, reshaping only", "reshape", "the Lua filter", "lua", 1.0),
    Comparison("Rewrite, enforcing scope", "enforce", "plain proxying", "plain", 0.75),
    Comparison("A warm guard", "guard", "plain proxying", "unguarded", 0.75),
    Comparison("jwt_authn with its cache", "jwt_authn", "plain proxying", "unguarded"),
    Comparison("Issue with 10,000 clients", "many", "10 clients", "few", 0.95),
    Comparison("Refresh, memory 98% full", "full", "nearly empty", "empty", 0.90),
    Comparison("Other traffic in a password flood", "flooded", "no flood", "calm", 0.70),
    Comparison("Refresh on etcd", "etcd", "memory", "empty"),
    Comparison("Issue HS256", "HS256", "Authlib", "Authlib HS256"),
    Comparison("Issue ES256", "ES256", "Authlib", "Authlib ES256"),
    Comparison("Issue ES256, signed in Wasm", "ES256 in Wasm", "signed by Envoy", "ES256"),
    Comparison("Issue RS256, signed in Wasm", "RS256 in Wasm", "signed by Envoy", "RS256"),
]


def markdown(head: list[str], rows: Iterable[Iterable[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def table(results: Results) -> str:
    def rate(name: str) -> str:
        return f"{statistics.median(sample.rate for sample in results[name]):,.0f}"

    def p99(name: str) -> str:
        latencies = [sample.p99 for sample in results[name] if sample.p99]
        return f"{statistics.median(latencies):.1f}" if latencies else "-"

    def row(it: Comparison) -> list[str]:
        ratios = it.ratios(results)
        median = statistics.median(ratios)
        digits = 0 if median > 5 else 2
        ratio = f"**{median:.{digits}f}** ({ratios[0]:.{digits}f}-{ratios[-1]:.{digits}f})"
        verdict = (
            f"{it.target:.2f}, {'met' if median >= it.target else '**missed**'}"
            if it.target
            else ""
        )
        pair = it.contestant, it.baseline
        return [
            it.work,
            it.against,
            ratio,
            verdict,
            " / ".join(map(rate, pair)),
            " / ".join(map(p99, pair)),
        ]

    head = ["Work", "Against", "Ratio (range)", "Target", "Requests a second", "p99, ms"]
    return markdown(head, map(row, COMPARISONS))


def chart(results: Results) -> str:
    left, scale, shown = 370, 280, [it for it in COMPARISONS if it.target]
    parts = [
        f'<text x="{left}" y="18">Ratio to the baseline: median, range, and | the target</text>'
    ]
    for index, it in enumerate(shown):
        ratios, y = it.ratios(results), 44 + 26 * index
        median, target = statistics.median(ratios), it.target or 0
        colour = "#7fb2e5" if median >= target else "#f0b36b"
        low, high, mark = (left + scale * value for value in (ratios[0], ratios[-1], target))
        parts += [
            f'<text x="{left - 10}" y="{y + 4}" text-anchor="end">{escape(it.work)} / {escape(it.against)}</text>',
            f'<rect x="{left}" y="{y - 8}" width="{scale * median:.0f}" height="16" fill="{colour}"/>',
            f'<path d="M{low:.0f} {y}H{high:.0f}" stroke="#555"/>',
            f'<path d="M{mark:.0f} {y - 11}v22" stroke="#000" stroke-width="2"/>',
            f'<text x="{left + 6}" y="{y + 4}">{median:.2f}</text>',
        ]
    size = f'width="760" height="{40 + 26 * len(shown)}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([opening, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])

"""`make bench`: prints the tables of docs/performance.md, and leaves its chart in dist/."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache

import crowds
import footprint
import instructions
import report
from contestants import Field
from harness import ROOT
from measure import ROUNDS, Sample
from workloads import Contestant

SECONDS = 0.4


def play(
    it: report.Comparison, ours: Contestant, theirs: Contestant, number: int
) -> tuple[Sample, Sample]:
    """A shared machine's speed changes by the second, so CPU times are taken at once, on one core."""
    if not it.by_rate:
        with ThreadPoolExecutor(1) as pool:
            baseline = pool.submit(theirs, SECONDS)
            return ours(SECONDS), baseline.result()
    if number % 2:
        first = theirs(SECONDS)
        return ours(SECONDS), first
    return ours(SECONDS), theirs(SECONDS)


def main(words: list[str]) -> None:
    """With `words`, it runs only the comparisons whose work has one, or that are against one."""
    comparisons = [*report.COMPARISONS, report.LATENCY]
    chosen = [
        it
        for it in comparisons
        if not words or any(word in it.work or word == it.against for word in words)
    ]
    chosen += report.VERIFICATION if report.DPOP in chosen else []
    results: report.Results = {}
    with ExitStack() as stack:
        makers = Field(stack).everyone()
        make = cache(lambda name: makers[name]())
        for it in chosen:
            print(f"{it.work}, against {it.against}", file=sys.stderr)
            ours, theirs = make(it.contestant), make(it.baseline)
            # The first round warms them up.
            results[it] = [play(it, ours, theirs, number) for number in range(ROUNDS + 1)][1:]
    print(report.table(results), end="\n\n", flush=True)
    if set(chosen) >= set(comparisons):
        (ROOT / "dist/performance.svg").write_text(report.chart(results))
    rows = [report.added_latency(results)] if report.LATENCY in chosen else []
    rows += [report.proof_cost(results)] if report.DPOP in chosen else []
    rows += crowds.measure() if not words or "crowd" in words else []
    rows += instructions.measure() if not words or "instructions" in words else []
    rows += [] if words else footprint.measure()
    print(report.markdown(["What", "Measured", "Target"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])

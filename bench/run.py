"""`make bench`: prints the tables of docs/performance.md, and leaves its chart in dist/."""

import sys
from contextlib import ExitStack

import footprint
import report
from contestants import Field
from harness import ROOT

# Short turns, because the speed of a shared machine changes from one second to the next.
ROUNDS = 21
SECONDS = 0.2


def main(words: list[str]) -> None:
    """With `words`, it runs only the comparisons whose work has one of them."""
    comparisons = [*report.COMPARISONS, report.LATENCY]
    chosen = [it for it in comparisons if not words or any(word in it.work for word in words)]
    # Each contestant runs next to its baseline, as far as that can be.
    names = list(dict.fromkeys(name for it in chosen for name in (it.contestant, it.baseline)))
    with ExitStack() as stack:
        makers = Field(stack).everyone()
        contestants = {name: makers[name]() for name in names}
        for warm_up in contestants.values():
            warm_up(0.5)
        results: report.Results = {name: [] for name in names}
        for number in range(ROUNDS):
            print(f"Round {number + 1} of {ROUNDS}", file=sys.stderr)
            # Every other round runs backwards, so that none always follows the same neighbour.
            for name in names[:: -1 if number % 2 else 1]:
                results[name].append(contestants[name](SECONDS))
    print(report.table(results), end="\n\n", flush=True)
    rows = [report.added_latency(results)] if report.LATENCY in chosen else []
    if not words:
        (ROOT / "dist/performance.svg").write_text(report.chart(results))
        rows += footprint.measure()
    print(report.markdown(["What", "Measured", "Target"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])

"""`make bench`: prints the tables of docs/performance.md, and leaves its chart in dist/."""

import sys
from contextlib import ExitStack

import footprint
import report
from contestants import Field
from harness import ROOT

# Short turns, because the speed of a shared machine changes from one second to the next.
ROUNDS = 15
SECONDS = 0.3


def main() -> None:
    with ExitStack() as stack:
        contestants = Field(stack).everyone()
        for warm_up in contestants.values():
            warm_up(0.3)
        results: report.Results = {name: [] for name in contestants}
        for number in range(ROUNDS):
            print(f"Round {number + 1} of {ROUNDS}", file=sys.stderr)
            # Every other round runs backwards, so that none always follows the same neighbour.
            for name in list(contestants)[:: -1 if number % 2 else 1]:
                results[name].append(contestants[name](SECONDS))
    print(report.table(results), end="\n\n")
    (ROOT / "dist/performance.svg").write_text(report.chart(results))
    print(report.markdown(["What", "Measured", "Target"], footprint.measure()))


if __name__ == "__main__":
    main()

"""Run a method on generated problems: `python -m experiments.planted_run --seeds 0:100 [--harder] [--kind K]`."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Iterable, Sequence
from typing import Any

import torchbilevel as tb
from experiments.cases import harder, planted
from experiments.cases.instance import WRONG_FACTOR, Instance
from torchbilevel.terms.plain import UserFunction, UserOperator

Record = dict[str, Any]
# The statuses that say something of the problem, and so can be false.
_CLAIMS = ("converged", "inconsistent", "diverged", "non_finite")


def run_seed(
    seed: int, method: str = "auto", max_seconds: float | None = None, decades: float = 6.0, is_harder: bool = False
) -> Record:
    instance = harder.harder(seed) if is_harder else planted.planted(seed, decades=decades)
    return {"seed": seed, "kind": instance.kind} | run(instance, method, max_seconds)


def run(instance: Instance, method: str = "auto", max_seconds: float | None = None) -> Record:
    record: Record = {"name": instance.name}
    began = time.perf_counter()
    try:
        result = tb.solve(instance.problem, instance.x0, method, max_seconds=max_seconds, progress=False)
    # One crash is a finding, and must not hide the other instances.
    except Exception as error:
        record |= {"status": f"raised {error!r}"[:200], "error": float("inf"), "estimate": float("inf"), "steps": 0}
    else:
        record |= {"status": str(result.status), "error": instance.error(result.x)}
        record |= {"estimate": result.error_estimate, "steps": result.iterations}
    status, truth = record["status"], getattr(instance, "status", "converged")
    share = record["error"] / instance.tol if status == "converged" else 0.0
    return record | {
        "seconds": time.perf_counter() - began,
        "solved": status == truth and share <= 1,
        "wrong": status in _CLAIMS and not (status == truth and share <= WRONG_FACTOR),
    }


def describe(record: Record) -> str:
    verdict = "WRONG" if record["wrong"] else "solved" if record["solved"] else "unsolved"
    return (
        f"{verdict:8} {record['status']:12} error {record['error']:.0e} estimate {record['estimate']:.0e} "
        f"{record['steps']:4} steps {record['seconds']:5.2f} s | {record['name']}"
    )


def by_kind(records: Sequence[Record]) -> list[list[Any]]:
    """A table with its header first and its totals last."""
    kinds = [*planted.KINDS, *harder.KINDS]
    groups = {kind: [record for record in records if record["kind"] == kind] for kind in kinds} | {"all": records}
    table: list[list[Any]] = [["kind", "problems", "solved", "false status", "median steps", "seconds"]]
    for kind, group in groups.items():
        if group:
            solved, wrong, seconds = (sum(record[key] for record in group) for key in ("solved", "wrong", "seconds"))
            steps = round(statistics.median(record["steps"] for record in group))
            table.append([kind, len(group), solved, wrong, steps, round(seconds, 1)])
    return table


def _seeds(text: str) -> Iterable[int]:
    return range(*map(int, text.split(":"))) if ":" in text else [int(seed) for seed in text.split(",")]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=_seeds, default="0:100", help="a range such as 0:100, or a list such as 3,17")
    parser.add_argument("--harder", action="store_true", help="float32, odd units, ties, and problems with no solution")
    parser.add_argument("--kind", nargs="+", choices=[*planted.KINDS, *harder.KINDS], help="keep only these kinds")
    parser.add_argument("--unread", action="store_true", help="leave every plain function as it is")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--max-seconds", type=float, default=20.0, help="for each problem")
    parser.add_argument("--verbose", action="store_true", help="print the solved problems too")
    options = parser.parse_args(arguments)
    UserFunction.is_readable = UserOperator.is_readable = not options.unread
    records, kind_of = [], (harder if options.harder else planted).kind_of
    for seed in options.seeds:
        if options.kind is None or kind_of(seed) in options.kind:
            records.append(run_seed(seed, options.method, options.max_seconds, is_harder=options.harder))
            if options.verbose or not records[-1]["solved"]:
                print(describe(records[-1]), flush=True)
    for kind, *figures in by_kind(records):
        print(f"{kind:18}" + "".join(f"{figure:>14}" for figure in figures))


if __name__ == "__main__":
    main()

"""Side-by-side timing: the contenders take turns, so a busy machine slows them alike."""

import statistics
import time
from collections.abc import Callable, Mapping


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median time of each, after one round of warm-up."""
    times = [{name: seconds(work) for name, work in contenders.items()} for _ in range(rounds + 1)][1:]
    return {name: statistics.median(one[name] for one in times) for name in contenders}


def ratio(work: Callable[[], object], beside: Callable[[], object], rounds: int) -> float:
    times = medians({"work": work, "beside": beside}, rounds)
    return times["work"] / times["beside"]


def report(work: str, value: float, target: str = "") -> None:
    print(f"{work:<72}{value:8.3f}  {target}", flush=True)

"""The plot of `flicker-diffusers fit`: error against calls."""

from collections.abc import Mapping
from pathlib import Path

from .._display.plotting import panels, save_figure
from ..solvers import Verdict


def plot_verdicts(verdicts: Mapping[int, Verdict], path: Path) -> None:
    figure, axes = panels(1, 1)
    axis = axes[0, 0]
    run = [calls for calls, verdict in verdicts.items() if not verdict.is_forecast]
    for label, name in (("The best stock solver", "stock_error"), ("The fit", "error")):
        errors = {calls: getattr(verdict, name) for calls, verdict in verdicts.items()}
        (line,) = axis.loglog(list(errors), list(errors.values()), label=label)
        axis.plot(run, [errors[calls] for calls in run], "o", color=line.get_color())
    title = "Forecast; a dot was run" if run else "Forecast"
    axis.set(xlabel="network calls", ylabel="RMS distance from the converged latents", title=title)
    axis.set_xticks(list(verdicts), list(map(str, verdicts)))
    axis.set_xticks([], minor=True)
    axis.legend()
    save_figure(figure, path, "fit")

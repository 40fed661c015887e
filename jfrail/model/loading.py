"""Opening a stored fit."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jfrail.baseline import Baseline
from jfrail.frailty import Frailty
from jfrail.model.fit import Fit
from jfrail.model.storage import fits


def load(
    path: str | os.PathLike[str],
    *,
    frailty: Frailty | None = None,
    baseline: Baseline | Mapping[str, Baseline] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Fit:
    """Open a fit that `Fit.save` wrote, and repeat its warnings. Nothing in the file is run.

    A family of your own, or a prior that cannot be written as text, is not in the file. The draws
    and the summary open without it; for the rest, pass the same one again. With several outcomes,
    `baseline` may be a dict by their names.
    """
    given = {"frailty": frailty, "baseline": baseline}
    fit = Fit(fits.load(Path(path).expanduser(), given, priors))
    fit._warn()
    return fit

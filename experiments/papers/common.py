"""What the papers' scripts share: options, stored fits, Monte Carlo errors and tables."""

import argparse
import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jfrail as jf

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "papers"
BATCHES = 20


def command_line(doc: str, sections: dict[str, Callable], draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=list(sections), help="sections to run")
    parser.add_argument("--draws", type=int, default=draws, help="kept draws in each chain")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fresh", action="store_true", help="ignore the stored fits")
    return parser


def run_sections(sections: dict[str, Callable], options: argparse.Namespace) -> None:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in options.only or sections:
        sections[name](options)


class Run:
    """A fit, sampled once and then read back from the output folder.

    The file is keyed by name, data and sampler options: after editing a model, pass --fresh.
    """

    def __init__(self, options, name, formula, data, *, frailty, baseline, priors, link="log"):
        self.model = jf.Model(
            formula, data, frailty=frailty, baseline=baseline, link=link, priors=priors
        )
        key = f"{name} {formula} {options.chains} {options.draws} {options.seed} {data.to_csv()}"
        self._path = OUTPUT / f"fit-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nc"
        if self._path.exists() and not options.fresh:
            self.fit = jf.load(self._path, priors=priors)
        else:
            self.fit = self.model.sample(options.chains, options.draws, seed=options.seed)
            self._path.with_suffix(".npy").unlink(missing_ok=True)
            self.fit.save(self._path, overwrite=True)
        self.draws = self.fit.draws

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """Shaped (chain, draw, cluster), with the frailty integrated out."""
        path = self._path.with_suffix(".npy")
        if not path.exists():
            np.save(path, self.fit.to_arviz().log_likelihood["outcome"].values)
        return np.load(path)

    @property
    def health(self) -> dict:
        summary = self.fit.summary()
        return {
            "ESS": int(summary["ess_bulk"].min()),
            "R-hat": f"{summary['r_hat'].max():.3f}",
            "div.": self.fit.diagnostics.divergences,
        }


def mean_and_error(draws: np.ndarray) -> tuple[float, float]:
    """The mean of draws shaped (chain, draw), and its Monte Carlo error by batch means."""
    means = np.array([batch.mean(axis=1) for batch in np.array_split(draws, BATCHES, axis=1)])
    return float(draws.mean()), float(means.std(ddof=1) / np.sqrt(means.size))


def log_harmonic_mean(log_likelihood: np.ndarray) -> tuple[float, float]:
    """Summed over the last axis, with its delta-method error; for clusters this is LPML.

    The error is too small where a few draws carry the weight.
    """
    chains, draws, _ = log_likelihood.shape
    log_means = logsumexp(-log_likelihood, axis=(0, 1)) - np.log(chains * draws)
    influence = np.exp(-log_likelihood - log_means).sum(axis=-1)
    return float(-log_means.sum()), mean_and_error(influence)[1]


def with_error(estimate: tuple[float, float], digits: int = 3) -> str:
    return f"{estimate[0]:.{digits}f} ± {estimate[1]:.{digits}f}"


def posterior(draws: np.ndarray, digits: int = 3) -> str:
    """mean ± Monte Carlo error (sd)."""
    return f"{with_error(mean_and_error(draws), digits)} ({draws.std():.{digits}f})"


def show(name: str, title: str, rows: list[dict]) -> None:
    text = pd.DataFrame(rows, dtype=object).fillna("").to_string(index=False)
    print(f"\n{title}\n{text}", flush=True)
    (OUTPUT / f"{name}.txt").write_text(text + "\n")


def save(name: str, figure) -> None:
    figure.savefig(OUTPUT / f"{name}.png", dpi=120)

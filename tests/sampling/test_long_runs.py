"""Checkpoints, interruptions and the compile cache."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from support import KIDNEY

import jfrail as jf
from jfrail.density.identity import fingerprint
from jfrail.sampling.options import Options
from jfrail.sampling.runner import Runner


def start(code, **environment):
    return subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"import jfrail as jf; model = jf.Model({KIDNEY!r}, 'kidney'); {code}",
        ],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.parametrize("calls", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"chains": 32, "draws": 100, "chain_method": "vmap"}])
def test_an_interrupted_run_resumes_with_the_draws_it_would_have_had(
    calls, options, tmp_path, monkeypatch, capsys
):
    model, path = jf.Model(KIDNEY, "kidney"), tmp_path / "run.checkpoint"
    advance, lengths = Runner._advance, []

    def counted(self, *arguments):
        lengths.append(arguments[-1])
        if len(lengths) == calls + 1:
            raise KeyboardInterrupt
        return advance(self, *arguments)

    whole = model.sample(progress=True, **options)
    assert re.search("(?s)warming up.*sampling", capsys.readouterr().err)
    monkeypatch.setattr(Runner, "_advance", counted)
    with pytest.raises(KeyboardInterrupt):
        model.sample(checkpoint=path, **options)
    resumed = model.sample(checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.draws["coef"], whole.draws["coef"])
    assert resumed.diagnostics.gradient_evaluations == whole.diagnostics.gradient_evaluations
    # Every iteration, those of warm-up too, lies in a call after which the run can stop.
    assert sum(lengths) - lengths[calls] == whole.diagnostics.warmup + options.get("draws", 1000)


@pytest.mark.optimised
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_process_resumes(how, tmp_path):
    path = tmp_path / "run.checkpoint"
    options = {"chains": 2, "draws": 15_000, "sampler": "hmc"}
    slowed = (
        "import time, jfrail.sampling.runner as r; advance = r.Runner._advance;"
        "r.Runner._advance = lambda *a: (time.sleep(0.2), advance(*a))[1];"
    )
    with start(slowed + f"model.sample(checkpoint={str(path)!r}, **{options})") as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(how)
        assert process.wait() == -how
    with np.load(path) as stored:
        assert any(name.endswith("trace/logdensity") for name in stored)
    model = jf.Model(KIDNEY, "kidney")
    resumed = model.sample(checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.draws["coef"], model.sample(**options).draws["coef"])


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.checkpoint"
    jf.fit(KIDNEY, "kidney", checkpoint=path)
    stored = path.read_bytes()
    for change in (
        {"seed": 1},
        {"frailty": "inverse_gaussian"},
        {"priors": {"coef": "Normal(0,1)"}},
    ):
        with pytest.raises(jf.JfrailError, match="another run"):
            jf.fit(KIDNEY, "kidney", checkpoint=path, **change)
    with pytest.raises(jf.JfrailError, match="another run"):
        jf.fit(KIDNEY, jf.datasets.load("kidney").eval("time = time + 1"), checkpoint=path)
    assert path.read_bytes() == stored
    path.write_bytes(stored[:1000])
    with pytest.raises(jf.JfrailError, match="not a whole"):
        jf.fit(KIDNEY, "kidney", checkpoint=path)
    with pytest.raises(jf.JfrailError, match="Cannot write"):
        jf.fit(KIDNEY, "kidney", checkpoint=tmp_path / "missing" / "run")


def test_unlisted_priors_are_told_apart():
    def described(family, *arguments):
        priors = {"frailty.variance": family(*arguments, low=0.0)}
        bound = jf.Model(KIDNEY, "kidney", priors=priors)._bound
        return fingerprint(bound, Options())

    same = described(dist.TruncatedNormal, 0.5, 2.0)
    assert same == described(dist.TruncatedNormal, 0.5, 2.0)
    assert same != described(dist.TruncatedNormal, 2.0, 0.5)
    assert same != described(dist.TruncatedCauchy, 0.5, 2.0)


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    path = shutil.copy(Path(__file__).with_name("version_1.checkpoint"), tmp_path)
    with np.load(path) as stored:
        kept = stored["100/trace/draws/coef"]
    assert kept.shape == (2, 40, 2)
    with pytest.warns(jf.ConvergenceWarning):
        fit = jf.fit(KIDNEY, "kidney", chains=2, draws=80, checkpoint=path)
    np.testing.assert_array_equal(fit.draws["coef"][:, :40], kept)
    assert np.all(np.ptp(fit.draws["coef"][:, 40:, 1], axis=1) > 0.5)


def test_a_shared_corrupt_or_unwritable_cache_does_no_harm(tmp_path):
    code = (
        "value = model.mle().log_likelihood;"
        "from jfrail.core.compiling import compilations; print(repr(value), compilations())"
    )

    def results(*folders):
        processes = [start(code, JFRAIL_CACHE=str(folder)) for folder in folders]
        printed = [process.communicate() for process in processes]
        assert all(process.returncode == 0 for process in processes), printed
        return [(float(out.split()[0]), int(out.split()[1])) for out, _ in printed]

    cache = tmp_path / "cache"
    (value, _), (other, _) = results(cache, cache)
    assert other == value and results(cache) == [(value, 0)]
    for path in cache.iterdir():
        path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    (tmp_path / "file").touch()
    assert results(cache, tmp_path / "file" / "cache") == [(value, 2)] * 2

"""Replicates that share a call, a task or a machine's devices."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from study.studies import SCENARIO, STUDY

import jfrail as jf
from jfrail.posterior import prior_warnings
from jfrail.posterior.diagnostics import cautions
from jfrail.posterior.prior_terms import TRACED, prior_terms
from jfrail.study import fitting, workers

ON_DEVICES = """
import sys, jax, jfrail as jf
from study.studies import STUDY
from jfrail.study import stack

put, seen = stack.on_device, []
def watched(targets):
    seen.append(jax.device_put(0).device.id)
    return put(targets)
stack.on_device = watched
jf.sweep(STUDY, out=sys.argv[1])
assert set(seen) == {0, 1} and len(seen) <= STUDY["replicates"], seen
"""


def bound_of(seed):
    options = dict(SCENARIO)
    table = jf.simulate(options.pop("params"), seed=seed, **options)
    return jf.Model(table.attrs["formula"], table, baseline="exponential")._bound


def test_a_fit_does_not_depend_on_the_rest_of_its_stack():
    bounds = [bound_of(seed) for seed in range(35)]
    together = fitting.fit_all(bounds, range(35), 400, 1)
    for place in (0, 17, 34):
        alone = fitting.fit_all([bounds[place]], [place], 400, 1)[0]
        np.testing.assert_equal(together[place].columns, alone.columns)
        assert together[place].figures == pytest.approx(alone.figures, rel=1e-12)


def test_a_replicate_has_the_cautions_of_an_ordinary_fit(monkeypatch):
    # So that every prior is said to pull, and by how much.
    monkeypatch.setattr(prior_warnings, "_TAIL", -9.0)
    monkeypatch.setattr(prior_warnings, "_MOST_SHIFT", -9.0)
    for fit in fitting.fit_all([bound_of(0), bound_of(1)], [0, 1], 400, 1):
        plain = replace(fit.posterior, report={})
        assert cautions(fit.posterior) == cautions(plain) != []
        known = [np.concatenate(own) for own in fit.posterior.report[TRACED].values()]
        terms = (prior_terms(plain.bound, plain.pooled, True, own) for own in (known, ()))
        for one, other in zip(*terms, strict=True):
            np.testing.assert_allclose(one[3:6], other[3:6], atol=1e-12)


def cannot_vmap(target, chance):
    raise NotImplementedError("vmap is only supported for a callback with a vmap_method")


def test_hmc_takes_what_importance_resampling_cannot(monkeypatch):
    bounds = [bound_of(0)]
    first = fitting.fit_all(bounds, [0], 400, 1)[0]
    monkeypatch.setattr(fitting, "_IMPORTANCE", fitting._IMPORTANCE._replace(init=cannot_vmap))
    monkeypatch.setattr(fitting, "_thoroughly", None)
    second = fitting.fit_all(bounds, [0], 400, 1)[0]
    assert not first.posterior.statistics["gradients"].any()
    assert second.converged and second.posterior.statistics["gradients"].all()
    for label, values in first.columns.items():
        other = second.columns[label]
        assert abs(values.mean() - other.mean()) < 4 * other.std() * (2 / 400) ** 0.5


def test_slow_replicates_get_a_task_each():
    def size(count, seconds, batch=1):
        return workers._next_size(workers._Done([{}] * count, seconds, batch))

    assert (size(1, 3.0), size(32, 60.0), size(1, 0.01), size(32, 0.01)) == (1, 1, 8, 32)
    assert size(1, 3.0, batch=64) == 64


def test_the_workers_backend_sets_the_batch(monkeypatch):
    job = SimpleNamespace(run=lambda scenario, indices, batch: [{"batch": batch}])
    assert workers._run(job, "", "", [0], None).records == [{"batch": 1}]
    monkeypatch.setattr(workers.devices, "on_cpu", lambda: False)
    assert workers._run(job, "", "", [0], None).records == [{"batch": 64}]
    assert workers._run(job, "", "", [0], 3).records == [{"batch": 3}]


@pytest.mark.optimised
def test_several_devices_share_the_work_and_change_nothing(tmp_path):
    folders = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "PYTHONPATH": folders}
    command = [sys.executable, "-c", ON_DEVICES, str(tmp_path)]
    subprocess.run(command, env=os.environ | flags, check=True, timeout=300)
    shared, single = jf.sweep(STUDY, out=tmp_path), jf.sweep(STUDY)
    pd.testing.assert_frame_equal(shared.replicates, single.replicates, rtol=1e-9)

"""The further processes of a long study."""

import contextlib
import functools
import itertools
import operator
import os

import pandas as pd
import pytest
from study.studies import STUDY

import jfrail as jf
from jfrail.study import processes, workers


@contextlib.contextmanager
def started(function, *task, key=type):
    with contextlib.closing(processes.Processes(function, 1, key)) as run:
        run(*task)
        for _, thread in run._started:
            thread.join()
        yield run
    assert all(process.returncode is not None for process, _ in run._started)


def test_a_process_takes_tasks_and_one_that_dies_loses_none():
    with started(functools.partial(operator.call, os.getpid)) as run:
        ((process, _),) = run._started
        assert run() == process.pid
        process.kill()
        assert run() == run() == os.getpid()


def test_an_error_is_raised_as_the_callers_own():
    with started(int, "1") as run, pytest.raises(ValueError, match="invalid literal"):
        run("one")


def test_a_process_that_answers_otherwise_is_not_used():
    with started(functools.partial(operator.call, os.getpid), key=int) as run:
        assert len(run._started) == 1 and run() == os.getpid()


def test_the_users_code_and_patches_stay_in_their_process(monkeypatch):
    with started(functools.partial(bool, started)) as run:
        assert not run._started
    monkeypatch.setattr(jf.frailty.Gamma, "has_density", False)
    with started(functools.partial(bool, jf.frailty.Gamma())) as run:
        assert run._started and run._idle.empty()
    monkeypatch.setattr(jf.frailty.Gamma, "variance", lambda self, params: 1.0)
    with started(functools.partial(bool, jf.frailty.Gamma())) as run:
        assert not run._started


@pytest.mark.optimised
def test_a_sweep_is_the_same_with_them(monkeypatch):
    study = STUDY | {"replicates": 20}
    alone, answers = jf.sweep(study, workers=1), itertools.count()
    start, ask = processes.Processes._start, processes._ask

    def start_and_wait(self, *arguments):
        start(self, *arguments)
        self._started[0][1].join()

    monkeypatch.setattr(workers, "_REPLICATES_A_PROCESS", 10)
    monkeypatch.setattr(processes.Processes, "_start", start_and_wait)
    monkeypatch.setattr(processes, "_ask", lambda *given: (ask(*given), next(answers))[0])
    shared = jf.sweep(study, workers=2)
    # The first two admit the process.
    assert next(answers) > 2
    pd.testing.assert_frame_equal(shared.replicates, alone.replicates, check_exact=True)

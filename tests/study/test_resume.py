"""The folder of results, and workers that die."""

import json
import os
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
from study.studies import SCENARIO, STUDY

import jfrail as jf
from jfrail.study.folder import Folder
from jfrail.study.sweeps import _SweepJob

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def whole():
    return jf.sweep(STUDY | {"replicates": 24})


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "version1", tmp_path / "study")


def indices(folder):
    lines = (folder / "results.jsonl").read_text().splitlines()
    return sorted(json.loads(line)["replicate"] for line in lines)


def test_an_interrupted_sweep_resumes_past_a_torn_line(whole, tmp_path, monkeypatch):
    append, run, ran = Folder.append, _SweepJob.run, []

    def tear_a_later_task(self, records):
        if len(indices(tmp_path)) >= 2:
            self.file.write(json.dumps(records[0]).encode()[:40])
            raise KeyboardInterrupt
        append(self, records)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "append", tear_a_later_task)
        jf.sweep(STUDY, out=tmp_path, workers=1)
    kept = (tmp_path / "results.jsonl").read_text().count("\n")
    monkeypatch.setattr(_SweepJob, "run", lambda *task: ran.extend(task[2]) or run(*task))
    result = jf.sweep(STUDY, out=tmp_path)
    assert 2 <= kept == 6 - len(ran) < 6 and indices(tmp_path) == list(range(6))
    pd.testing.assert_frame_equal(result.replicates, whole.replicates.query("replicate < 6"))


@pytest.mark.filterwarnings("ignore:.*was begun with jfrail")
def test_a_version_1_folder_opens(stored, monkeypatch):
    monkeypatch.delattr(_SweepJob, "run")
    result = jf.sweep(STUDY | {"replicates": 2}, out=stored)
    records = map(json.loads, (stored / "results.jsonl").read_text().splitlines())
    means = [record["fits"]["true"]["parameters"]["coef[x]"][1] for record in records]
    assert result.replicates.query("parameter == 'coef[x]'")["mean"].tolist() == means


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"min_ess": 101},
        {"scenarios": {"pairs": SCENARIO | {"censoring": 4}}},
        {"models": {"true": {"priors": {"coef": "Normal(0, 1)"}}}},
    ],
)
def test_another_study_is_refused(stored, change):
    with pytest.raises(
        jf.JfrailError, match=f"different study: it differs in {next(iter(change))}"
    ):
        jf.sweep(STUDY | change, out=stored)
    assert indices(stored) == [0, 1]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("study.json", '{"format": 3}', "newer format"),
        ("study.json", "[1,", "not a study's"),
        ("results.jsonl", "rubbish\n", "Line 1 .* is damaged"),
    ],
)
def test_a_damaged_folder_is_refused(stored, name, text, message):
    (stored / name).write_text(text)
    with pytest.raises(jf.JfrailError, match=message):
        jf.sweep(STUDY, out=stored)


def test_a_folder_in_other_use_is_refused(stored):
    with pytest.raises(jf.JfrailError, match="holds other files"):
        jf.sweep(STUDY, out=stored.parent)
    description = json.loads((stored / "study.json").read_text())["study"]
    with Folder(stored, description), pytest.raises(jf.JfrailError, match="Another run"):
        jf.sweep(STUDY, out=stored)


def test_dask_loses_nothing_with_a_worker(whole, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        living, append = client.run(os.getpid), Folder.append

        def kill_the_busiest_once(self, records):
            append(self, records)
            if len(living) == 2:
                tasks = client.processing()
                os.kill(living.pop(max(living, key=lambda w: len(tasks[w]))), signal.SIGKILL)

        monkeypatch.setattr(Folder, "append", kill_the_busiest_once)
        first = jf.sweep(STUDY | {"replicates": 20}, out=tmp_path, scheduler=client)
        assert len(living) == 1 and indices(tmp_path) == list(range(20))
        pd.testing.assert_frame_equal(first.replicates, whole.replicates.query("replicate < 20"))
        result = jf.sweep(
            STUDY | {"replicates": 24}, out=tmp_path, scheduler=cluster.scheduler_address
        )
    assert indices(tmp_path) == list(range(24))
    pd.testing.assert_frame_equal(result.replicates, whole.replicates)

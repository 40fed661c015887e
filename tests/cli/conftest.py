import io
import shlex
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import jfrail as jf
from jfrail.cli import main

STORED = Path(__file__).parents[1] / "storage"


class Shell:
    """Runs command lines in this process, in a folder that holds fit.nc and dynamic.nc."""

    def __init__(self, capsys):
        self.capsys = capsys

    def run(self, line):
        status = main(shlex.split(line))
        self.out, self.err = self.capsys.readouterr()
        return status

    def text(self, line):
        assert self.run(line) == 0, self.err
        return self.out

    def table(self, line):
        return pd.read_csv(io.StringIO(self.text(line)))


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "version_1_plain.nc", "fit.nc")
    shutil.copy(STORED / "version_1_dynamic.nc", "dynamic.nc")
    with warnings.catch_warnings(action="ignore", category=jf.JfrailWarning):
        yield Shell(capsys)


@pytest.fixture
def fit(shell):
    return jf.load("fit.nc")

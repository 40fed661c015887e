import pytest

from jfrail import datasets


@pytest.fixture
def kidney():
    return datasets.load("kidney")

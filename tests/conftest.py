import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["OCP_DEBUG"] = "1"  # so that no test passes over a fault

import json

import pytest
from hypothesis import settings

from ocp.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


class Outcome:
    def __init__(self, code, captured):
        self.code, self.out, self.err = code, captured.out, captured.err

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""
    return lambda *words: Outcome(main([str(word) for word in words]), capsys.readouterr())

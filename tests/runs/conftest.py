import pytest

from pymc_sdemem.runs.runner import Runner
from tests.runs.cases import interpreted


@pytest.fixture
def no_compilation():
    with interpreted():
        yield


@pytest.fixture
def iterations_run(monkeypatch):
    """The (chain, iteration) pairs that this process samples from now on."""
    done = []
    advance = Runner.advance

    def recording(self, position, seconds):
        segment = advance(self, position, seconds)
        done.extend((position.chain, i) for i in range(position.iteration, segment.end.iteration))
        return segment

    monkeypatch.setattr(Runner, "advance", recording)
    return done

import pytest

import mbuf_ppl
from mbuf_ppl.inference import compiler, passes, stages
from mbuf_ppl.inference.factored import FactoredEngine
from mbuf_ppl.inference.sparse import SparseEngine


@pytest.fixture(params=["sparse", "factored", "sparse in logarithms", "factored in logarithms"])
def engine(request, monkeypatch):
    """Forces every query through one engine, in blocks of two steps."""

    def forced(part):
        return SparseEngine(part) if "sparse" in request.param else FactoredEngine(part, stages.plan(part))

    monkeypatch.setattr(compiler, "engine_for", forced)
    monkeypatch.setattr(passes, "BLOCK_STEPS", 2)
    if "logarithms" in request.param:
        for module in ("sparse", "factored"):
            monkeypatch.setattr(f"mbuf_ppl.inference.{module}.check_interval", lambda gain: 0)
    compiler.compiled.cache_clear()
    yield request.param
    compiler.compiled.cache_clear()


@pytest.fixture(scope="session")
def hidden():
    return mbuf_ppl.load("hidden_variable")


@pytest.fixture(scope="session")
def observed():
    return mbuf_ppl.load("observed_variable")

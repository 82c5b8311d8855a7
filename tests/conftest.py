import gc
import json
import os
import sys

import pytest

import mbuf_ppl
from mbuf_ppl.budget import COUNTING_VARIABLE
from mbuf_ppl.cli import main
from mbuf_ppl.inference import checkpointing, compiler, marginals
from mbuf_ppl.inference.elimination import ordering
from mbuf_ppl.inference.factored import FactoredEngine
from mbuf_ppl.inference.flat import FlatEngine

# The tests already run on every core, so a search starts further processes only where a test asks for them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
# Nor may the threads of numpy and torch spin on the other workers' cores. The workers inherit this.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Every budget runs on counted work, here and in the processes that a test starts, so no result depends on the machine.
os.environ[COUNTING_VARIABLE] = "1"


def pytest_collection_finish():
    """By now torch, pgmpy and numba are loaded. The garbage collector need not go through them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(params=["flat", "factored", "flat in logarithms", "factored in logarithms"])
def engine(request, monkeypatch):
    """Forces every query through one engine, in blocks of two steps."""

    def forced(part):
        return FlatEngine(part) if "flat" in request.param else FactoredEngine(part, ordering.greedy_buckets(part))

    monkeypatch.setattr(compiler, "engine_for", forced)
    monkeypatch.setattr(checkpointing, "BLOCK_STEPS", 2)
    monkeypatch.setattr(checkpointing, "_KEPT_ENTRIES", 8)
    monkeypatch.setattr(marginals, "_MANY_STEPS", 2)
    if "logarithms" in request.param:
        monkeypatch.setattr("mbuf_ppl.inference.flat.can_scale", lambda table: False)
        monkeypatch.setattr("mbuf_ppl.inference.factored.check_interval", lambda gain: 0)
    compiler.compiled.cache_clear()
    yield request.param
    compiler.compiled.cache_clear()


@pytest.fixture(scope="session")
def hidden():
    return mbuf_ppl.load("hidden_variable")


@pytest.fixture(scope="session")
def observed():
    return mbuf_ppl.load("observed_variable")


@pytest.fixture
def mbuf(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, and returns its JSON, or its exit code and text."""
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        monkeypatch.setattr(sys, "argv", ["mbuf", *line.split(), *more])
        with pytest.raises(SystemExit) as exit:
            main()
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in line and not exit.value.code else (exit.value.code, out + err)

    return command

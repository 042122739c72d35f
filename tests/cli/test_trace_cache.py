import json

import numpy as np
import pytest

from jaxsdp import write_sdpa
from jaxsdp._cones import CONES
from jaxsdp.cli.trace_cache import through_cache
from tests import children
from tests.problems import planted


@pytest.fixture
def scale(tmp_path):
    """A call through the cache, and the list of the times that it was traced."""
    traces = []

    def scaled(factor, x):
        traces.append(factor)
        return {"result": factor * x}

    return lambda factor, x: through_cache(tmp_path, scaled, (factor,), (x,))["result"].tolist(), traces


def test_a_stored_program_serves_other_values_but_no_other_kind_of_call(scale):
    call, traces = scale
    assert (call(2, np.ones(2)), call(2, np.arange(2.0)), len(traces)) == ([2, 2], [0, 2], 1)
    assert (call(3, np.ones(2)), call(2, np.ones(1)), call(2, np.ones(2, np.float32))) == ([3, 3], [2], [2, 2])
    assert len(traces) == 4


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes(9) + b[108:]])
def test_a_damaged_program_is_replaced(scale, tmp_path, damage):
    call, traces = scale
    call(2, np.ones(2))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert (call(2, np.ones(2)), call(2, np.ones(2)), len(traces)) == ([2, 2], [2, 2], 2)


def test_cones_differ_in_the_key():
    kinds = [cone for word, cone in CONES.items() if word != "pow"]
    cones = [cone(count, size) for cone in kinds for count, size in ((1, 1), (1, 2), (2, 1))]
    cones += [CONES["pow"](1, 3, (power,)) for power in (0.3, 0.3 + 1e-12)]
    assert len(set(map(repr, cones))) == len(cones) and not any(" at 0x" in repr(cone) for cone in cones)


def test_a_later_run_of_the_command_stores_nothing_and_solves_its_own_data(tmp_path):
    cache, stored = tmp_path / "cache", []
    for seed in 0, 1:
        problem, objective = planted(seed, ("psd",), (4,), 3)
        write_sdpa(problem, tmp_path / "a")
        output = children.run("-m", "jaxsdp", "solve", tmp_path / "a", "--json", JAX_COMPILATION_CACHE_DIR=str(cache))
        assert json.loads(output)["primal_objective"] == pytest.approx(-objective, abs=1e-7)
        stored.append({path.name: path.stat().st_mtime_ns for path in cache.iterdir()})
    assert stored[0] == stored[1]
    assert sum("advance" in name for name in stored[0]) == 2  # one trace, compiled once

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded, rosenbrock

import dfno_jax as dfno
from dfno_jax import Status


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


@jax.jit
@jax.vmap
def solve_each(x0, centre, lower, upper, budget, radius):
    return dfno.solve(
        bowl, x0, (centre,), lower=lower, upper=upper, max_evals=budget, radius_init=radius
    )


GOOD = {
    "x0": [0.0, 0.0],
    "centre": [0.5, 2.0],
    "lower": [-1.0, -1.0],
    "upper": [1.0, 1.0],
    "budget": 200,
    "radius": 0.1,
}
MEMBERS = [
    ({}, Status.CONVERGED),
    ({"lower": [0.0, -1.0], "upper": [0.0, 1.0]}, Status.CONVERGED),
    ({"budget": 5}, Status.MAX_EVALS),
    ({"centre": [np.nan, 0.0]}, Status.FAILED_START),
    ({"lower": [2.0, 0.0]}, Status.INVALID_INPUT),
    ({"x0": [np.nan, 0.0]}, Status.INVALID_INPUT),
    ({"radius": -1.0}, Status.INVALID_INPUT),
    ({"budget": 0}, Status.INVALID_INPUT),
]
BATCH = [jnp.array([(GOOD | change)[name] for change, _ in MEMBERS]) for name in GOOD]


@pytest.mark.broad
def test_each_member_of_a_batch_has_its_own_status_and_count():
    result = solve_each(*BATCH)
    assert result.status.tolist() == [status for _, status in MEMBERS]
    assert result.success.tolist() == [True] * 2 + [False] * 6
    assert_allclose(result.x[:2], [[0.5, 1], [0, 1]], atol=2e-3)
    assert result.nfev[1] < result.nfev[0]
    assert result.nfev[2] == 5
    assert not result.nfev[4:].any()


@pytest.mark.broad
def test_a_batch_shards_over_a_mesh():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, PartitionSpec("batch"))
    result = solve_each(*jax.device_put(BATCH, sharding))
    assert [shard.data.shape for shard in result.x.addressable_shards] == [(4, 2)] * 2
    assert_array_equal(result.status, [status for _, status in MEMBERS])


def test_arrays_stay_on_their_device():
    device = jax.devices()[1]
    x0 = jax.device_put(jnp.zeros(2), device)
    state = dfno.tell(dfno.init(x0), 1.0)
    assert {device} == set.union(*(leaf.devices() for leaf in jax.tree.leaves(state)))
    assert dfno.solve(rosenbrock, x0).x.devices() == {device}


def test_the_objective_is_traced_once_and_called_nfev_times(compilations):
    traces, calls = [], []

    def fun(x, centre, label):
        traces.append(label)
        jax.debug.callback(lambda x: calls.append(x), x)
        return bowl(x["w"], centre)

    result = dfno.solve(fun, {"w": jnp.zeros(2)}, (0.5, "text"))
    jax.effects_barrier()
    assert (traces, len(calls)) == (["text"], result.nfev)
    assert_allclose(result.x["w"], 0.5, atol=1e-4)
    x0, before = {"w": np.ones(2)}, compilations()
    dfno.solve(fun, x0, (0.25, "text"), upper=3, max_evals=20)
    assert compilations() == before


def test_solves_in_a_scan_with_batches_and_noise():
    def fun(x, centre):
        return bowl(x, centre) + 0.01 * jnp.sin(1e4 * x.sum() + 7e3 * x[0])

    def follow(x, centre):
        result = dfno.solve(
            fun, x, (centre,), noisy=True, batch_size=3, seed=jax.random.key(1), max_evals=150
        )
        return result.x, result.x

    _, path = jax.lax.scan(follow, jnp.zeros(2), jnp.array([1.0, 2.0]))
    assert_allclose(path, [[1, 1], [2, 2]], atol=0.1)


def test_a_black_box_is_called_only_for_wanted_points():
    fun = Recorded(lambda x, centre, label: float(np.sum((x - centre) ** 2)) + len(label))

    def solve(budget, upper):
        return dfno.solve(
            dfno.black_box(fun), jnp.zeros(2), (0.5, ""), max_evals=budget, lower=0, upper=upper
        )

    result = jax.jit(jax.vmap(solve))(jnp.array([2, 100, 100]), jnp.array([1.0, 1.0, 0.0]))
    assert_allclose(result.x[1], 0.5, atol=1e-4)
    assert (result.nfev[0], result.nfev[2], result.nfev.sum()) == (2, 1, len(fun))


def test_a_black_box_inside_an_objective():
    box = dfno.black_box(lambda x: np.cosh(x).sum())
    assert_allclose(jax.jit(jax.vmap(lambda x: 2 * box(x)))(jnp.zeros((3, 2))), 4)


@pytest.mark.parametrize("options", [{}, {"noisy": True, "batch_size": 2}])
def test_tell_and_solve_lower_for_cuda_at_full_precision(options):
    state = dfno.init(jnp.zeros(3), **options)

    def tell(*leaves):
        return jax.tree.leaves(dfno.tell(jax.tree.structure(state).unflatten(leaves), 1.0))

    def solve(x0):
        return jax.tree.leaves(dfno.solve(rosenbrock, x0, **options))

    for function, inputs in ((tell, jax.tree.leaves(state)), (solve, [jnp.zeros(3)])):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*inputs).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert "python_gpu_callback" not in text
        assert "cusolver" in text
        assert products
        assert all("HIGHEST" in line for line in products)

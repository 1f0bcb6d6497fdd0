"""search="global"."""

import itertools
import re
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Recorded, drive, hashed, rosenbrock, with_noise
from scipy import optimize, stats

import dfno_jax as dfno
from dfno_jax import Status
from dfno_jax._boundary.problem import pose
from dfno_jax._drivers.host.search import sampling
from dfno_jax._drivers.host.search.cube import Cube

BOX = {"lower": -5, "upper": 5, "search": "global"}
TIMES = np.sort(np.random.default_rng(0).uniform(0, 5, 40))
WAVE = 2 * np.sin(6.3 * TIMES + 1) + 0.1 * np.random.default_rng(1).normal(size=40)


def tilted(x):
    """Himmelblau's four minima, at four heights."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + 2 * x[0] + x[1]


MINIMA = sorted(
    (optimize.minimize(tilted, x0, tol=1e-10) for x0 in ([3, 2], [-3, 3], [-4, -3], [4, -2])),
    key=lambda each: each.fun,
)


def wave(p):
    return p[0] * np.sin(p[1] * TIMES + p[2])


@pytest.mark.broad
def test_all_minima_are_listed_and_the_best_is_polished():
    fun = Recorded(tilted)
    result = dfno.minimize(fun, [3, 2], **BOX)
    assert (result.status, result.nfev) == (Status.CONVERGED, len(fun))
    assert 550 <= len(fun) <= 600
    assert_array_equal(result.history.x, fun.points)
    assert len(np.unique(fun.points, axis=0)) == len(fun)
    assert_allclose(result.x, MINIMA[0].x, atol=1e-5)
    assert result.fun == min(fun.values) == result.minima[0].fun
    assert_allclose([each.x for each in result.minima], [each.x for each in MINIMA], atol=0.2)
    assert f"{result.minima[0].hits} of " in result.message
    assert "global" not in result.message
    assert "few" not in result.message


def test_few_hits_are_warned_of_and_a_tiny_budget_returns_the_best_call():
    assert "That is few" in dfno.minimize(tilted, [3, 2], max_evals=70, **BOX).message
    for budget in (1, 2, 9, 25):
        result = dfno.minimize(tilted, [3, 2], max_evals=budget, **BOX)
        assert (result.status, result.nfev, result.fun) == (
            Status.MAX_EVALS,
            budget,
            result.history.fun.min(),
        )


def test_a_frequency_by_least_squares_has_its_errors_and_a_cost_finds_it_too():
    box = {"lower": [0, 0.5, -4], "upper": [5, 12, 4], "search": "global"}
    near = dfno.least_squares(lambda p: wave(p) - WAVE, [2, 6.3, 1])
    result = dfno.least_squares(lambda p: wave(p) - WAVE, [1, 2, 0], **box)
    assert_allclose([result.x, result.std_error], [near.x, near.std_error], rtol=1e-3)
    result = dfno.minimize(
        wave, [1, 2, 0], cost=lambda y, p: jnp.sum((y - WAVE) ** 2), max_evals=400, **box
    )
    assert_allclose(result.x, near.x, rtol=1e-3)


def test_open_sides_logarithms_fixed_variables_and_maximisation():
    found = [dfno.minimize(tilted, [3, 2], search="global", seed=seed).fun for seed in range(5)]
    assert np.median(found) == pytest.approx(MINIMA[0].fun)
    result = dfno.minimize(
        lambda x: -tilted(np.log(x)),
        [20, 7],
        log=True,
        maximize=True,
        lower=1e-3,
        upper=1e3,
        search="global",
    )
    assert_allclose([result.fun, result.minima[1].fun], [-MINIMA[0].fun, -MINIMA[1].fun], rtol=0.05)
    fixed = dfno.minimize(tilted, [-3, 2], lower=[-5, 2], upper=[5, 2], search="global")
    assert (fixed.x[0] > 0, set(fixed.history.x[:, 1])) == (True, {2})
    assert dfno.minimize(tilted, [3, 2], lower=[3, 2], upper=[3, 2], search="global").nfev == 1


def test_constraints_failing_regions_and_noise():
    row = dfno.Linear([0, 1], lower=0)
    result = dfno.minimize(tilted, [3, 2], constraints=row, **BOX)
    assert (result.history.x[:, 1].min() >= 0, result.fun) == (True, pytest.approx(MINIMA[1].fun))
    disc = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 20)
    assert dfno.minimize(tilted, [3, 2], constraints=disc, **BOX).fun == pytest.approx(
        MINIMA[1].fun
    )
    assert dfno.minimize(
        lambda x: np.nan if x[0] > -1 else tilted(x), [3, 2], **BOX
    ).fun == pytest.approx(MINIMA[0].fun)
    assert_allclose(
        dfno.minimize(with_noise(tilted, 0.3), [3, 2], noisy=True, **BOX).x, MINIMA[0].x, atol=0.1
    )
    assert (
        dfno.minimize(lambda x: np.nan, [3, 2], max_evals=60, **BOX).status == Status.FAILED_START
    )


def test_the_users_starts_go_first_and_a_target_ends_the_search():
    result = dfno.minimize(
        tilted, [3, 2], starts=[[-4, -3]], objective_limit=MINIMA[0].fun + 0.01, **BOX
    )
    assert (result.status, result.nfev < 60) == (Status.TARGET_REACHED, True)
    assert [-4, -3] in result.history.x.tolist()
    with pytest.raises(ValueError, match="search='global' too"):
        dfno.minimize(pytest.fail, [3, 2], starts=[[0, 0]])
    with pytest.raises(ValueError, match="vmap solve over many starts"):
        dfno.solve(tilted, jnp.zeros(2), search="global")


def test_known_points_count_as_samples():
    point = MINIMA[0].x + 0.01
    result = dfno.minimize(tilted, [3, 2], known=([point], [tilted(point)]), max_evals=45, **BOX)
    assert result.fun < tilted(point)
    assert point.tolist() not in result.history.x.tolist()


@pytest.mark.parametrize("budget", [60, 100, 160])
def test_with_three_times_the_budget_it_is_no_worse_than_the_local_run(budget):
    def valley(x):
        return rosenbrock(x) + 1e3 * np.sum(np.sin(x[1:] - x[:-1] ** 2) ** 2)

    box = {"x0": [-1.2, 1, -1, 1], "lower": -5, "upper": 5}
    local = dfno.minimize(valley, max_evals=budget, **box)
    assert dfno.minimize(valley, max_evals=3 * budget, search="global", **box).fun <= local.fun


@pytest.mark.parametrize("batch_size", [1, 8])
def test_a_killed_search_resumes_and_a_larger_budget_keeps_every_call(batch_size, tmp_path):
    options = BOX | {"batch_size": batch_size, "max_evals": 120}
    whole, fun, path = dfno.minimize(tilted, [3, 2], **options), Recorded(tilted), tmp_path / "run"
    for fun.fail_at in (1, 13, 62):
        with pytest.raises(RuntimeError) as caught:
            dfno.minimize(fun, [3, 2], checkpoint=path, **options)
        assert caught.value.dfno_result.history.fun.tolist() == fun.values
    fun.fail_at = None
    dfno.minimize(fun, [3, 2], checkpoint=path, **options)
    assert_array_equal(fun.points, whole.history.x)
    drive(dfno.Optimizer.load(path, max_evals=300), fun, 7).save(path)
    result = dfno.minimize(fun, [3, 2], checkpoint=path, **options | {"max_evals": 300})
    assert_array_equal(result.history.x, fun.points)
    assert 200 < len(np.unique(fun.points, axis=0)) == len(fun) <= 300
    assert result.fun == pytest.approx(MINIMA[0].fun)


def test_batches_are_full_and_the_order_of_arrival_does_not_matter():
    options, sizes = BOX | {"batch_size": 8, "max_evals": 300}, []
    optimizer = dfno.Optimizer([3, 2], **options)
    while not optimizer.done:
        sizes.append(len(optimizer.ask()))
        drive(optimizer, tilted, 1)
    assert np.mean(np.equal(sizes, 8)) > 0.5
    with ThreadPoolExecutor(8) as pool:
        result = dfno.minimize(
            lambda x: time.sleep(hashed(x) / 200) or tilted(x), [3, 2], executor=pool, **options
        )
    assert_array_equal(result.history.x, optimizer.result.history.x)
    assert result.fun == pytest.approx(MINIMA[0].fun)


def test_eight_workers_of_dask_make_the_same_search():
    distributed = pytest.importorskip("distributed")
    options = BOX | {"batch_size": 8, "max_evals": 200}
    settings = {
        "n_workers": 8,
        "threads_per_worker": 1,
        "processes": False,
        "memory_limit": 0,  # else each pauses for good once this process has a tenth of the memory
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        result = dfno.minimize(tilted, [3, 2], executor=client.get_executor(pure=False), **options)
    assert_array_equal(result.history.x, dfno.minimize(tilted, [3, 2], **options).history.x)


def test_in_a_batch_the_best_run_gets_more_places_and_so_needs_fewer_rounds():
    def calls(x0, **options):
        return dfno.minimize(
            rosenbrock, x0, objective_limit=1e-6, max_evals=2000, **BOX | options
        ).nfev

    starts = np.random.default_rng(0).uniform(-4, 4, (7, 2))
    serial, batched = ([calls(x0, batch_size=size) for x0 in starts] for size in (1, 8))
    assert np.median(batched) / 8 < 0.75 * np.median(serial)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_one_valley_in_a_wide_box_is_one_minimum(seed, offset):
    wide = {"lower": -100, "upper": 100, "search": "global", "seed": seed}
    (only,) = dfno.minimize(lambda x: rosenbrock(x) + offset, [-1.2, 1], **wide).minima
    assert_allclose(only.x, 1, atol=0.01)


def test_minima_that_are_close_beside_the_box_are_told_apart():
    wide, counts = {"lower": -1000, "upper": 1000, "search": "global"}, []
    for seed in range(5):
        result = dfno.minimize(himmelblau, [0, 0], seed=seed, **wide)
        places = np.array([each.x for each in result.minima])
        assert max(map(himmelblau, places)) < 1e-8
        assert len(np.unique(np.sign(places), axis=0)) == len(places)
        starts = int(re.search(r"of (\d+) starts", result.message)[1])
        assert result.minima[0].hits < sum(each.hits for each in result.minima) <= starts
        counts.append(len(places))
    assert np.median(counts) == 4


@pytest.mark.exact_start
def test_a_start_counts_once_and_a_run_that_was_cut_short_not_at_all():
    options = BOX | {"starts": [[3, 2], [3, 2], [3, 2]], "max_evals": 12}
    result = dfno.minimize(tilted, [3, 2], **options)
    assert (result.minima, result.history.x.tolist().count([3, 2])) == ([], 1)
    assert re.search("0 of [12] starts converged", result.message)


@pytest.mark.parametrize("upper", [300, 1e6, None])
def test_two_shares_are_sampled_along_their_line_whatever_the_box(upper):
    options = {"lower": 0, "upper": upper, "constraints": dfno.Linear([1, 1], 1, 1)}
    result = dfno.minimize(
        lambda x: np.sin(12 * x[0]) + x[1], [0.5, 0.5], search="global", max_evals=200, **options
    )
    lowest = (2 * np.pi * np.array([2, 1]) - np.arccos(1 / 12)) / 12
    assert_allclose([each.x[0] for each in result.minima], lowest, atol=1e-4)
    assert np.histogram(result.history.x[:, 0], 5, (0, 1))[0].min() > 0


@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize("kind", ["shares", "ordered"])
def test_samples_are_uniform_on_the_feasible_set(kind, n):
    """Against the known marginals, for Sobol points at n = 3 and the random walk at n = 9."""
    rows, marginal = dfno.Linear(np.ones(n), 1, 1), stats.beta(1, n - 1)
    x0, upper = np.eye(n)[0], 1e4
    if kind == "ordered":
        rows, marginal = dfno.Linear(np.diff(np.eye(n), axis=0), lower=0), stats.beta(n, 1)
        x0, upper = np.zeros(n), 1
    problem = pose(x0, 0, upper, dfno.Options(constraints=rows), np.float64).problem
    cube = Cube(x0, *sampling.tight_box(problem), np.zeros(n, bool), np.zeros(n, bool))
    points = np.array(list(itertools.islice(sampling.samples(cube, problem), 200)))
    assert stats.kstest(points[:, -1], marginal.cdf).statistic < 0.15
    levels = points @ np.atleast_2d(rows.rows).T
    assert np.all((levels > rows.lower - 1e-9) & (levels < (rows.upper or np.inf) + 1e-9))


@pytest.mark.parametrize("batch_size", [1, 8])
def test_a_search_ends_when_the_box_has_no_more_points(batch_size):
    options = {"lower": 1, "upper": 1 + 5e-16, "search": "global", "batch_size": batch_size}
    assert dfno.minimize(np.sum, [1, 1], **options).nfev < 40


def test_decades_are_sampled_only_where_they_matter():
    def well(x):
        return 0.02 * np.sum((x - 2) ** 2) - 3 * np.exp(-np.sum((x - [7, 3]) ** 2) / 0.25)

    box = {"lower": 1e-9, "upper": 9, "search": "global"}
    results = [dfno.minimize(well, [1, 1], seed=seed, **box) for seed in range(10)]
    assert sum(result.fun < -1 for result in results) >= 9
    rates = dfno.minimize(lambda x: tilted(np.log10(x) + 4), [1, 1], **box)
    assert_allclose(np.log10(rates.x) + 4, MINIMA[0].x, atol=1e-3)


def test_a_labelled_scale_and_log_reach_every_run():
    pd = pytest.importorskip("pandas")
    box = {"lower": [0.1, -5], "upper": 5, "search": "global", "max_evals": 60}
    given = {"scale": [2, 0.3], "log": [True, False]}
    labelled = {name: pd.Series(each, ["a", "b"]).iloc[::-1] for name, each in given.items()}
    assert_array_equal(
        dfno.minimize(tilted, pd.Series([3, 2], ["a", "b"]), **box, **labelled).history.x,
        dfno.minimize(tilted, [3, 2], **box, **given).history.x,
    )


SHARES = {"lower": 0, "constraints": dfno.Linear(np.ones(3), 1, 1)}


@pytest.mark.parametrize("small", [1e-12, 5.6e-17, 1e-30])
def test_a_share_that_starts_tiny_hides_nothing(small):
    def wells(x):
        depths = np.exp(-30 * np.sum((x - [[0.8, 0.1, 0.1], [0.1, 0.2, 0.7]]) ** 2, axis=1))
        return -depths @ [1, 2]

    x0 = [0.7, 0.3 - small, small]
    assert dfno.minimize(wells, x0, **SHARES).fun < -1 + 1e-6
    assert dfno.minimize(wells, x0, search="global", max_evals=300, **SHARES).fun == pytest.approx(
        -2
    )


def test_many_runs_into_one_minimum_do_not_crowd_out_another():
    result = dfno.minimize(
        lambda x: -(x**2) @ [1, 1.1, 1.2], [0.8, 0.1, 0.1], search="global", **SHARES
    )
    assert_allclose([each.x for each in result.minima], np.eye(3)[::-1], atol=1e-9)


@pytest.mark.parametrize("search", ["local", "global"])
def test_no_call_passes_a_subnormal_bound(search):
    box = {"lower": np.nextafter(0, 1), "upper": 9, "search": search, "max_evals": 100}
    assert dfno.minimize(lambda x: x[0] + (x[1] - 2) ** 2, [1, 1], **box).history.x.min() > 0

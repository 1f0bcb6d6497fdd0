"""From options to the core's method and problem, with every default filled in."""

from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import as_array, is_traced
from dfno_jax._boundary.options import Options, finds_sizes
from dfno_jax._core.control import round_size
from dfno_jax._core.model import automatic_capacity
from dfno_jax._core.numerics import namespace
from dfno_jax._core.start import guess_sizes
from dfno_jax._core.state import Method, Problem

MAX_POINTS = 10_000  # the model factorises a dense matrix of this order
MAX_STORED = 50_000_000  # residuals times points: 400 MB, of which a step holds several copies
MAX_BATCH = 1_024
PATIENCE = 20.0  # a gain that is slow beside the noise takes this long to show
LARGEST_COUNT = 2**30  # counts are int32, and need room for sums


def choose_method(n: int, options: Options) -> Method:
    for name, most in (("num_points", MAX_POINTS), ("batch_size", MAX_BATCH)):
        if (getattr(options, name) or 0) > most:
            raise ValueError(f"{name} must be at most {most:,}, not {getattr(options, name):,}.")
    level = options.noise_level
    noisy = bool(options.noisy) or is_traced(level) or bool(level)
    method = Method(
        options.model == "adaptive",
        noisy,
        int(options.batch_size),
        0,
        0,
        int(options.num_residuals or 0),
        options.loss,
    )
    method = method._replace(
        round_size=int(round_size(n, method)) if options.rounds else method.batch_size,
        slots=int(options.num_points or automatic_capacity(n, method)),
    )
    check_size(method.residuals, method)
    if not method.residuals and options.loss != "linear":
        raise ValueError("loss applies to residuals. Use least_squares, or give num_residuals.")
    if method.residuals and (is_traced(options.maximize) or options.maximize):
        raise ValueError("A sum of squares cannot be maximised: leave maximize out.")
    return method


def check_size(residuals: int, method: Method) -> None:
    if residuals * method.slots > MAX_STORED:
        raise ValueError(
            f"{residuals:,} residuals at each of {method.slots:,} stored points pass the limit of "
            f"{MAX_STORED:,} numbers. Sum groups of residuals in squares, or lower num_points."
        )


def with_noise(problem: Problem, method: Method) -> tuple[Problem, Method]:
    """A smooth run's problem and method, for going on as a noisy one."""
    n, noisy = problem.start.size, method._replace(noisy=True)
    if method.slots == automatic_capacity(n, method):
        problem = problem._replace(
            capacity=automatic_capacity(problem.free_count, noisy).astype(np.int32)
        )
        noisy = noisy._replace(slots=int(automatic_capacity(n, noisy)))
    # Nobody asked for this noise to be averaged down, so the run gives up sooner.
    problem = problem._replace(
        max_failed_restarts=problem.max_failed_restarts.clip(max=1), patience=problem.patience / 2
    )
    return problem, noisy._replace(round_size=int(round_size(n, noisy)))


def fill_in(
    start: Any, lower: Any, upper: Any, scale: Any, options: Options, method: Method
) -> Problem:
    xp, dtype = namespace(start, lower, upper, scale, _traced(options)), start.dtype

    def real(name: str, default: Any = None) -> Any:
        given = getattr(options, name)
        return xp.asarray(default if given is None else as_array(given, name)).astype(dtype)

    def count(name: str, default: int | None = None) -> Any:
        given = getattr(options, name)
        value = as_array(default if given is None else given, name)
        return value.clip(max=min(LARGEST_COUNT, _largest(value.dtype))).astype(np.int32)

    start, free = xp.minimum(xp.maximum(start, lower), upper), lower < upper
    if automatic := finds_sizes(options):
        scale, radius = guess_sizes(start, lower, upper), real("radius_init", 0.1)
    else:
        radius = real("radius_init", 0.1 * xp.where(free, abs(start) / scale, 0).max().clip(min=1))
    finest, accuracy = (
        real("radius_final", xp.minimum(1e-6, radius / 1000)),
        xp.full_like(radius, np.inf),
    )
    if automatic and options.radius_final is not None:
        # It is in the user's units, in which a whole variable may be smaller than that.
        finest, accuracy = radius / 100, finest
    epsilon = xp.asarray(np.finfo(dtype).eps, dtype)
    # A first step must outlast rounding, and must fit into the box.
    scale = xp.maximum(scale, 16 * epsilon * abs(start) / radius)
    scale = xp.where(free, xp.minimum(scale, (upper - lower) / (2 * radius)), scale)
    sign = 1 - 2 * real("maximize")
    capacity = options.num_points or automatic_capacity(free.sum(dtype=np.int32), method)
    return Problem(
        start=start,
        lower=lower,
        upper=upper,
        scale=scale,
        automatic=xp.asarray(automatic),
        radius_init=radius,
        radius_final=finest,
        accuracy=accuracy,
        slow_radius=real("slow_radius"),
        objective_limit=sign * real("objective_limit", -sign * np.inf),
        noise_level=real("noise_level", 0.0),
        loss_scale=real("loss_scale"),
        value_epsilon=epsilon,
        point_epsilon=epsilon,
        sign=sign,
        max_evals=count("max_evals", max(500, 100 * (start.size + 1))),
        prepaid=xp.zeros((), np.int32),
        capacity=xp.asarray(capacity, np.int32),
        max_slow_steps=count("max_slow_steps"),
        max_restarts=count("max_restarts"),
        max_failed_restarts=count("max_failed_restarts"),
        restart_points=count("restart_points"),
        patience=xp.asarray(PATIENCE, dtype),
        detect_unbounded=real("detect_unbounded") != 0,
        seed=read_seed(options.seed),
    )


def _traced(options: Options) -> list[Any]:
    return [value for value in vars(options).values() if is_traced(value)]


def _largest(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else np.inf


def read_seed(seed: Any) -> Any:
    """One 32-bit word from an integer, or from a JAX key of either style."""
    if isinstance(seed, int):
        return np.uint32(seed % 2**32)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    words = as_array(seed, "seed")
    if words.dtype.kind not in "iu" or words.ndim > 1:
        raise TypeError(f"seed must be an integer or one JAX key, not {seed!r}.")
    return words.astype(np.uint32).sum(dtype=np.uint32)

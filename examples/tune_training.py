"""Tune an optax training run against its validation accuracy, which has no gradient.

Each evaluation trains a small network on two simulated spirals. The tuner is itself an optax
transformation.
"""

import jax
import jax.numpy as jnp
import optax

import dfno_jax as dfno


def spirals(key, count):
    turn_key, noise_key = jax.random.split(key)
    labels, turns = jnp.arange(count) % 2, jax.random.uniform(turn_key, (count,), minval=0.1)
    angles = 8 * turns + jnp.pi * labels
    points = 3 * turns[:, None] * jnp.column_stack([jnp.cos(angles), jnp.sin(angles)])
    return points + 0.2 * jax.random.normal(noise_key, points.shape), labels


def logits(weights, points):
    return jnp.tanh(points @ weights["in"] + weights["bias"]) @ weights["out"]


keys = jax.random.split(jax.random.key(0), 4)
training, validation = spirals(keys[0], 200), spirals(keys[1], 2000)
initial = {
    "in": jax.random.normal(keys[2], (2, 32)),
    "bias": jax.random.normal(keys[3], (32,)),
    "out": jnp.zeros(32),
}


@jax.jit
def accuracy(exponents):
    trainer = optax.adamw(10 ** exponents["rate"], weight_decay=10 ** exponents["decay"])

    def loss(weights):
        return optax.sigmoid_binary_cross_entropy(logits(weights, training[0]), training[1]).mean()

    def train(_, carry):
        weights, state = carry
        updates, state = trainer.update(jax.grad(loss)(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    weights, _ = jax.lax.fori_loop(0, 300, train, (initial, trainer.init(initial)))
    return jnp.mean((logits(weights, validation[0]) > 0) == validation[1])


tuner = dfno.as_optax(lower=-4.0, upper=0.0, maximize=True, radius_init=0.5, max_evals=30)
exponents = {"rate": jnp.float32(-3), "decay": jnp.float32(-1)}
before, state = accuracy(exponents), tuner.init(exponents)
while not state.done:
    updates, state = tuner.update(None, state, exponents, value=accuracy(exponents))
    exponents = optax.apply_updates(exponents, updates)

print(f"accuracy rose from {before:.1%} to {state.result.fun:.1%} in {state.result.nfev} runs")
print({name: f"{10**exponent:.2g}" for name, exponent in exponents.items()})

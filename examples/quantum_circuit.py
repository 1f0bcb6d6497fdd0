"""A variational quantum eigensolver with shot noise, simulated in NumPy.

The circuit has three qubits and six angles. It seeks the ground state of an Ising chain in a
transverse field, and each energy is the mean of a finite number of measurements.
"""

from functools import reduce

import numpy as np

import dfno_jax as dfno

QUBITS, SHOTS = 3, 10_000
BITS = (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS)) & 1
SPINS = 1 - 2 * BITS
COUPLING = -(SPINS[:, :-1] * SPINS[:, 1:]).sum(axis=1)  # measured in the Z basis
FIELD = -SPINS.sum(axis=1)  # measured in the X basis
TO_X_BASIS = reduce(np.kron, [np.array([[1, 1], [1, -1]]) / np.sqrt(2)] * QUBITS)
CONTROLLED_ZS = (-1) ** (BITS[:, :-1] * BITS[:, 1:]).sum(axis=1)
HAMILTONIAN = np.diag(COUPLING) + TO_X_BASIS @ np.diag(FIELD) @ TO_X_BASIS
rng = np.random.default_rng(0)


def rotations(angles):
    pairs = zip(np.cos(angles / 2), np.sin(angles / 2), strict=True)
    return reduce(np.kron, [np.array([[cos, -sin], [sin, cos]]) for cos, sin in pairs])


def prepare(angles):
    return rotations(angles[1]) @ (CONTROLLED_ZS * rotations(angles[0])[:, 0])


def measured_energy(angles):
    state = prepare(angles)
    in_z, in_x = (
        rng.multinomial(SHOTS, each**2 / (each @ each)) for each in (state, TO_X_BASIS @ state)
    )
    return (in_z @ COUPLING + in_x @ FIELD) / SHOTS


start = np.full((2, QUBITS), 0.8)  # near zero lies a plateau, whose slope the noise hides
result = dfno.minimize(
    measured_energy, start, lower=-np.pi, upper=np.pi, noisy=True, radius_init=0.5, max_evals=400
)

state = prepare(result.x)
print(f"after {result.nfev} evaluations with noise of about {result.noise:.3f}:")
print(f"  estimated energy {result.fun:.3f} +/- {result.fun_error:.3f}")
print(f"  luckiest draw    {result.history.fun.min():.3f}")
print(f"  true energy      {state @ HAMILTONIAN @ state:.3f}")
print(f"  ground state     {np.linalg.eigvalsh(HAMILTONIAN)[0]:.3f}")

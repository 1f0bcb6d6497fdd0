"""Find the lightest cantilever that neither yields nor sags too far.

One simulation gives the mass, the stress in each section and the deflection of the tip.
"""

import numpy as np

import dfno_jax as dfno

SECTIONS, LENGTH, WIDTH = 5, 2.0, 0.04  # metres
LOAD, STIFFNESS, DENSITY = 5e3, 2.1e11, 7850.0  # newtons, pascals, and kilograms per cubic metre


def simulate(depths):
    arms = np.linspace(LENGTH, 0, SECTIONS + 1)  # from the load to each section's ends
    inertia = WIDTH * depths**3 / 12
    return {
        "mass": DENSITY * WIDTH * depths.sum() * LENGTH / SECTIONS,
        "stress": LOAD * arms[:-1] * depths / 2 / inertia,
        "sag": LOAD / (3 * STIFFNESS) * np.sum(-np.diff(arms**3) / inertia),
    }


result = dfno.minimize(
    simulate,
    np.full(SECTIONS, 0.05),  # it yields, and sags too far
    lower=0.01,
    upper=0.3,
    cost=lambda outputs, depths: outputs["mass"],
    constraints=[
        dfno.Nonlinear(lambda outputs, depths: outputs["stress"], upper=2e8),
        dfno.Nonlinear(lambda outputs, depths: outputs["sag"], upper=0.035),
    ],
)

print(result)
print(f"A millimetre more of sag would save {result.multipliers[-1] / 1000:.2f} kg.")

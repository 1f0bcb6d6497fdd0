"""Run the evaluations yourself: the speed and angle of the longest throw through the air."""

import math

import dfno_jax as dfno


def throw(speed, degrees, drag=0.01, tick=1e-3):
    """The distance in metres. A steep throw is slower, as it is for a human arm."""
    angle = math.radians(degrees)
    speed *= 1 - 0.2 * math.sin(angle)
    x, y, forward, upward = 0.0, 2.0, speed * math.cos(angle), speed * math.sin(angle)
    while y > 0:
        braking = 1 - drag * math.hypot(forward, upward) * tick
        forward, upward = forward * braking, upward * braking - 9.81 * tick
        x, y = x + forward * tick, y + upward * tick
    return x - y * forward / upward


optimizer = dfno.Optimizer([20, 60], lower=[5, 0], upper=[30, 90], maximize=True)
while not optimizer.done:
    points = optimizer.ask()
    optimizer.tell([throw(speed, degrees) for speed, degrees in points])

print(optimizer.result)

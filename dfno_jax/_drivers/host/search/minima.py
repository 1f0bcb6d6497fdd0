"""What a search can say of its answer."""

import math

import numpy as np

from dfno_jax._boundary.result import Minimum, Result, with_minima, with_remarks
from dfno_jax._drivers.host.search.descent import FINE, NEAR, Descent, Standing
from dfno_jax._drivers.host.search.schedule import Schedule

ENOUGH = 3  # starts that end at the best value; with fewer, a lower minimum is often left
TIE = 1e-4  # of the way to a typical value: minima this close are as good as each other


def with_findings(result: Result, schedule: Schedule, noisy: bool) -> Result:
    """The winner's result, with the other minima and a word on how sure it is."""
    descents, launch = schedule.descents, schedule.launch
    sign, groups = float(launch.problem.sign), _basins(descents, noisy)
    finals = np.sort([each.news.value if each.news.violation == 0 else np.nan for each in descents])
    if not np.isfinite(finals).any():
        return with_minima(result, [], finals)
    found = [
        Minimum(launch.layout.unflatten(best.point.copy()), sign * best.news.value, 1 + len(rest))
        for best, *rest in groups
    ]
    typical = float(np.median(schedule.starts.values or [groups[0][0].news.value]))
    result = with_remarks(result, _verdict(groups, len(descents), typical))
    return with_minima(result, found, sign * finals)


def _basins(descents: list[Descent], noisy: bool) -> list[list[Descent]]:
    """The runs by the minimum that they reached, best first. Those still under way are left out."""
    groups: list[list[Descent]] = []
    for descent in sorted(descents, key=lambda each: each.score):
        home = next((group for group in groups if _belongs(descent, group)), None)
        if home is not None:
            home.append(descent)
        elif not groups or _has_settled(descent, noisy):
            groups.append([descent])
    return groups


def _verdict(groups: list[list[Descent]], starts: int, typical: float) -> str:
    """`typical` is a middling value of the samples."""
    hits, value = len(groups[0]), groups[0][0].news.value
    tie = TIE * abs(typical - value)
    equals = sum(len(group) for group in groups[1:] if group[0].news.value - value <= tie)
    text = f"{hits} of {starts} starts reached this minimum"
    text += f", and {equals} more reached its value elsewhere." if equals else "."
    if hits + equals < ENOUGH:
        text += " That is few, so a lower one may well exist: raise max_evals, or narrow the box."
    return text


def _belongs(descent: Descent, group: list[Descent]) -> bool:
    reach = min(NEAR, 2 * max(descent.news.radius, FINE))
    return descent.joined in group or abs(descent.position - group[0].position).max() < reach


def _has_settled(descent: Descent, noisy: bool) -> bool:
    news, paused = descent.news, descent.standing == Standing.PAUSED
    still = descent.standing == Standing.ENDED or descent.is_settling or (noisy and paused)
    return still and news.violation == 0 and math.isfinite(news.value)

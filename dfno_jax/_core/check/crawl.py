"""The stage STRIDES, for a run that may be crawling.

One variable that bends sharply can keep the region small, while others have far to go. Each of
those is followed alone for as long as it gains. If any did, the run goes on with fresh sizes.
"""

from jax import Array

from dfno_jax._core.check import rulings
from dfno_jax._core.check.inquiry import STANDS, Inquiry
from dfno_jax._core.check.kinks import MOST_POLLS, gains_of
from dfno_jax._core.check.rulings import ONWARD, Order, Ruling
from dfno_jax._core.numerics import first_that_holds, namespace
from dfno_jax._core.state import Check
from dfno_jax._core.status import Status


def suspect_crawl(check: Check, strides: Array) -> Check:
    """A claim of nothing but that."""
    return check._replace(claim=0 * check.claim + int(Status.RUNNING), strides=strides)


def judge(inquiry: Inquiry) -> Ruling:
    check, gains = inquiry.check, gains_of(inquiry)
    gains &= (check.tries > 0) | (inquiry.gain > STANDS * abs(check.base.value))
    strides = namespace(check).where(gains, ONWARD * check.strides, 0)
    moved = inquiry._replace(check=check._replace(base=inquiry.best, strides=strides))
    return first_that_holds(
        [
            (gains.any() & (check.tries < MOST_POLLS), rulings.retry(moved)),
            (check.tries > 0, rulings.restart(inquiry, Order.RESIZE)),
        ],
        rulings.resume(inquiry, inquiry.radii.resolution, inquiry.radii.radius),
    )

"""A stand-alone program for `external_program.py` to drive.

    python cantilever.py DEPTH DEPTH ...

Prints the cost of a cantilever whose sections have these depths: its weight plus its sag.
"""

import sys

depths = [float(argument) for argument in sys.argv[1:]]
count = len(depths)
# Each section adds to the sag by the cube of its distance from the tip, over its stiffness.
sag = sum(((count - i) ** 3 - (count - i - 1) ** 3) / depth**3 for i, depth in enumerate(depths))
print(sum(depths) + sag)

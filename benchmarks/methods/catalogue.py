"""Every method that the comparison runs: those of the paper's Table 1, and the package's own.

To add one, write a generator that takes a ``Run`` and yields x after each step, and list it in
``METHODS``. The run counts the queries and bytes, and its step sizes hold all candidates at once.
Give it a row in ``CONVERGENCE``, in tests/benchmark_scripts/test_methods.py.
"""

from functools import partial

from .centralized import agarwal_d_plus_one_point, agarwal_two_point, flaxman
from .first_order import dsgt, gnsd, gsgt, robust_push_pull
from .kernel import bubeck_kernel
from .li_assaad import li_assaad
from .package import simulated
from .run import Method
from .tang import tang_2d_point, tang_two_point

METHODS: dict[str, Method] = {
    "one_point (1P-DSGT)": partial(simulated, estimator="one_point"),
    "baseline": partial(simulated, estimator="baseline"),
    "two_point": partial(simulated, estimator="two_point"),
    "Flaxman": flaxman,
    "Li-Assaad": li_assaad,
    "Agarwal two-point": agarwal_two_point,
    "Agarwal (d+1)-point": agarwal_d_plus_one_point,
    "Tang two-point": tang_two_point,
    "Tang 2d-point": tang_2d_point,
    "Bubeck kernel": bubeck_kernel,
    "DSGT": dsgt,
    "GSGT": gsgt,
    "Robust Push-Pull": robust_push_pull,
    "GNSD": gnsd,
}
ONE_DIMENSIONAL = {"Bubeck kernel"}
FIRST_ORDER = {"DSGT", "GSGT", "Robust Push-Pull", "GNSD"}

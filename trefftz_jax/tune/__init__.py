"""Settings for solves that will be repeated. `entry.tune` has two jobs.

From a tolerance, `cheapest` first computes an accurate reference. On a grid, `grids` then makes the
reference's settings cheaper. On cells, a family proposes a `design` by its predicted cost:

- `waves` places the waves of a basis on the data's spectrum, with a model for each of the `axes`;
- `carrier` puts polynomials on the mean wavevector of one packet;
- `automatic` takes the proposals of the automatic solve's own strategies.

The `search` has the `validator` compare each design with the reference, and has `polish` improve the best.

For a basis that the user gives, `given` optimises its `parameters` from some `guesses`, and then the `flux`.
Both `polish` and `given` minimise a `loss` by `descent`.
"""

from .entry import tune
from .result import Tuned

__all__ = ["Tuned", "tune"]

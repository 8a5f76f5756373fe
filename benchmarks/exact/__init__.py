"""Problems whose continuous equation has an exact answer. The answers share no numerics with the package.

problem = CATALOGUE["disc_frap"]
problem.case("coarse", degree=2).solve().observables["region.spot"], problem.answer().columns["region.spot"]
"""

from benchmarks.exact import boxes, corners, discs, intervals, laws, media, windows
from benchmarks.exact.problem import Answer, ExactProblem

_PARTS = intervals, boxes, discs, windows, corners, laws, media
CATALOGUE = {problem.name: problem for part in _PARTS for problem in part.PROBLEMS}

__all__ = ["CATALOGUE", "Answer", "ExactProblem"]

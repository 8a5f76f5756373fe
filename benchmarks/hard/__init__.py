"""Seeded hard problems, and an oracle for their finite element systems that shares no numerics with the package.

python -m benchmarks.hard FIRST LAST [--set key=value]
"""

from benchmarks.hard.generator import problem_for
from benchmarks.hard.judging import Record, figures, judge
from benchmarks.hard.oracle import Answer, answer_for

__all__ = ["Answer", "Record", "answer_for", "figures", "judge", "problem_for"]

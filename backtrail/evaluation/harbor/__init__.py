"""Harbor's task folders, which Terminal-Bench uses too."""

from backtrail.evaluation.format import Format
from backtrail.evaluation.harbor.environment import fill, prepare
from backtrail.evaluation.harbor.loading import check, load
from backtrail.evaluation.harbor.solution import solve
from backtrail.evaluation.harbor.verifier import grade

FORMAT = Format(
    name="Harbor", load=load, check=check, prepare=prepare, fill=fill, solve=solve, grade=grade
)

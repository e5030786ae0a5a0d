"""The loop of an analysis, its state, and the recipes `infer` and `fit`."""

from jswyft.inference.fit import fit
from jswyft.inference.infer import infer, init
from jswyft.inference.loop import step
from jswyft.inference.methods import Method
from jswyft.inference.rounds import fit_marginals, run_round
from jswyft.inference.state import Round, State

__all__ = [
    "Method",
    "Round",
    "State",
    "fit",
    "fit_marginals",
    "infer",
    "init",
    "run_round",
    "step",
]

"""Nested ratio estimation: the state, one round, and `infer`."""

from jswyft.inference.fit import fit
from jswyft.inference.infer import infer
from jswyft.inference.rounds import fit_marginals, run_round
from jswyft.inference.state import Round, State, init

__all__ = ["Round", "State", "fit", "fit_marginals", "infer", "init", "run_round"]

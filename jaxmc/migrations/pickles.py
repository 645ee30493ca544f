"""Older pickles name each class by its module. Stand-ins for those modules find today's class."""

import sys
from importlib import import_module
from itertools import accumulate
from types import ModuleType, SimpleNamespace
from typing import Any, Self

import numpy as np

from jaxmc.migrations.archives import steps_of

# Every module that one may name, and that has gone or has lost a class.
_MODULES = """
    answers.model answers.parts bounds.convergence bounds.lower completing.completion core.entries
    core.observed core.pieces core.plan core.problem core.scaling data.columns data.tables.keys
    data.tables.ranges data.tables.schema derivatives fitting.derivatives fitting.gradient
    fitting.tuning.gradient gibbs.chain gibbs.features gibbs.mixture gibbs.prior gibbs.variates
    model ranking results.evaluation results.model results.parts results.posterior.features
    results.posterior.links results.posterior.parts results.posterior.posterior results.ranking
    running sampling.centres sampling.chain sampling.completing sampling.effects
    sampling.feature_map sampling.features sampling.layout sampling.links sampling.mixture
    sampling.parts sampling.pooling sampling.posterior sampling.prior sampling.structure
    sampling.variates solvers.admm solvers.admm_paper solvers.als solvers.base solvers.fast_impute
    solvers.iterative_svd solvers.scaled_gd solvers.soft_impute tuning.gradient
"""
# Where each class is today, with its old name before a colon if it had another.
_CLASSES = {
    "answers.evaluation": "Evaluation",
    "answers.ranking": "TopN",
    "bayes.chains.state": "Draw",
    "bayes.conditionals.features": "Features Stored:SparseFeatures",
    "bayes.conditionals.mixture": "Mixture",
    "bayes.conditionals.prior": "Prior",
    "bayes.conditionals.variates": "Precision",
    "bayes.effects.centres": "Centres",
    "bayes.effects.layout": "Scope",
    "bayes.effects.missing_keys": "Label:GroupColumn",
    "bayes.effects.structure": "Structure Trait:GroupConstant",
    "bayes.effects.terms": "Effect Effects Law:EffectParams",
    "bayes.feature_map": "FeatureMap",
    "bayes.links": "Links",
    "bayes.pooling": "Pooled",
    "bayes.posterior.fields": "About:PosteriorDescription Diagnostics HeldOut Means",
    "bayes.posterior.posterior": "Posterior",
    "data.columns.kinds": "Column",
    "data.messages": "ConvergenceWarning",
    "linalg.units": "Units",
    "lowrank.bounds.convergence": "Convergence",
    "lowrank.bounds.lower": "LowerBound",
    "lowrank.derivatives.check": "DerivativeCheck",
    "lowrank.derivatives.tune": "Tuned",
    "lowrank.factors": "Factors",
    "lowrank.model.model": "Model",
    "lowrank.model.records": "Description:ModelDescription FittedAxis RankingTrial "
    "RankingValidation RowPrior SideModel SideR2 Trial Validation",
    "observed": "Observed",
    "solvers": "ADMM ADMMState ALS FastImpute History IterativeSVD PaperADMM ScaledGD SoftImpute",
    "tables.censored": "Ranges",
    "tables.keys": "Places",
    "tables.schema": "Key Relation TableSchema",
}
# An `Observed` is laid out again, so these are only read.
_GONE = "Entries", "Lines", "Pieces", "Plan"


class _Record(SimpleNamespace):
    def __new__(cls, *fields: object) -> Self:
        return super().__new__(cls)


def register_old_modules() -> None:
    for module in _MODULES.split():
        for name in list(accumulate(module.split("."), "{}.{}".format, initial="jaxmc"))[1:]:
            sys.modules.setdefault(name, ModuleType(name))
        vars(sys.modules[name])["__getattr__"] = _old_class


def _today(name: str) -> Any:
    for module, names in _CLASSES.items():
        for old, _, new in (entry.partition(":") for entry in names.split()):
            if old == name:
                return getattr(import_module(f"jaxmc.{module}"), new or old)
    raise AttributeError(name)


def _old_class(name: str) -> type:
    if name == "Completion":  # It opens as a plain record of its fields.
        return SimpleNamespace
    if name in _GONE:
        return _Record
    kind = _today(name)
    if name not in _FIELDS:
        return kind

    def become(self: object, fields: dict[str, Any]) -> None:
        vars(self).update(_FIELDS[name](fields))
        object.__setattr__(self, "__class__", kind)

    return type(name, (kind,), {"__setstate__": become})


def _model(old: dict[str, Any]) -> dict[str, Any]:
    axis, none = _today("FittedAxis"), 0 * old["lam"]
    rows = axis(old.pop("side"), old.pop("lam"), old.pop("prior", None))
    side, weight, prior = (old.pop(name, None) for name in ("col_side", "col_lam", "col_prior"))
    return old | {"axes": (rows, axis(side, none if weight is None else weight, prior))}


def _posterior(old: dict[str, Any]) -> dict[str, Any]:
    links = old["links"]
    if links.curves is None or links.steps is not None:
        return old
    return old | {"links": links._replace(steps=steps_of(links.curves, *links[:5]))}


def _observed(old: dict[str, Any]) -> dict[str, Any]:
    lines = old["entries"].by_row
    arrays = {"rows": old["entries"].rows, "cols": lines.index, "values": lines.values}
    arrays |= {"weights": lines.weights} if old["weighted"] else {}
    arrays = {name: np.asarray(x)[..., : old["count"]] for name, x in arrays.items()}
    header = {"rows": old["row_labels"].to_json(), "cols": old["col_labels"].to_json()}
    return vars(_today("Observed")._from_contents(header | {"backend": old["backend"]}, arrays))


_FIELDS = {"Model": _model, "Posterior": _posterior, "Observed": _observed}


def upgrade_imputer(state: dict[str, Any]) -> dict[str, Any]:
    """An imputer from before an option existed did without it."""
    added = {"missing_values": np.nan, "add_indicator": False, "_codes": (), "_indicated": ()}
    added |= {"_empty": ()}
    if "kinds" in state:
        added |= {"groups": False, "time": False, "censored": None, "draws": None}
    else:
        added |= {"loss": None, "delta": None}
    known = {name: x for name, x in added.items() if name[0] != "_" or "n_features_in_" in state}
    return known | {name: x for name, x in state.items() if name != "schema_"}

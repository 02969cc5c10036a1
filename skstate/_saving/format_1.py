"""Open format 1, whose pickles name private classes that have since moved or changed.

Importing skstate puts a stand-in under each old name that is gone, so that plain ``pickle.load``,
joblib and skops all find it. The estimator or stream that holds the stand-ins then turns them into
the tagged dictionaries of format 2. Neither format changes, so neither does this table.
"""

import sys
from collections import namedtuple
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from . import format_1_imputers as imputers
from .codec import Tagged, encode


class Old(NamedTuple):
    """A class of format 1, and what it becomes."""

    #: Its tag, or a function from the old object to a `Tagged`. None if only a cache held it.
    becomes: str | Callable[[Any], Tagged] | None
    #: With a tag, the fields that are kept, as "name" or "old>new". All those of a named tuple.
    fields: str = ""
    is_named_tuple: bool = False


def _named_tuple(tag: str | None, fields: str) -> Old:
    return Old(tag, fields, is_named_tuple=True)


def _categorical(old: Any) -> Tagged:
    fields = {
        "columns": np.array([old.column]),
        "name": old.name,
        "symbols": old.symbols,
        "unknown_probability": old.unknown,
        "good_turing_mass": old.reserved,
    }
    return Tagged("hmm.categorical", fields)


#: By module and name, under ``skstate``.
PRIVATE_CLASSES = {
    "_core.gaussians.Bank": _named_tuple(None, "weights covariances"),
    "_core.scaling.Scaling": Old("scaling", "center scale"),
    "_sequences.clock.Clock": Old("clock", "unit size"),
    "_sequences.columns.Column": Old("column", "name values wall categorical declared_text"),
    "_sequences.packed.Packed": Old("packed", "values bounds"),
    "_sequences.schema.Schema": Old(
        "schema",
        "names features id_keys time_key timed clock missing_value labels longest_hole>max_hole "
        "roles",
    ),
    "analog.catalog.Catalog": Old(
        "analog.catalog",
        "values doubt>variances origin>training_steps coarseness>forecast_mse graph",
    ),
    "analog.catalog.Recipe": Old("analog.settings", "n_neighbors sigma n_lags kernel"),
    "analog.emission.Emission": _named_tuple("analog.emission", "values noise full"),
    "analog.graph.Graph": _named_tuple(
        "analog.graph",
        "targets weights>probabilities starts>source_bounds sources "
        "source_weights>source_probabilities",
    ),
    "analog.local.LocalDynamics": Old(
        "analog.local_dynamics", "rules>linear_models trend remainder>residuals"
    ),
    "analog.model.AnalogModel": Old(
        "analog.model", "training recipe>settings catalog noise causal max_states estimate"
    ),
    "analog.model.AnalogTracker": Old("analog.online", "catalog chain>hmm before>checkpoint age"),
    "analog.passes.Chain": _named_tuple("analog.hmm", "graph emission pruning"),
    "analog.passes.Checkpoint": _named_tuple(
        "analog.checkpoint", "states weights>probabilities memory>baseline"
    ),
    "analog.pruning.Pruning": _named_tuple("analog.pruning", "tolerance limit>max_states stride"),
    "analog.recognition.Recogniser": Old(
        "analog.matcher", "training keys steps barred>excluded_states"
    ),
    "analog.refinement.Refinement": Old(
        "analog.refined",
        "catalog noise residual local recogniser>matcher usual_surprise>mean_surprisal max_states "
        "estimate",
    ),
    "analog.refinement.RefinementTracker": Old(
        "analog.online_refined",
        "refinement>model tracker>analog_filter recent>recent_rows twin>last_match",
    ),
    "analog.swarm.Rules": _named_tuple(
        "analog.local_linear_models",
        "delays>delay_vectors slopes offsets spread>noise_std ahead>next_candidates",
    ),
    "analog.trend.Trend": Old("analog.polynomial", "powers weights>coefficients"),
    "autoregression.filter.Memory": _named_tuple("var.filter_state", "means cells covariance"),
    "autoregression.process.Process": Old("var.process", "lags coefficients offsets covariances"),
    "hmm._emissions.Categorical": Old(_categorical),
    "hmm._emissions.Gaussian": Old("hmm.gaussian", "columns diagonal center"),
    "hmm._emissions.Poisson": Old("hmm.poisson", "columns names>column_names"),
    "hmm._model.Model": Old("hmm.parameters", "emissions values>params"),
    "hmm._tracker.HMMTracker": Old("hmm.online", "model lag probabilities recent>log_filtered"),
    "impute._blend.Blend": Old(imputers.stack),
    "impute._blend.BlendTracker": Old(imputers.online_stack),
    "impute._blend.Sources": Old(imputers.base_models),
    "impute._trust.Trust": Old(None),  # converted with the stack, which knows its estimates
    "impute._units.Units": Old("impute.scaler", "modelled scaling level empty"),
    "impute._units.UnitsTracker": Old(imputers.online_imputer),
    "impute._validation.Settings": Old(
        "impute.settings", "noise lags recipes>candidates max_states estimate"
    ),
    "jump._bridge.Bridge": _named_tuple(None, "moves offset noise mean covariance"),
    "jump._model.Form": Old(
        "jump.dimensions",
        "n_regimes n_observed n_states>n_hidden n_lags n_terms>observation_terms max_sojourn "
        "paired>pair_dependent",
    ),
    "jump._model.Model": Old(
        "jump.parameters", "form>dimensions values center>observation_center state_center"
    ),
    "jump._regimes.Switching": _named_tuple(None, "start transition sojourn edge"),
    "jump._tracker.JumpTracker": Old(
        "jump.online", "model probabilities age window law>filtered sums>moments"
    ),
    "kalman._inference.Checkpoint": _named_tuple(
        "kalman.checkpoint", "mean cells root>covariance_sqrt"
    ),
    "kalman._parameters.Form": Old(
        "kalman.dimensions",
        "n_hidden n_observed n_controls n_lags paired>pair_form hidden_start>initial_hidden_only",
    ),
    "kalman._parameters.Line": _named_tuple(None, "targets blocks covariance"),
    "kalman._parameters.Parameters": Old("kalman.parameters", "form>dimensions values"),
    "kalman._system.System": _named_tuple(
        "kalman.system",
        "n_hidden transition offset control noise_root>noise_sqrt initial_mean initial_control "
        "initial_root>initial_sqrt horizon",
    ),
    "kalman._tracker.KalmanTracker": Old(
        "kalman.online",
        "system observed>observed_indexes controls>control_indexes age held>last_controls "
        "checkpoint",
    ),
}

#: The private module that each public name was saved under. Each is still in that module's package,
#: or at the top of skstate.
PUBLIC_NAMES = {
    "_core.results": "Forecast StateEstimate",
    "_core.stream": "Stream",
    "chain._functions": "expected_durations filter_states sample_posterior sample_states "
    "smooth_states stationary_law viterbi",
    "hmm._estimator": "DiscreteHMM",
    "impute._analog": "AnalogHMMImputer",
    "impute._kalman": "KalmanImputer",
    "jump._estimator": "JumpFilter",
    "jump._theorem": "exact_filter",
    "kalman._analysis": "MarkovTest asymptotic_error hidden_is_markov project",
    "kalman._estimator": "PairwiseKalman",
    "kalman._known": "stationary_reversible",
    "model_selection._scoring": "MaskedErrorScorer",
    "model_selection._splitting": "SequenceKFold",
    "plotting._fill": "FillDisplay",
    "plotting._gaps": "GapDisplay",
    "plotting._innovations": "InnovationDisplay",
    "plotting._regimes": "RegimeDisplay",
    "plotting._scores": "ScoreMapDisplay",
    "plotting._states": "StateDisplay",
}

#: What a pickle gets for each old name: a stand-in, or the class that still has that name.
_LOADED_AS: dict[type, Old] = {}


def install_old_names() -> None:
    """Call this once every module of skstate is imported."""
    for path, old in PRIVATE_CLASSES.items():
        module, _, name = path.rpartition(".")
        namespace = vars(_module(f"skstate.{module}"))
        if name not in namespace:
            namespace[name] = _stand_in(name, old, namespace["__name__"])
        _LOADED_AS[namespace[name]] = old
    for module, names in PUBLIC_NAMES.items():
        package = "skstate" if module.startswith("_") else f"skstate.{module.partition('.')[0]}"
        for name in names.split():
            vars(_module(f"skstate.{module}")).setdefault(name, getattr(_module(package), name))


def old_modules() -> set[str]:
    """The modules that format 1 may name."""
    modules = {path.rpartition(".")[0] for path in PRIVATE_CLASSES} | set(PUBLIC_NAMES)
    return {f"skstate.{module}" for module in modules}


def to_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of an estimator or a stream, as they were unpickled."""
    if "_units" in state:
        state["_scaler"] = state.pop("_units")
        state["_bounds"] = imputers.bounds(state["_scaler"])
    if "_tracker" in state:
        state["_online_filter"] = state.pop("_tracker")
    if "_system" in state:
        state["_control_indexes"] = state.pop("_controls")
    return dict(encode(state, _describe))


def _describe(value: Any) -> Tagged | None:
    old = _LOADED_AS.get(type(value))
    if old is None or old.becomes is None:
        return None
    if callable(old.becomes):
        return old.becomes(value)
    renames = [field.split(">") for field in old.fields.split()]
    # A class that still has its name may have renamed its fields, so they are not read through it.
    saved = (
        vars(value) if not old.is_named_tuple else dict(zip(_old_fields(old), value, strict=True))
    )
    return Tagged(old.becomes, {names[-1]: saved[names[0]] for names in renames})


def _old_fields(old: Old) -> list[str]:
    return [field.partition(">")[0] for field in old.fields.split()]


def _stand_in(name: str, old: Old, module: str) -> type:
    if old.is_named_tuple:
        return namedtuple(name, _old_fields(old), module=module)
    return type(name, (), {"__module__": module})


def _module(name: str) -> ModuleType:
    """That module, or an empty one in its place, inside empty packages if need be."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = module_from_spec(ModuleSpec(name, None, is_package=True))
    return sys.modules[name]

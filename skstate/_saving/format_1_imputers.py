"""The imputers of format 1, whose five fixed slots became a list of base models.

Each function takes a stand-in from ``format_1``, so it reads that format's names.
"""

from typing import Any

from .codec import Tagged

#: The old slots of the linear estimate, and of the stack's own error.
LINEAR_SLOT = 1
STACK_SLOT = 5


def bounds(units: Any) -> Tagged:
    """The part of ``Units`` that is now a stage of its own."""
    return Tagged("impute.bounds", {"lower": units.bounds[0], "upper": units.bounds[1]})


def base_models(sources: Any) -> Tagged:
    """From ``Sources``."""
    models: tuple[Tagged, ...] = (_linear(sources),)
    if sources.refinement is not None:
        interpolation = Tagged("impute.interpolation", {"n_columns": len(sources.typical)})
        models = (interpolation, *models, Tagged("impute.analog", {"refined": sources.refinement}))
    fields = {"models": models, "spike_limits": sources.limits, "typical_change": sources.typical}
    return Tagged("impute.base_models", fields)


def stack(blend: Any) -> Tagged:
    """From ``Blend``."""
    linear_only = blend.sources.refinement is None
    fields = {
        "base": blend.sources,
        "smoothing": _meta_model(blend.ahead, linear_only),
        "filtering": _meta_model(blend.behind, linear_only),
        "denoiser": Tagged("impute.denoiser", {"gain": blend.denoising, "variance": blend.nugget}),
        "training_range": blend.extent,
        "stacks_observed": blend.tried_observed,
    }
    return Tagged("impute.stack", fields)


def online_stack(tracker: Any) -> Tagged:
    """From ``BlendTracker``, which held the state of every base model."""
    sources = tracker.blend.sources
    linear = {
        "model": _linear(sources),
        "age": tracker.age,
        "state": tracker.memory,
        "running_mean": tracker.levels,
    }
    filters = [Tagged("impute.online_linear", linear)]
    if tracker.analog is not None:
        filters.insert(0, Tagged("impute.online_interpolation", {"latest": tracker.line}))
        filters.append(Tagged("impute.online_analog", {"filter": tracker.analog}))
    base = {
        "base": sources,
        "filters": filters,
        "age": tracker.age,
        "previous_row": tracker.last,
        "sums": tracker.tally,
    }
    fields = {"stack": tracker.blend, "base": Tagged("impute.online_base_models", base)}
    return Tagged("impute.online_stack", fields)


def online_imputer(tracker: Any) -> Tagged:
    """From ``UnitsTracker``."""
    fields = {
        "model": tracker.tracker,
        "scaler": tracker.units,
        "bounds": bounds(tracker.units),
        "latest": tracker.latest,
    }
    return Tagged("impute.online", fields)


def _linear(sources: Any) -> Tagged:
    max_mean, max_value = sources.usual_levels
    level = Tagged("impute.level_shift", {"max_mean": max_mean, "max_value": max_value})
    fields = {"process": sources.process, "noise": sources.noise, "level": level}
    return Tagged("impute.linear", fields)


def _meta_model(trust: Any, linear_only: bool) -> Tagged:
    spline = Tagged("impute.spline", {"ends": trust.ends})
    stacking = {"spline": spline, "weights": trust.weights, "rmse": trust.errors}
    if linear_only:
        stacking["weights"] = trust.weights[..., [LINEAR_SLOT]]
        stacking["rmse"] = trust.errors[..., [LINEAR_SLOT, STACK_SLOT]]
    errors = {
        "spline": spline,
        "exponent": trust.response,
        "scale": trust.scale,
        "quantiles": trust.shape,
    }
    fields = {
        "stacking": Tagged("impute.stacking", stacking),
        "errors": Tagged("impute.errors", errors),
    }
    return Tagged("impute.meta_model", fields)

"""From the estimator's arguments to a fitted dynamic linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import check_covariance, is_among
from ..._core.fixed_parameters import check_names, fixed_masks, fixed_names
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats
from .._known_columns import ColumnRoles
from .engine import DLMEngine
from .families import MOTIONS, drifting_regression, kinematic_model, with_reported_variances
from .learning import MAX_FREEDOM, FreeNoises, NoiseFit, learn_noises, training_sample
from .model import FREEDOM, DynamicLinearModel, Values, dynamics_names

#: The usual choice where they are not learnt (Lange, Little and Taylor 1989).
DEFAULT_FREEDOM = 4.0
#: A smoothed reading is a gross outlier beyond this multiple of its noise's scale.
GROSS_ERROR = 6.0
#: EM knows one Gaussian variance for each sensor, so it is run without the least precise readings.
#: The weights that tell which are renewed so many times at most.
N_TRIMMINGS = 2
#: It keeps this fraction at least, and those within this factor of the limit: dropping every
#: largish error would shrink the noise.
MIN_KEPT = 0.05
TRIMMING_MARGIN = 3.0
CONTINUOUS_NAMES = (
    "drift",
    "diffusion",
    "observation",
    "observation_cov",
    "initial_mean",
    "initial_cov",
)


@dataclass(frozen=True)
class DLMFit:
    """The settings of one fit. ``given`` is the estimator's ``init``."""

    roles: ColumnRoles
    step: float
    given: Values
    fixed: Any
    robust: bool
    max_iter: int
    tol: float

    def motion(self, packed: Packed, motion: str) -> tuple[NoiseFit, str]:
        """The best by BIC, of every motion for "auto", each plain or extended."""
        may_extend = not {"drift", "diffusion"} & {*self.given, *fixed_names(self.fixed)}
        fits = []
        for each in self._possible_motions() if motion == "auto" else [motion]:
            for is_extended in (False, True) if may_extend and each != "level" else (False,):
                values = kinematic_model(packed, self.roles, self.step, each, is_extended)
                fits.append((self._family(packed, values, is_extended), each))
        best, motion = min(fits, key=lambda fit: fit[0].bic)
        return self._without_gross_outliers(best, packed), motion

    def regression(self, packed: Packed) -> NoiseFit:
        fit = self._family(packed, drifting_regression(packed, self.roles, self.step))
        return self._without_gross_outliers(fit, packed)

    def given_model(self) -> DynamicLinearModel:
        """The model in continuous time that ``given`` holds whole."""
        absent = [name for name in CONTINUOUS_NAMES if name not in self.given]
        if absent:
            raise ValueError(f"A model in continuous time needs {absent} in init too, or a motion.")
        n_states = self.given["initial_mean"].size
        n_sensors = len(self.roles.observed)
        square = np.zeros((n_states, n_states))
        shapes = (
            square,
            square,
            np.zeros((n_sensors, n_states)),
            np.eye(n_sensors),
            square[0],
            square,
        )
        return self._with_given(dict(zip(CONTINUOUS_NAMES, shapes, strict=True)))

    def continuous(self, packed: Packed) -> NoiseFit:
        """`given_model`, with those of its noises learnt that are not fixed."""
        return self._without_gross_outliers(self._learn(self.given_model(), packed), packed)

    def discrete_model(self, values: Values) -> DynamicLinearModel:
        """A classic model's ``values``, with this fit's sensors."""
        own = {FREEDOM: self.given[FREEDOM]} if FREEDOM in self.given else {}
        return self._with_given(values, own)

    def discrete(
        self,
        packed: Packed,
        run_em: Callable[[Booleans], Values],
        free: dict[str, Booleans],
    ) -> NoiseFit:
        """A classic model by trimmed EM. ``run_em`` fits it without the marked readings."""
        trimmed = _imprecise(self.roles.reported_variances(packed.values))
        is_fixed = is_among(self.fixed, ("all",)) or fixed_names(self.fixed).get(FREEDOM, False)
        free = free | {FREEDOM: ~np.full(len(self.roles.observed), is_fixed)}
        for n_left in range(N_TRIMMINGS, -1, -1):
            model = self.discrete_model(run_em(trimmed))
            if free["observation_cov"].any():
                model = with_reported_variances(model, packed, self._held_sensors(model))
            noises = self._free_noises(model, free)
            fit = learn_noises(model, packed, noises, self.max_iter, self.tol)
            fit = self._without_gross_outliers(fit, packed)
            if not (n_left and self.robust):
                break
            weights = DLMEngine(fit.model).moments(packed, causal=False, full=False).weights
            assert weights is not None
            imprecise = _imprecise(self.roles.reported_variances(packed.values) / weights)
            if np.array_equal(imprecise, trimmed):
                break
            trimmed = imprecise
        return fit

    def _possible_motions(self) -> list[str]:
        """Those whose state has a size that ``given`` implies. If none has, they are all tried."""
        names = self.given.keys() & set(CONTINUOUS_NAMES) - {"observation_cov"}
        sizes = {np.atleast_1d(self.given[name]).shape[-1] for name in names}
        n_columns = len(self.roles.observed)
        matching = [each for order, each in enumerate(MOTIONS) if n_columns * (order + 1) in sizes]
        return matching or list(MOTIONS)

    def _without_gross_outliers(self, fit: NoiseFit, packed: Packed) -> NoiseFit:
        """A second fit, as in MM-estimation.

        To explain far outliers, the likeliest t has a narrow core, and so trusts good readings
        unevenly. A track with 2 or 10% of them was smoothed 5 to 10% better after this.
        """
        model = fit.model
        if not fit.free.freedom.any():
            return fit
        freedom = model.values[FREEDOM]
        is_heavy = fit.free.freedom & (freedom < DEFAULT_FREEDOM)
        if not is_heavy.any():
            return fit
        packed = training_sample(packed)
        weights = DLMEngine(model).moments(packed, causal=False, full=False).weights
        gross = np.zeros(packed.values.shape, bool)
        least_weight = (freedom + 1) / (freedom + GROSS_ERROR**2)
        gross[:, self.roles.observed] = is_heavy & (weights < least_weight)
        # The tails must stay heavy, for the outliers that the fit no longer sees.
        free = fit.free._replace(max_freedom=np.where(is_heavy, DEFAULT_FREEDOM, MAX_FREEDOM))
        # The state's noise stays: the readings of a manoeuvre may be among those left out.
        held = np.zeros_like(free.states)
        free = free._replace(states=held, damping=held)
        second = learn_noises(model, packed.masked(gross), free, self.max_iter, self.tol)
        return fit._replace(model=second.model)

    def _held_sensors(self, model: DynamicLinearModel) -> Booleans:
        """Those whose noise cannot be rescaled without changing an entry that ``fixed`` names."""
        mask = np.asarray(fixed_names(self.fixed).get("observation_cov", False))
        held = mask & (model.values["observation_cov"] != 0)
        return np.asarray((held | held.T).any(axis=1))

    def _family(self, packed: Packed, values: Values, is_extended: bool = False) -> NoiseFit:
        model = self._with_given(values)
        if "observation_cov" not in self.given:
            model = with_reported_variances(model, packed)
        return self._learn(model, packed, is_extended)

    def _with_given(self, values: Values, given: Values | None = None) -> DynamicLinearModel:
        given = self.given if given is None else given
        if self.robust:
            values = values | {FREEDOM: np.full(len(self.roles.observed), DEFAULT_FREEDOM)}
        check_names("init", given, values)
        values = values | {name: _shaped(name, given[name], values[name].shape) for name in given}
        noise = values["observation_cov"]
        if self.robust and (noise != np.diag(noise.diagonal())).any():
            raise ValueError(
                "robust=True weighs each sensor by itself, so observation_cov must be diagonal."
            )
        return DynamicLinearModel(values, self.roles, self.step)

    def _learn(
        self, model: DynamicLinearModel, packed: Packed, is_extended: bool = False
    ) -> NoiseFit:
        masks = fixed_masks(self.fixed, {name: each.shape for name, each in model.values.items()})
        for name in masks.keys() & {"diffusion", "observation_cov"} - self.given.keys():
            if masks[name].diagonal().any():
                raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
        free = {name: ~mask for name, mask in masks.items()}
        noises = self._free_noises(model, free)
        if is_extended:
            noises = noises._replace(damping=model.values["drift"].diagonal() < 0)
        return learn_noises(model, packed, noises, self.max_iter, self.tol)

    def _free_noises(self, model: DynamicLinearModel, free: dict[str, Booleans]) -> FreeNoises:
        """A variance is learnt if it is not 0, and no covariance that would follow it is fixed."""

        def scalable(name: str) -> Booleans:
            value = model.values[name]
            return np.asarray((value.diagonal() > 0) & (free[name] | (value == 0)).all(axis=1))

        states = scalable(dynamics_names(model.values)[1])
        sensors = scalable("observation_cov") & (self.roles.variances < 0)
        freedom = free[FREEDOM] if self.robust else np.zeros_like(sensors)
        return FreeNoises(states, sensors, freedom, np.zeros_like(states))


def _shaped(name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
    """A number may stand for a single entry or for all the sensors, and a vector for a row."""
    if name == FREEDOM:
        if value.shape not in ((), shape) or not (value > 0).all():
            raise ValueError(f"{name} must be a positive number, or one for each observed column.")
        return np.full(shape, value)
    if value.size == np.prod(shape) and value.ndim < len(shape) and 1 in shape:
        value = value.reshape(shape)
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {value.shape}.")
    if name == "diffusion" or name.endswith("_cov"):
        check_covariance(name, value)
    return value


def _imprecise(variances: Floats) -> Booleans:
    """By sensor, the readings without which a plain mean of the rest would be most precise."""
    limits = np.full(variances.shape[1], np.inf)
    for sensor, own in enumerate(variances.T):
        own = np.sort(own[own > 0])
        if len(own):
            own = own.clip(np.quantile(own, MIN_KEPT))
            best = own[np.argmax(np.arange(1, len(own) + 1) ** 2 / own.cumsum())]
            limits[sensor] = TRIMMING_MARGIN * best
    return variances > limits

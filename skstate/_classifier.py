"""SequenceClassifier: one generative model for each class, and Bayes' rule."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._core.checks import as_probabilities, is_among
from ._core.scoring import weighted_mean
from ._core.sequence_estimator import ROUTED, SequenceEstimator
from ._core.summary import Summary
from ._runtime.parallel import map_tasks, running
from ._runtime.user_warnings import warn
from ._saving.versioned import Versioned
from ._sequences.columns import Column, read_column
from ._sequences.layout import Layout
from ._sequences.schema import learn_keys, missing_value
from ._sequences.source import gather, take_samples
from ._sequences.table import read_table
from ._typing import AnyArray, Floats, Integers


class SequenceClassifier(Versioned, ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Label whole sequences, such as gestures, words or machine cycles.

    It fits a copy of ``estimator`` to the sequences of each class, and gives a new sequence the
    class under which it is most probable.

    A *sample* is a sequence if ``X`` is a list or a 3-D array, and a row if ``X`` is a long table.
    ``y`` and every result have one entry for each sample, so all the rows of a sequence share one.

    Parameters
    ----------
    estimator : any of skstate's estimators
        The model of one class. Its ``id_column`` tells the sequences of a long table apart.
    priors : "uniform", array-like of shape (n_classes,), or dict or Series by class, optional
        The probability of each of ``classes_``. By default, its share of the training sequences.
    n_jobs : int, optional
        How many classes are worked on at once. -1 is all cores.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    estimators_ : list
        The fitted model of each.
    class_prior_ : ndarray of shape (n_classes,)
        The probability of each.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> import numpy as np
    >>> from skstate import DiscreteHMM, SequenceClassifier
    >>> rng = np.random.default_rng(0)
    >>> rising = [np.repeat([[0], [5]], 9, axis=0) + rng.normal(size=(18, 1)) for _ in range(6)]
    >>> X = rising + [each[::-1] for each in rising]
    >>> model = SequenceClassifier(DiscreteHMM(random_state=0)).fit(X, ["up"] * 6 + ["down"] * 6)
    >>> model.predict([X[0], X[-1]]).tolist()
    ['up', 'down']
    """

    __metadata_request__fit: ClassVar = ROUTED
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__predict_proba: ClassVar = ROUTED
    __metadata_request__predict_log_proba: ClassVar = ROUTED
    __metadata_request__score: ClassVar = ROUTED

    def __init__(self, estimator: Any, *, priors: Any = None, n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.priors = priors
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any, *, sequence_ids: Any = None) -> Self:
        """Fit the model of each class.

        Parameters
        ----------
        X : list of tables, 3-D array or long table
            The sequences, with any gaps.
        y : array-like of shape (n_samples,)
            The label of each sequence, or for a long table that of each row.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row of a long table belongs to.
        """
        if not isinstance(self.estimator, SequenceEstimator):
            raise TypeError(
                f"estimator must be one of skstate's, such as DiscreteHMM(3); got "
                f"{self.estimator!r}. Put any scaler in a pipeline before the classifier."
            )
        samples = _Samples.read(X, sequence_ids, self.estimator)
        labels = samples.labels(y)
        classes = labels.distinct()
        if labels.kind() == "number":
            classes = np.array(classes.tolist())
        if len(classes) < 2 or (classes.dtype.kind == "f" and (classes % 1 != 0).any()):
            raise ValueError("y must hold two classes or more, and no continuous values.")
        codes = labels.encode(classes).astype(np.int64)
        prior = self._class_prior(classes, np.bincount(codes))
        samples.require_the_same_columns(
            classes, codes, missing_value(self.estimator.missing_values)
        )
        template = clone(self.estimator)
        template.set_params(**template._settled_parameters(X, sequence_ids))
        ids = None if sequence_ids is None else read_column("", sequence_ids).values
        tasks = []
        for code in range(len(classes)):
            own = np.flatnonzero((codes[samples.sequence] == code) & (samples.sequence >= 0))
            tasks.append((clone(template), take_samples(X, own), None if ids is None else ids[own]))
        with running(self.n_jobs, False):
            self.estimators_ = map_tasks("classes", _fit_class, tasks)
        self.classes_ = classes
        self.class_prior_ = prior
        return self

    @property
    def n_features_in_(self) -> int:
        return self.estimators_[0].n_features_in_

    @property
    def feature_names_in_(self) -> AnyArray:
        return self.estimators_[0].feature_names_in_

    def _class_prior(self, classes: AnyArray, counts: Integers) -> Floats:
        if self.priors is None:
            return counts / counts.sum()
        if is_among(self.priors, ("uniform",)):
            return np.full(len(counts), 1 / len(counts))
        priors = self.priors
        if hasattr(priors, "keys"):  # a dict or a Series
            by_class = dict(priors)
            if set(by_class) != set(classes.tolist()):
                raise ValueError(
                    f"priors must be labelled by the classes, {classes.tolist()[:20]}."
                )
            priors = [by_class[label] for label in classes.tolist()]
        return as_probabilities("priors", priors, counts.shape)

    def _log_posterior(self, X: Any, sequence_ids: Any) -> tuple["_Samples", Floats]:
        """The samples, and each sequence's log probabilities."""
        check_is_fitted(self)
        first_model = self.estimators_[0]
        samples = _Samples.read(X, sequence_ids, first_model, first_model._schema.day_first)
        tasks = [(model, X, sequence_ids) for model in self.estimators_]
        with running(self.n_jobs, False):
            by_row = map_tasks("classes", _score_rows, tasks)
        of_row = samples.sequence_of_row
        placed = of_row >= 0
        log_likelihoods = np.column_stack(
            [np.bincount(of_row[placed], each[placed]) for each in by_row]
        )
        with np.errstate(divide="ignore"):
            log_prior = np.log(self.class_prior_)
        joint = log_likelihoods + log_prior
        impossible = joint.max(axis=1) == -np.inf
        if impossible.any():
            first = samples.layout.label(int(impossible.argmax()))
            warn(
                f"No class can have made sequence {first!r} ({impossible.sum()} in all), which "
                "gets the priors. Give the models some noise."
            )
            joint[impossible] = log_prior
        return samples, log_softmax(joint, axis=1)

    def summary(self) -> Summary:
        """The classes and their priors. Each of ``estimators_`` has a summary of its own."""
        check_is_fitted(self)
        classes = {"class": self.classes_.tolist(), "prior": self.class_prior_.tolist()}
        facts = {"Model of each class": " ".join(repr(self.estimator).split())}
        return Summary(type(self).__name__, facts, {"Classes": classes}, [])

    def predict_log_proba(self, X: Any, *, sequence_ids: Any = None) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        samples, log_posterior = self._log_posterior(X, sequence_ids)
        with np.errstate(divide="ignore"):  # a row that is in no sequence gets the priors
            return np.vstack([log_posterior, np.log(self.class_prior_)])[samples.sequence]

    def predict_proba(self, X: Any, *, sequence_ids: Any = None) -> Floats:
        """The probability of each of ``classes_``, of shape (n_samples, n_classes).

        Unless the models are nearly true, those of a long sequence are too near 0 or 1.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return np.exp(self.predict_log_proba(X, sequence_ids=sequence_ids))

    def predict(self, X: Any, *, sequence_ids: Any = None) -> AnyArray:
        """The likeliest class, of shape (n_samples,).

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        best = self.predict_log_proba(X, sequence_ids=sequence_ids).argmax(axis=1)
        return self.classes_[best]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, sequence_ids: Any = None
    ) -> float:
        """The fraction of the sequences that get their label, however long each is.

        A sequence's weight is the mean of those of its samples.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        y : array-like
            The true labels, as in `fit`.
        sample_weight : array-like, optional
            Weights, in the same form as ``y``.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        samples, log_posterior = self._log_posterior(X, sequence_ids)
        correct = samples.labels(y).encode(self.classes_) == log_posterior.argmax(axis=1)
        weights = np.ones(len(correct))
        if sample_weight is not None:
            placed = samples.sequence >= 0
            own = samples.sequence[placed]
            weights = np.bincount(own, np.asarray(sample_weight, float)[placed]) / np.bincount(own)
        return weighted_mean(weights[correct].sum(), weights.sum())


class _Samples(NamedTuple):
    """The sequences of a table. An empty row without its id or stamp is in sequence -1."""

    layout: Layout
    sequence_of_row: Integers

    @classmethod
    def read(
        cls, X: Any, sequence_ids: Any, estimator: Any, day_first: bool | None = None
    ) -> "_Samples":
        source = gather(X)
        keys = learn_keys(source, estimator.id_column, estimator.time_column)
        layout = read_table(source, replace(keys, day_first=day_first), sequence_ids).layout
        if source.lengths is not None and len(layout.last) > len(source.lengths):
            raise ValueError("Each item of X must be one sequence. Give several as one long table.")
        rows, _, sequence = layout.in_time_order()
        of_row = np.full(source.n_rows, -1)
        of_row[rows] = sequence
        return cls(layout, of_row)

    @property
    def sequence(self) -> Integers:
        """That of each sample."""
        lengths = self.layout.source.lengths
        return self.sequence_of_row if lengths is None else np.arange(len(lengths))

    def require_the_same_columns(self, classes: AnyArray, codes: Integers, marker: float) -> None:
        """Densities of different columns cannot be compared. ``codes`` are by sequence."""
        placed = self.sequence_of_row >= 0
        class_of_row = codes[self.sequence_of_row[placed]]
        for position in self.layout.schema.non_keys:
            column = self.layout.source.column(position)
            counts = np.bincount(class_of_row, ~column.without(marker).missing[placed])
            if counts.any() and not counts.all():
                raise ValueError(
                    f"Column {column.name!r} is empty throughout class "
                    f"{classes.tolist()[counts.argmin()]!r}, so its model cannot be compared with "
                    "the others. Drop that column."
                )

    def labels(self, y: Any) -> Column:
        """One for each sequence."""
        column = read_column("y", y)
        sequence = self.sequence
        if column.values.shape != sequence.shape or column.missing[sequence >= 0].any():
            each = "row" if self.layout.source.lengths is None else "sequence"
            raise ValueError(
                f"y must have one label for each of the {len(sequence)} {each}s of X, with none "
                f"missing; got shape {column.values.shape}."
            )
        if self.layout.source.lengths is not None:
            return column
        labels = column.take(self.layout.first_rows)
        differs = (column.values != labels.values[sequence]) & (sequence >= 0)
        if differs.any():
            raise ValueError(
                f"Sequence {self.layout.label(int(sequence[differs.argmax()]))!r} has several "
                "labels in y. Tell the sequences apart with the estimator's id_column, or with "
                "sequence_ids. To label each row, use DiscreteHMM by itself."
            )
        return labels


def _fit_class(model: Any, X: Any, sequence_ids: Any) -> Any:
    return model.fit(X, sequence_ids=sequence_ids)


def _score_rows(model: Any, X: Any, sequence_ids: Any) -> Floats:
    scores = model.score_samples(X, sequence_ids=sequence_ids)
    return np.concatenate(scores) if isinstance(scores, list) else scores.ravel()

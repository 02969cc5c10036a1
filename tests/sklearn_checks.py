"""scikit-learn's own checks, for any of our estimators."""

import warnings

import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

ROW_ORDER = {
    "check_methods_sample_order_invariance": "rows are time steps, so their order matters",
    "check_methods_subset_invariance": "a row's estimate depends on the rows around it",
}
FRAME_CHECKS = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_global_output_transform_pandas",
    "check_set_output_transform_polars",
    "check_global_set_output_transform_polars",
]


def assert_conforms(estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the checks' tables are tiny
        estimator_checks.check_estimator(estimator, expected_failed_checks=ROW_ORDER)
        for name in FRAME_CHECKS:
            getattr(estimator_checks, name)(type(estimator).__name__, estimator)


def require_routing_to_pipeline_scores():
    """scikit-learn 1.6 routes no metadata to the default scorer of a pipeline."""

    class Asker(BaseEstimator):
        def fit(self, X, y=None):
            return self

        def score(self, X, y=None, note=None):
            return 0.0

    with config_context(enable_metadata_routing=True):
        scorer = check_scoring(make_pipeline(Asker().set_score_request(note=True)))
        if not scorer.get_metadata_routing().consumes("score", ["note"]):
            pytest.skip(require_routing_to_pipeline_scores.__doc__)

"""scikit-learn's own checks, for any of our estimators."""

import warnings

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

"""scikit-learn estimators over ``solve``. They need the extra ``torch-erm[sklearn]``."""

try:
    from sklearn.base import BaseEstimator as _BaseEstimator  # noqa: F401
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401
except ImportError as error:
    raise ImportError("torch_erm.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

from ._base import PICKLE_VERSION as PICKLE_VERSION
from ._cross_validated import ERMClassifierCV, ERMRegressorCV
from ._estimators import ERMClassifier, ERMRegressor

__all__ = ["ERMClassifier", "ERMClassifierCV", "ERMRegressor", "ERMRegressorCV"]

# A pickle names this module, so that the files behind it are free to change.
for _name in __all__:
    globals()[_name].__module__ = __name__

"""Show the wrapped ensemble's attributes, tags and metadata requests as the wrapper's own."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._utils import tidy_sparse


def _delegated(name: str) -> property:
    def read(self: Any) -> Any:
        if "ensemble_" not in vars(self):
            check_is_fitted(self)  # NotFittedError is an AttributeError, so hasattr works
        return getattr(self.ensemble_, name)

    return property(read, doc=f"The ``{name}`` of ``ensemble_``, where it has one.")


def _ensemble_has(name: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(
        self.ensemble_ if "ensemble_" in vars(self) else self._template(), name
    )


class EnsembleDelegate(BaseEstimator):
    """An estimator that answers for the ensemble inside it."""

    ensemble_: Any

    n_features_in_ = _delegated("n_features_in_")
    feature_names_in_ = _delegated("feature_names_in_")
    estimator_ = _delegated("estimator_")
    estimators_ = _delegated("estimators_")
    estimators_samples_ = _delegated("estimators_samples_")
    estimators_features_ = _delegated("estimators_features_")
    named_estimators_ = _delegated("named_estimators_")
    feature_importances_ = _delegated("feature_importances_")
    is_categorical_ = _delegated("is_categorical_")

    @abstractmethod
    def _template(self) -> Any:
        """Give, cheaply and without checks, an ensemble that tells what the wrapped one can do."""

    def _with_own_requests(self, ensemble: Any) -> Any:
        """Copy what ``set_fit_request`` and ``set_score_request`` asked onto ``ensemble``."""
        own = BaseEstimator.get_metadata_routing(self)
        for method in ("fit", "score"):
            alias = getattr(own, method).requests.get("sample_weight")
            if alias is not None and hasattr(ensemble, f"set_{method}_request"):
                with config_context(enable_metadata_routing=True):
                    getattr(ensemble, f"set_{method}_request")(sample_weight=alias)
        return ensemble

    def get_metadata_routing(self) -> Any:
        """Give the metadata routing, which is that of the wrapped ensemble.

        Returns
        -------
        MetadataRequest or MetadataRouter
            The routing information.
        """
        routing = self._with_own_requests(clone(self._template())).get_metadata_routing()
        if isinstance(routing, MetadataRequest):  # so that its errors name the class in use
            routing.fit.owner = routing.score.owner = super().get_metadata_routing().owner
        return routing

    @available_if(_ensemble_has("apply"))
    def apply(self, X: ArrayLike) -> NDArray:
        """Give the leaf that each row reaches in each tree of a forest.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Input rows.

        Returns
        -------
        ndarray of shape (n_samples, n_estimators)
            Node numbers.
        """
        check_is_fitted(self)
        return self.ensemble_.apply(tidy_sparse(X))

    @available_if(_ensemble_has("decision_path"))
    def decision_path(self, X: ArrayLike) -> tuple[Any, NDArray]:
        """Give the nodes that each row passes in the trees of a forest.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Input rows.

        Returns
        -------
        indicator : sparse matrix of shape (n_samples, n_nodes)
            Non-zero where a row passes a node.
        n_nodes_ptr : ndarray of shape (n_estimators + 1,)
            The first column of each tree.
        """
        check_is_fitted(self)
        return self.ensemble_.decision_path(tidy_sparse(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        try:
            inner = get_tags(self._template())
        except (AttributeError, TypeError):  # not an estimator: fit explains that
            return tags
        tags.input_tags = inner.input_tags
        tags.target_tags = inner.target_tags
        return tags

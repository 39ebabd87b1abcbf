"""Metadata routing: an estimator asks for what its ensemble asks for."""

from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object, process_routing

from .._trees import is_bag
from .._utils import DEFAULT_REQUESTS, SCORER_IGNORES_ROUTING

# The arguments that the estimator uses itself, by method.
_OWN_ARGUMENTS = ("fit", "groups"), ("predict", "return_std"), ("predict", "quantiles")


def with_requests(ensemble: Any, our_request: MetadataRequest) -> Any:
    """Copy what ``set_fit_request`` and ``set_score_request`` asked onto ``ensemble``."""
    for method, default in DEFAULT_REQUESTS.items():
        alias = getattr(our_request, method).requests.get("sample_weight", default)
        if alias != default and hasattr(ensemble, f"set_{method}_request"):
            with config_context(enable_metadata_routing=True):
                getattr(ensemble, f"set_{method}_request")(sample_weight=alias)
    return ensemble


def show_score_request(wrapper: Any) -> None:
    """Repeat the ensemble's request on the wrapper, for a scorer that looks nowhere else."""
    if not (SCORER_IGNORES_ROUTING and isinstance(wrapper.estimator, BaseEstimator)):
        return
    requests = BaseEstimator.get_metadata_routing(wrapper.estimator).score.requests
    if (alias := requests.get("sample_weight")) is not None:
        with config_context(enable_metadata_routing=True):
            wrapper.set_score_request(sample_weight=alias)


def joint_routing(template: Any, our_request: MetadataRequest) -> Any:
    """Give the routing of the wrapped ensemble, with the estimator's own requests."""
    routing = with_requests(clone(template), our_request).get_metadata_routing()
    request = (
        routing if isinstance(routing, MetadataRequest) else _self_request(routing, our_request)
    )
    for method, name in _OWN_ARGUMENTS:
        requests = getattr(our_request, method).requests
        if name in requests and not (name == "quantiles" and routing.consumes(method, [name])):
            getattr(request, method).add_request(param=name, alias=requests[name])
    for method in ("fit", "score", "predict"):  # so that errors name the class in use
        getattr(request, method).owner = our_request.owner
    return routing if request is routing else routing.add_self_request(request)


def _self_request(router: Any, our_request: MetadataRequest) -> MetadataRequest:
    """Return the router's own request, or a new one."""
    pair = dict(router).get("$self_request")
    return MetadataRequest(owner=our_request.owner) if pair is None else pair.router


def members_take(ensemble: Any, method: str, name: str) -> bool:
    """Tell whether metadata routing would pass this argument of a method to the members."""
    if not get_config()["enable_metadata_routing"]:
        return False
    return bool(get_routing_for_object(ensemble).consumes(method, [name]))


def member_params(ensemble: Any, params: dict[str, Any], owner: str) -> dict[str, Any]:
    """Give the keywords of a prediction as a bag would hand them to its members."""
    if not params:
        return {}
    caller = "predict_proba" if is_classifier(ensemble) else "predict"
    callee = caller if hasattr(getattr(ensemble, "estimator_", None), caller) else "predict"
    unknown = sorted(set(params) - _deliverable(ensemble, caller, callee, params))
    if unknown:
        raise TypeError(
            f"{owner} got the unexpected keyword argument(s) {unknown}. Leave them out: a "
            "prediction passes on only metadata that a bag can route to its members' own method."
        )
    if not get_config()["enable_metadata_routing"]:
        raise ValueError(f"Passing {sorted(params)} needs enable_metadata_routing=True.")
    return dict(process_routing(ensemble, caller, **params).estimator[callee])


def _deliverable(ensemble: Any, caller: str, callee: str, names: Iterable[str]) -> set[str]:
    """Give the names that could reach the members, if routing were on and they were requested."""
    if not (is_bag(ensemble) and _takes_any_keyword(getattr(ensemble, caller))):
        return set()
    method = getattr(ensemble.estimator_, callee)
    if _takes_any_keyword(method):
        return set(names)
    aliases = get_routing_for_object(ensemble).consumes(caller, names)
    return {*signature(method).parameters, *aliases}


def _takes_any_keyword(function: Callable) -> bool:
    return any(p.kind is Parameter.VAR_KEYWORD for p in signature(function).parameters.values())

"""The models by name."""

from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.models.base import Model
from pp_linopf.models.conic import SOCP, QuadraticDistFlow
from pp_linopf.models.lindistflow import LinDistFlow
from pp_linopf.models.modified_distflow import ModifiedDistFlow
from pp_linopf.models.nonconvex import ExactBranchFlow, Rectangular
from pp_linopf.models.piecewise import IterativeLDF, PiecewiseLDF
from pp_linopf.models.quadratic import Analytical, Quadratic
from pp_linopf.models.successive import Successive

_CLASSES: tuple[type[Model], ...] = (
    Successive,
    LinDistFlow,
    ModifiedDistFlow,
    IterativeLDF,
    PiecewiseLDF,
    QuadraticDistFlow,
    SOCP,
    ExactBranchFlow,
    Rectangular,
    Quadratic,
    Analytical,
)
MODELS: dict[str, type[Model]] = {model.name: model for model in _CLASSES}


def model_from(model: str | Model) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in MODELS:
        return MODELS[model]()
    raise InvalidInput(
        f"model must be one of {', '.join(map(repr, MODELS))} or an instance of its class, not {quoted(model)}"
    )

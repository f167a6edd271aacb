"""The models by name."""

from pp_linopf.errors import InvalidInput
from pp_linopf.models.base import Model
from pp_linopf.models.lindistflow import LinDistFlow
from pp_linopf.models.modified_distflow import ModifiedDistFlow
from pp_linopf.models.successive import Successive

MODELS: dict[str, type[Model]] = {model.name: model for model in (Successive, LinDistFlow, ModifiedDistFlow)}


def model_from(model: str | Model) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in MODELS:
        return MODELS[model]()
    raise InvalidInput(
        f"model must be one of {', '.join(map(repr, MODELS))} or an instance of its class, not {model!r}"
    )

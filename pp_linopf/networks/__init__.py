"""Published distribution feeders as pandapower nets."""

from pp_linopf.networks.feeders import case33bw, case69, case70da, case85, case118zh, case136ma, case141, case533mt
from pp_linopf.networks.kersting import ieee37

__all__ = ["case33bw", "case69", "case70da", "case85", "case118zh", "case136ma", "case141", "case533mt", "ieee37"]

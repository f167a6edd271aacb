"""What a plan costs at today's value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput

HOURS_A_YEAR = 8760.0


@dataclass(frozen=True, kw_only=True)
class Economics:
    """By stage: the `discount` on what is built at its start, and the present value of a euro in each of its years.

    `max_curtailment` is the share of its energy that a plant may lose. It is 0 without curtailment, and infinite if
    only the price limits it.
    """

    discount: Array
    annuity: Array
    loss_eur_per_mwh: float
    curtailment_eur_per_mwh: float
    max_curtailment: float

    @staticmethod
    def read(
        years: list[int],
        loss_price: Any,
        curtailment_price: Any,
        max_curtailment: Any,
        interest_percent: Any,
        lifetime: Any,
    ) -> "Economics":
        """Values are those of the first stage's start. A year's costs are paid at its end."""
        rate, lifetime = (
            number("interest_percent", interest_percent, 0, 100) / 100,
            number("lifetime_years", lifetime, 1, 1000),
        )
        starts = np.array(years or [0], float) - (years or [0])[0]
        ends, discount = np.append(starts[1:], lifetime), (1 + rate) ** -starts
        loss_price = number("loss_eur_per_mwh", loss_price, 0, 1e9)
        price = 0.0 if curtailment_price is None else number("curtailment_eur_per_mwh", curtailment_price, 0, 1e9)
        if (loss_price or price) and lifetime <= starts[-1]:
            raise InvalidInput(
                f"lifetime_years counts from {years[0]}, and must reach beyond the last stage, {years[-1]}"
            )
        share = (
            (0.0 if curtailment_price is None else np.inf)
            if max_curtailment is None
            else number("max_curtailment", max_curtailment, 0, 1)
        )
        return Economics(
            discount=discount,
            annuity=np.maximum((discount - (1 + rate) ** -ends) / rate if rate else ends - starts, 0.0),
            loss_eur_per_mwh=loss_price,
            curtailment_eur_per_mwh=price,
            max_curtailment=share,
        )

    @property
    def has_yearly_costs(self) -> bool:
        return bool(self.loss_eur_per_mwh or self.curtailment_eur_per_mwh)

    def yearly_eur(self, losses_mwh: float, curtailed_mwh: float) -> float:
        # The losses are NaN where there is no power flow, and must not count if they have no price.
        losses_eur = self.loss_eur_per_mwh * losses_mwh if self.loss_eur_per_mwh else 0.0
        return losses_eur + self.curtailment_eur_per_mwh * curtailed_mwh

"""What the chains or particles of one fit have in common."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from epinfer.engine.design import Structure
from epinfer.engine.methods import Method, first_plan
from epinfer.engine.state import Design, Plan
from epinfer.studies.cases.mcmc.births import FEWEST_JUMPS, birth_table
from epinfer.studies.cases.mcmc.design import compile_model, has_unseen_onsets
from epinfer.studies.cases.model import CaseModel

SHIFTS = 0.03  # for each case: a few, since an independence sampler cannot leave a far tail


@dataclass(frozen=True)
class Recipe:
    model: CaseModel
    method: Method
    share: float = 1.0

    def __getstate__(self) -> dict[str, Any]:
        """The addresses of compiled formulas mean nothing to another process, which compiles its own."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _compiled(self) -> tuple[Design, Structure]:
        return compile_model(self.model)

    @property
    def design(self) -> Design:
        return self._compiled[0]

    @property
    def structure(self) -> Structure:
        return self._compiled[1]

    def first_plan(self) -> Plan:
        """The sweep before any tuning."""
        model, design, structure, method = self.model, self.design, self.structure, self.method
        running = not design.closed[design.first_case : design.known].all()
        unseen = has_unseen_onsets(model) or running or "latent_period" in model.periods
        return first_plan(design, structure, method)._replace(
            share=self.share * unseen,
            shifts=SHIFTS * unseen,
            neighbours=method.neighbours * has_unseen_onsets(model),
            jumps=FEWEST_JUMPS if len(model.hideouts) else 0,
            births=birth_table(model.hideouts, design.counts),
            collapse_scale=method.collapse_scale and structure.conjugate_scale >= 0,
            collapse_rate=method.collapse_rate and structure.conjugate_rate >= 0,
        )

"""Whether the calendar, the walks and the effects stand in a rate where a sampler can follow them."""

from epinfer.errors import InputError
from epinfer.model.channels import Rates
from epinfer.model.outbreak import Model
from epinfer.spec.expression import Feature, walk
from epinfer.spec.model_file import ModelFile

MOST_KERNELS = 64


def check_channels(file: ModelFile, model: Model) -> None:
    transmission = model.transmission
    if not (model.effects or transmission.walks or transmission.calendar.values):
        return
    rates = Rates.of(model)
    spread = "rate" if "rate" in file.model else "probability"
    for key, terms in ((spread, rates.pair), ("background", rates.background)):
        in_doubt = {node.index for doubt in terms.doubts for node in walk(doubt) if isinstance(node, Feature)}
        for name in (effect.name for effect in model.effects if effect.feature in in_doubt):
            raise InputError(
                f"{file.place('model', key)}: the effect `{name}` is in a factor that may be negative. Put it inside "
                "`exp(...)`, or make it a factor of its own with a positive law, such as `Gamma(shape=k, mean=1)`."
            )
        if len(terms.kernels) > MOST_KERNELS and (transmission.walks or transmission.calendar.values):
            fix = " Or give a `rate` in place of `probability`." * (key == "probability")
            raise InputError(
                f"{file.place('model', key)}: the calendar or a walk changes how this differs between individuals, in "
                f"{len(terms.kernels):,} ways, and at most {MOST_KERNELS} are allowed. Make it a factor of the whole "
                f"or of one term, as in `exp(walk) * exp(-distance)`, or let it take fewer values.{fix}"
            )

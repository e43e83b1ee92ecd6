"""What editors and type checkers are told of `Regression.fit`."""

from typing import TYPE_CHECKING, Any

from tractwise.models.common.model import RunOptions
from tractwise.models.regression.fits.lag import LikelihoodLagFit, SampledLagFit
from tractwise.models.regression.fits.likelihood import LikelihoodFit
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.fits.space_time import SpaceTimeFit


class FitOptions(RunOptions, total=False):
    """The keywords of `Regression.fit`."""

    draws: int
    chains: int
    iterations: int | None
    burn_in: int | None
    start: Any
    blocks: int | None
    block_size: int | None
    block_shape: str | None
    block_method: str | None
    select: str | None
    p_to_remove: float | None
    p_to_enter: float | None


if TYPE_CHECKING:  # the method does not show whether a model has time= or a lag, so a checker is given every member

    class AnySampledFit(SpaceTimeFit, SampledLagFit):
        """A sampled regression. Forecasts and trends need `time=`, and `impacts` needs spatial="lag"."""

    class AnyLikelihoodFit(LikelihoodLagFit):
        """A regression by maximum likelihood. `impacts` needs spatial="lag"."""

else:
    AnySampledFit, AnyLikelihoodFit = SampledFit, LikelihoodFit

"""The public face of the population estimator."""

from types import MappingProxyType

import torch
from torch import Tensor

from torch_zodsgt import _validation
from torch_zodsgt.estimators.base import Estimator, Traits


class Population(Estimator, option="population"):
    """Evaluates each row of a batch at other weights, all in one forward pass.

    The closure must return one loss for each row, and may call the model any number of times, as
    in generating text or playing episodes. Row r belongs to member m = r mod M, whose direction on
    each weight matrix A is a product of two vectors of signs::

        z_r = A h_r ± γ a_m (b_mᵀ h_r)
        c_m = mean over the member's rows of (loss⁺ − loss⁻)/2γ
        g   = mean_m c_m a_m b_mᵀ

    A hook adds the second term at every position, so no weight is touched. An embedding adds
    a_m[token]·b_m, biases and norms get one sign for each entry, and tied layers get the same a and
    b. The c_m are rounded to whole multiples of one unit, whose sums are exact in any order, so
    that agents on different processors keep the same bits.

    It trains linear, embedding and normalization layers, on either wire. Its choice is
    ``normalize=True``, under which ``gamma`` and ``lr`` are shares of each tensor's starting size.

    Args:
        members: The directions that an agent tries in a step, and the scalars that it sends on the
            seeds wire. More than the rows of a step are of no use.
        two_sided: Make a second pass with the opposite signs. With one pass, the other members'
            mean loss takes the place of the second loss.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: There is no member, or only one and no second pass to compare it with.

    Examples:
        >>> import torch
        >>> from torch_zodsgt import ZeroOrderGTOptimizer
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = ZeroOrderGTOptimizer(model, estimator=Population(members=64))
        >>> losses = lambda inputs: (model(inputs)[:, 0] - inputs.mean(1)).square()
        >>> for inputs in torch.randn(300, 64, 4):
        ...     loss = optimizer.step(lambda: losses(inputs))
        >>> bool(losses(inputs).mean() < 0.01)
        True
    """

    lr = 1e-3
    gamma = 0.01
    _traits = Traits(
        by_example=True, normalize=True, normalized=MappingProxyType({"lr": 0.02, "gamma": 0.075})
    )

    def __init__(self, members: int = 32, two_sided: bool = True) -> None:
        _validation.switch("two_sided", two_sided)
        self.members = _validation.integer("members", members, at_least=1 if two_sided else 2)
        self.two_sided = two_sided

    @property
    def queries(self) -> tuple[tuple[int, float], ...]:  # type: ignore[override]
        return ((0, 1.0), (0, -1.0)) if self.two_sided else ((0, 1.0),)

    def initial_state(self) -> dict[str, float]:
        return {"has_moved": 0.0, "flat_steps": 0.0}

    def coefficients(self, losses: Tensor, gamma: float, state: dict[str, Tensor]) -> Tensor:
        """Each row's slope along its member's direction, from losses of the shape (rows, passes).

        The slope of a row is 0 if one of its losses is not finite.
        """
        is_finite = losses.isfinite().all(1, keepdim=True)
        losses = losses.where(is_finite, 0.0)
        if self.two_sided:
            return (losses[:, :1] - losses[:, 1:]) / (2 * gamma)
        # A mean that included the member's own rows would shrink its slope.
        totals, counts = (self._of_other_members(each) for each in (losses, is_finite.to(losses)))
        return ((losses - totals / counts) / gamma).where(is_finite & (counts > 0), 0.0)

    def _of_other_members(self, values: Tensor) -> Tensor:
        """For each row, the sum of ``values`` over the rows of all other members."""
        members = torch.arange(len(values), device=values.device) % self.members
        own = values.new_zeros(self.members, 1).index_add_(0, members, values)
        return values.sum() - own[members]

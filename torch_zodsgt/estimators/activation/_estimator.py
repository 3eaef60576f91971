"""The public face of the activation estimator."""

from torch import Tensor

from torch_zodsgt import _validation
from torch_zodsgt.estimators.base import Estimator, Traits


class Activation(Estimator, option="activation"):
    """Perturbs each example's layer outputs instead of the weights (node perturbation).

    The closure must return one loss per example. For a layer z = A h + b and example e::

        z_e ← z_e + γ ξ_e                    ξ: fresh ± signs for each example and unit
        c_e = (loss_e − the others' mean)/γ  two-sided: (loss_e⁺ − loss_e⁻)/2γ
        g_A = mean_e c_e ξ_e h_eᵀ            g_b = mean_e c_e ξ_e

    γ is ``gamma``, or less for outputs below 1. As it goes to zero, the mean of g is the gradient;
    a wider γ gives a slope to a function of steps. One random token or pixel of each example gets
    signs.

    It trains linear, convolution, embedding and normalization layers, whatever lies between them,
    and needs the dense wire. It is at its best with ``normalize=True``. A matrix then steps as if
    its inputs were centred, and each tensor is divided by its own running size, which the agents
    share by gossip.

    Args:
        two_sided: Make a second pass with the opposite signs. That usually learns more per pass.

    Raises:
        TypeError: ``two_sided`` is not a bool.

    Examples:
        >>> import torch
        >>> from torch_zodsgt import ZeroOrderGTOptimizer
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = ZeroOrderGTOptimizer(model, estimator=Activation(two_sided=True), lr=0.1)
        >>> for inputs in torch.randn(100, 32, 4):
        ...     loss = optimizer.step(lambda: (model(inputs)[:, 0] - inputs.sum(1)).square())
        >>> model.weight.detach().round(decimals=2)
        tensor([[1., 1., 1., 1.]])
    """

    lr = 0.01
    _traits = Traits(by_example=True, is_dense=True)

    def __init__(self, two_sided: bool = False) -> None:
        _validation.switch("two_sided", two_sided)
        self.two_sided = two_sided

    @property
    def queries(self) -> tuple[tuple[int, float], ...]:  # type: ignore[override]
        return ((0, 1.0), (0, -1.0)) if self.two_sided else ((0, 1.0),)

    @property
    def gamma(self) -> float:  # type: ignore[override]
        # With one pass, the signs must stand out against the differences between the examples.
        return 0.2 if self.two_sided else 1.0

    def coefficients(self, losses: Tensor, gamma: float, state: dict[str, Tensor]) -> Tensor:
        """Here the leading dimension of ``losses`` is the examples."""
        if self.two_sided:
            return (losses[:, :1] - losses[:, 1:]) / (2 * gamma)
        examples = len(losses)
        return (losses - losses.mean()) * (examples / (examples - 1) / gamma)

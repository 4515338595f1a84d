"""The closed queueing network behind Generalized AsyncSGD: theory, optimiser and simulator."""

from .adam import AdamPath, adam_path
from .bounds import (
    Accuracy,
    Bound,
    LearningConstants,
    balanced_round_bound,
    max_step_size,
    round_bound,
    time_bound,
    time_to_accuracy,
    uniform_round_bound,
)
from .convergence import Convergence, measure_convergence, ordered_alike, unstable_step_size
from .estimates import Estimates, estimate_network
from .network import ClosedNetwork
from .optimize import Optimum, optimize_concurrency, optimize_routing
from .quadratic import Quadratic
from .simulate import simulate_network

__all__ = [
    "Accuracy",
    "AdamPath",
    "Bound",
    "ClosedNetwork",
    "Convergence",
    "Estimates",
    "LearningConstants",
    "Optimum",
    "Quadratic",
    "adam_path",
    "balanced_round_bound",
    "estimate_network",
    "max_step_size",
    "measure_convergence",
    "optimize_concurrency",
    "optimize_routing",
    "ordered_alike",
    "round_bound",
    "simulate_network",
    "time_bound",
    "time_to_accuracy",
    "uniform_round_bound",
    "unstable_step_size",
]

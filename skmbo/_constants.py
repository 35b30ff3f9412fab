"""The constants that were chosen on data. `benchmarks/constants.py` fits and checks them again.

Tolerances, block sizes and limits are not among them, and stand beside the code that they bound.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EdgeConstants:
    """The constants of the edge weights. `skmbo.graph.affinity_graph` gives the formulas."""

    sharpness: float = 4.0  # the last neighbour weighs exp(−sharpness)
    noise_share: float = 0.7  # of the squared distance to the nearest neighbour
    min_degree: float = 0.05  # times the mean; an outlier with weaker edges would freeze
    max_degree: float = 2.0  # times the mean; hubs raise ‖Δ‖, and so the cost of every diffusion


@dataclass(frozen=True)
class Constants:
    """The constants of the labelling, in the order of its steps. docs/method.md explains them."""

    # Potential: the range of its decay rate ρ
    min_decay: float = 0.001  # a slower decay costs more products
    max_decay: float = 0.1  # a faster one barely spreads

    # Masses
    trial_steps: int = 2
    cleaner_cut: float = 0.95  # a near tie goes to the graph's shares: cuts favour even classes
    confidence: float = 0.999  # wide: with few labels, the graph's shares are the better estimate
    chosen_below: float = 0.01  # the chance that a random sample gives counts so even

    # Start
    start_scale: float = 0.5  # of the potential, before it is projected on the simplex
    start_fidelity: float = 0.1

    # Schedule
    long_epsilon_scale: float = 0.15  # over ρ
    max_epsilon: float = 60.0
    last_epsilon: float = 3.0
    long_steps: int = 6

    # Probabilities, fitted for log loss
    smoothing_time: float = 10.0
    state_floor: float = 0.01  # over the number of classes
    state_weight: float = 0.05  # at one label a class
    state_weight_growth: float = 0.1  # with the logarithm of the labels a class
    max_labels_per_class: float = 100.0  # beyond which that weight grows no more
    potential_weight: float = 1.7  # times log(K − class_offset), for K classes
    class_offset: float = 0.5
    potential_ceiling: float = 3.0


FITTED_EDGES = EdgeConstants()
FITTED = Constants()

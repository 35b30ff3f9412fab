"""The constants that were chosen on data.

The scripts in `benchmarks/` fit them again: docs/benchmarks.md says which fits which.
Tolerances, block sizes and limits are not among them, and stand beside the code that they bound.
"""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class EdgeConstants:
    """The constants of the edge weights. `skmbo.graph.affinity_graph` gives the formulas."""

    sharpness: float = 4.0  # the last neighbour weighs exp(−sharpness)
    noise_share: float = 0.7  # of the squared distance to the nearest neighbour
    min_degree: float = 0.05  # times the mean; an outlier with weaker edges would freeze
    max_degree: float = 2.0  # times the mean; hubs raise ‖Δ‖, and so the cost of every diffusion


class Evidence(NamedTuple):
    """Logarithms that the gate weighs the feature models by; or its slope for each of them."""

    baseline: float  # 1
    labels: float  # for each class, levelling off
    columns: float  # their effective number
    graph_roughness: float  # the share of rows whose class changes when the potential is diffused
    kernel_dissent: float  # how far the kernel model is from the potential
    mean_misses: float  # the share of the labels that the class means miss, over chance
    mean_cut: float  # the share of the edge weight that the class means cut, over chance


_KERNEL_GATE = Evidence(
    baseline=7.92,
    labels=0.98,
    columns=-0.95,
    graph_roughness=1.88,
    kernel_dissent=1.73,
    mean_misses=0.05,
    mean_cut=-1.36,
)
_MEAN_GATE = Evidence(
    baseline=7.29,
    labels=-0.32,
    columns=-0.51,
    graph_roughness=1.92,
    kernel_dissent=1.08,
    mean_misses=-2.34,
    mean_cut=0.33,
)


@dataclass(frozen=True)
class Constants:
    """The constants of the labelling, in the order of its steps. docs/method.md explains them."""

    # Potential: the range of its decay rate ρ
    min_decay: float = 0.001  # a slower decay costs more products
    max_decay: float = 0.1  # a faster one barely spreads
    enough_edges: float = 15.0  # at a vertex; with fewer, ρ falls in proportion

    # Feature models
    linear_range: float = 2.0  # in median deviations; beyond it, entries count by their logarithm
    kernel_width: float = 1.0  # times the spread of the rows
    kernel_penalty: float = 0.06
    class_balance: float = 0.5  # 0 weighs all labels alike, and 1 all classes
    relevance_floor: float = 1.0  # added to a column's relevance, which is 1 by chance
    mean_rounds: int = 5
    sharpness_of_scores: float = 8.0  # with which scores become soft labels

    # The log-odds of each feature model against the graph, fitted for accuracy and macro-F1
    kernel_gate: Evidence = _KERNEL_GATE
    mean_gate: Evidence = _MEAN_GATE
    model_bonus: float = 0.8  # those are fitted without the scheme, which adds more of the graph
    enough_labels: float = 100.0  # for each class; there their evidence levels off
    roughness_time: float = 10.0
    gap_weight: float = 5.0  # of the graph's own log-odds, where it finds a gap
    gap_fading: float = 4.0  # the power by which that falls with the number of columns
    clean_cut: float = 0.001  # over chance; below it, a gap counts in any number of columns
    firm_weight: float = 3.0  # of the classes of the graph's trial, in the potential
    firm_cut: float = 0.015  # over chance; above it, they count little
    min_graph_weight: float = 0.05  # the pull is divided by the graph's weight, or by this

    # Networks
    network_steps: int = 6  # of the longest walk that features are averaged over
    network_penalty: float = 0.3  # times the variance of the rows
    network_rounds: int = 3
    network_guess_worth: float = 6.0  # in labels, of all unlabelled nodes of a class
    network_prior: tuple[float, float, float] = (0.7, 0.5, 1.0)  # graph, kernel, means

    # Masses
    trial_steps: int = 2
    cleaner_cut: float = 0.95  # a near tie goes to the graph's shares: cuts favour even classes
    cut_sharpness: float = 20.0  # with which a cleaner cut earns the fractions their votes
    cut_trust: float = 8.0  # those votes
    count_trust: float = 0.04  # the votes of sampled labels, times the root of their number a class
    evenness_sharpness: float = 2.0  # with which counts stop looking chosen as their χ² grows
    chance_gain: float = 1.0  # for each class; a shift must beat the labelled fractions by this
    shift_doubt: float = 3.5  # the log-odds against a shift, before the rows are seen
    shift_trust: float = 0.3  # the votes of the rows' own mix, times the labels a class
    resolution: float = 0.05  # in labels; a smaller share of that mix cannot be told from 0
    draw_sharpness: float = 9.0  # of the softened argmax that the votes are weighed against

    # Calibration on hidden labels: how far its parameters are expected from their defaults
    slope_spread: float = 0.7  # of the logarithm
    bias_spread: float = 0.7
    noise_spread: float = 1.0  # of the logit

    # Labels that may be wrong
    max_noise: float = 0.45  # the share of labels drawn at random; half of it is expected
    noisy_slope: float = 2.0  # times the default slope, which the noise no longer has to flatten
    doubt_balance: float = 0.3  # 0 judges a label under the class mix, and 1 under equal classes
    label_pull: float = 10.0  # times the log-odds of a label

    # The class without labels
    other_decay: float = 0.25  # times ρ: a longer reach has fewer holes between the labels
    other_smoothing: float = 5.0  # the time for which the logarithm of that reach is diffused
    min_guesses: int = 20
    other_caution: float = 0.5  # in errors, taken off its estimated share before seeds are guessed
    other_growth: float = 2.0  # in errors, by which it may then grow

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
    state_weight: float = 0.025  # at one label a class
    state_weight_growth: float = 0.05  # with the logarithm of the labels a class
    max_labels_per_class: float = 100.0  # beyond which that weight grows no more
    potential_weight: float = 1.7  # times log(K − class_offset), for K classes
    class_offset: float = 0.5
    potential_ceiling: float = 3.0
    copy_doubt: float = 2.0  # in labels: the say that the rest of the graph has in a copy's class
    power: float = 0.82  # that the probabilities are raised to, if the labels say nothing
    power_growth: float = 0.15  # its exponent of the number of classes
    power_trust: float = 0.85  # its exponent of the slope that the hidden labels show
    mean_spread: float = 1.2  # in log-odds: how far their mean is expected from the masses
    floor_labels: float = 0.27  # in labels a class, times the feature weight: the base rate's say
    floor_of_graph: float = 0.1  # added to that weight


@dataclass(frozen=True)
class ValidationConstants:
    """The constants of the tools that judge a model by its hidden labels."""

    # The log-odds that the labels are a random sample, before they are seen
    sample_trust: float = 4.0
    chosen_trust: float = 0.5  # under class_prior="graph"

    # Intervals
    imagined_rows: float = 3.0  # half of them right and half wrong
    fold_worth: float = 0.75  # of a tested row: the folds share their labels, and so their errors
    learning_gain: float = 0.9  # the most by which errors fall, over the share of labels added
    learning_labels: float = 100.0  # for each class; beyond them, that fades

    # Pseudo-labels: how far the log-odds of an error are expected from what the model says
    error_spread: float = 0.7
    error_slope_spread: float = 0.3
    class_error_spread: float = 0.7
    pseudo_caution: float = 1.3  # in standard errors of the error rate

    # Wrong labels: their share has a beta prior
    wrong_labels: float = 1.0
    right_labels: float = 13.0
    margin_spread: float = 0.3  # of the logarithm of the slope of the hidden margins
    margin_growth: float = 2.0  # of that logarithm with their share: wrong labels blur the margins


@dataclass(frozen=True)
class AlarmConstants:
    """The constants of the warnings about doubtful input. They change no result."""

    # Markers
    alarm: float = 2.2  # a class whose suspicion and scatter add up to more is named
    marker_name: float = 4.8  # such as "?" or "TBD"
    odd_name: float = 3.3  # such as "none", or 99 among small codes
    series: float = -1.0  # such as 3 beside 4
    majority: float = 4.0  # times the root of the log-odds of a class that has most of all rows
    unknown_scatter: float = -2.5  # where there is no graph
    mixing_error: float = 0.15  # that remains however many labels there are
    mixing_weight: float = 0.5
    excess_weight: float = 0.5  # of the logarithm of a class's labels, over the others' mean
    stray_weight: float = 1.5  # of how clearly a class's rows lie inside others
    doubted_labels: float = 3.0  # of the other classes, counted as missed before any is seen
    mingling: float = 10.0  # times the scatter of 0, where the rows of −1 lie among those of 1
    cohesion: float = 0.5  # of rows that lie together: 0 is chance, and 1 is a cluster

    # X
    dominant_share: float = 0.5  # of the squared distance between rows
    dominant_lead: float = 5.0  # of such a column's spread, over that of the next
    heavy_edge: float = 100.0  # times the heaviest edge of a usual vertex
    heavy_share: float = 0.85  # of all edge weight, that such edges hold
    mistaken_kind: float = 0.4  # the lead of the rows that speak for the other kind of matrix


FITTED_EDGES = EdgeConstants()
FITTED = Constants()
FITTED_VALIDATION = ValidationConstants()
FITTED_ALARMS = AlarmConstants()

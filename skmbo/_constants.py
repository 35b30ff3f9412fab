"""The numbers that were set by hand. The fitted ones are in `_model/coefficients.json`.

Tolerances, block sizes and limits are not among them, and stand beside the code that they bound.
"""

from dataclasses import dataclass

# From the graph to the probabilities. docs/method.md says where each one enters.
DECAY = 0.3  # ρ over the labelled share, so that a label reaches somewhat past the next one
MIN_DECAY = 1e-3  # a slower decay would cost more than about 200 sparse products
LONG_TIME = 0.05  # over ρ: long enough to move a cluster, too short to pass from label to label
SHORT_TIME = 3.0  # about three edges, which evens out single rows and moves no cluster
PILOT_FIDELITY = 0.1  # the default of `fidelity`: enough to keep each class in its place
ROUNDS = 3  # of pilot steps, self-training and Fisher scoring; each is a pass, and few suffice
EM_STEPS = 12  # stopping early keeps EM from chasing the errors of the probabilities
RIDGE = 0.2  # beside a kernel's diagonal or a mean variance of 1; results are flat around it
N_LANDMARKS = 400  # every row is compared with each, so they bound the cost of the kernels
N_SAMPLED = (
    8192  # labels or columns; at twenty for each landmark, it bounds the time and the memory
)
N_RAMPS = 8  # a column's ranks are followed in eighths; sixteenths are no more accurate
N_COMPONENTS = 64  # of the discriminant; half as many lose accuracy on embeddings
COPY_RADIUS = 0.01  # of the distance to the last neighbour; any nearer, a new row is a copy
MIN_GUESSES = 20  # seeds for other_class, so that each of its larger parts gets one
NOVELTY_LEVEL = 0.99  # of the training rows' spacings lie below the radius of other_class


@dataclass(frozen=True)
class EdgeConstants:
    """The constants of the edge weights. `skmbo.graph.affinity_graph` gives the formulas."""

    sharpness: float = 4.0  # the last neighbour weighs exp(−sharpness)
    noise_share: float = 0.7  # of the squared distance to the nearest neighbour
    min_degree: float = 0.05  # times the mean; an outlier with weaker edges would freeze
    max_degree: float = 2.0  # times the mean; hubs raise ‖Δ‖, and so the cost of every diffusion


@dataclass(frozen=True)
class ValidationConstants:
    """The constants of the tools that judge a model by its hidden labels."""

    # The log-odds that the labels are a random sample, before they are seen
    sample_trust: float = 4.0
    chosen_trust: float = 0.5  # under class_prior="graph"

    # Intervals
    pseudo_rows: float = 3.0  # half of them right and half wrong
    fold_worth: float = 0.75  # of a tested row: the folds share their labels, and so their errors
    learning_gain: float = 0.9  # the most by which errors fall, over the share of labels added
    learning_labels: float = 100.0  # for each class; beyond them, that fades

    # Pseudo-labels: how far the log-odds of an error are expected from what the model says
    error_spread: float = 0.7
    error_slope_spread: float = 0.3
    class_error_spread: float = 0.7
    pseudo_caution: float = 2.0  # in standard errors of the error rate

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

    # Labels that teach nothing: their mean leave-one-out AUC
    chance_errors: float = 2.5  # in standard errors above ½; any less may be chance
    useful_lead: float = 0.18  # over ½; unless that is ruled out, the labels are too few to tell

    # Another class mix among the unlabelled rows
    shift_gain: float = 10.0  # a log-likelihood ratio, beyond what chance gives
    shift_size: float = 0.2  # the share of the rows that would have to change class

    # X
    dominant_share: float = 0.5  # of the squared distance between rows
    dominant_lead: float = 5.0  # of such a column's spread, over that of the next
    heavy_edge: float = 100.0  # times the heaviest edge of a usual vertex
    heavy_share: float = 0.85  # of all edge weight, that such edges hold
    mistaken_kind: float = 0.4  # the lead of the rows that speak for the other kind of matrix


FITTED_EDGES = EdgeConstants()
FITTED_VALIDATION = ValidationConstants()
FITTED_ALARMS = AlarmConstants()

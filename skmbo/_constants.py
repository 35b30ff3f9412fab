"""The numbers that were set by hand. The fitted ones are in `_model/coefficients.json`.

Only those that change a label are here. Tolerances, limits and the numbers of the tools and the
warnings stand beside their code.
"""

# From a table to rows of numbers. docs/input.md says how the columns are read.
STEP_LEVEL = 0.75  # the quantile of a column's distances from its median that makes its step
LINEAR_STEPS = 2.0  # beyond them the scale turns logarithmic, so that no tail decides
UNIT_RATIO = 3.0  # columns of one unit differ by less: pixels, embeddings, the lengths of a flower
CATEGORY_STEP = 0.7  # so that two categories lie one step apart, as the two values of a flag do
GAP_STEP = 0.3  # gaps often tell nothing; where they do, the learners find their flags at any size
TIME_STEP = 0.5  # so that the four numbers of a time together count as one column

# From the graph to the probabilities. docs/method.md says where each one enters.
DECAY = 0.3  # ρ over the labelled share, so that a label reaches somewhat past the next one
MIN_DECAY = 1e-3  # on a large network that has no coarse graph; it allows about 200 products
LONG_TIME = 0.05  # over ρ: long enough to move a cluster, too short to pass from label to label
SHORT_TIME = 3.0  # about three edges, which evens out single rows and moves no cluster
PILOT_FIDELITY = 0.1  # the default of `fidelity`: enough to keep each class in its place
ROUNDS = 3  # of pilot steps, self-training and Fisher scoring; each is a pass, and few suffice
EM_STEPS = 12  # stopping early keeps EM from chasing the errors of the probabilities
RIDGE = 0.2  # beside a kernel's diagonal or a mean variance of 1; results are flat around it
N_LANDMARKS = 400  # every row is compared with each, so they bound the cost of the kernels
N_SAMPLED = 8192  # labels or columns; twenty for each landmark bound the time and the memory
N_RAMPS = 8  # a column's ranks are followed in eighths; sixteenths are no more accurate
N_COMPONENTS = 64  # of the discriminant; half as many lose accuracy on embeddings
MIXTURE_DAMPING = 0.5  # of the evidence for the mixture on prior_proba; at 1 it evens classes out
N_FOLDS = 5  # each is one more fit of the user's estimator
PROBABILITY_FLOOR = 0.1  # times a class's share, is added to that estimator's, which may be 0
COPY_RADIUS = 0.01  # of the distance to the last neighbour; any nearer, a new row is a copy
MIN_GUESSES = 20  # seeds for other_class, so that each of its larger parts gets one
NOVELTY_LEVEL = 0.99  # of the training rows' spacings lie below the radius of other_class

# Batches.
APART = 0.5  # labels with fewer edges to the other rows, beside chance, are a batch of their own
LEAST_EFFECT = 0.015  # of such a batch; near copies lie apart too, and show less
STRANGE = 1 / 3  # a batch with less of the labels, beside its share of the other rows, lacks labels
MIX_ERRORS = (
    0.25,
    0.1,
)  # of a batch's class shares: taken from the labels, and once it is classified
FAMILIAR = 0.3  # of a class's usual potential; in a batch without labels, less is other_class
LINEAR_RANGE = 32.0  # times the learners' own; an offset adds up only where the scale is linear

# The coarse graph.
N_CENTRES = 6000  # beside the seeds; 4,000 lose half a point on images, and 8,000 cost a third more
MAX_COARSE_EDGES = 0.25  # of a network's edges; meshes keep far fewer, and citations far more
COARSE_NEIGHBORS = 10  # the weaker edges between aggregates only blur, and cost time
COARSE_BLUR = 3.0  # aggregates straddle the classes' borders, and a cut is about so much larger
SPARSITY_POWER = 1.5  # of a neighbourhood's radius; without it, labels leak across valleys

# The edge weights. `skmbo.graph.affinity_graph` gives the formulas.
EDGE_SHARPNESS = 4.0  # the last neighbour weighs exp(−4)
NOISE_SHARE = 0.7  # of the squared distance to the nearest neighbour
MIN_DEGREE = 0.05  # times the mean; an outlier with weaker edges would freeze
MAX_DEGREE = 2.0  # times the mean; hubs raise ‖Δ‖, and so the cost of every diffusion

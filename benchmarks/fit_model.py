"""Fit all coefficients of the model together, and report on whole sets that were left out.

It needs PyTorch, which differentiates the package's own stacking and share estimate.
"""

import json
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from copy import copy
from functools import cached_property, partial
from pathlib import Path

import batch_tasks
import joblib
import numpy as np
import outside_tasks
import pandas as pd
import share_tasks
import tasks
import torch
from measure import options, quietly, report
from sources import MAIN_SETS

import skmbo
from skmbo._learners import LEARNERS
from skmbo._model.evidence import OF_BATCHES, Evidence
from skmbo._model.shares import estimate_shares, shares_by_batch, with_labels
from skmbo._model.stacking import fitted_coefficients, softmax, stack, weigh_labels

PACKAGE = Path(skmbo.__file__).parent
COEFFICIENTS = PACKAGE / "_model/coefficients.json"
TASKS = {
    "labels": tasks.examples_of,
    "outside": outside_tasks.examples_of,
    "batches": batch_tasks.examples_of,
}
FEATURELESS = [name for name, learner in LEARNERS.items() if not learner.uses_features]
SCORE_WEIGHT = 12.0  # of the mean of accuracy and macro-F1, beside the log loss
SEED_WEIGHT = 2.0  # of the log loss of the labelled rows' true classes, which teaches the noise
SHORTFALL_WEIGHT = 2.0  # of a point below what the scores, or the labels, would give alone
SHARPNESS = 10.0  # of the soft argmax that makes that score smooth
SIDE_STEPS = 0.15  # the share of the steps that are also taken on the graph alone, or unpinned
DOUBT = 4.0  # unpinned, tasks with wrong labels count this much more, and the others less
PENALTY = 1e-4  # on the squared distance of the coefficients from where they start
BATCH_SIZE, BATCHES_A_STEP, LEARNING_RATE = 96, 6, 0.08
REFIT_PACE = 0.5  # from the present coefficients, steps are so much shorter, and stay closer


def initial_coefficients(learners):
    """Return the model's terms. Those that are positive are given by their logarithms."""

    def terms(names, intercept=0.0):
        return {"intercept": intercept} | dict.fromkeys(names, 0.0)

    size, quality = ["classes", "labels"], ["cut", "misses", "disagreement"]
    features = ["columns", "rank", "flags", "network"]
    task = [*size, *quality, *features, "clumping"]
    outside = ["guessed", "by scores"]  # both are 0 without prior_proba
    batches = [*OF_BATCHES, "aligned", "apart and weak"]  # all are 0 without batches
    counts = [*task, "gain", "evenness", "skew", "noise", *outside, *batches]
    gate = [*size, *quality, "clumping", *(f"mean {name}" for name in quality)]
    floors = {"cut": 1e-3, "flags": 0.1, "network": 1.0, "clumping": 0.2}
    centres = {"classes": -1.2, "labels": -2.3, "misses": -0.7, "network": 0.0, "clumping": -1.6}
    centres["flags"] = np.log(floors["flags"])  # so that its terms vanish where there are no flags

    def gate_of(learner):
        if learner.source == "labels":
            return terms(gate + features * learner.uses_features)
        own = {"misses": -1.5, "mean misses": 1.5}
        if learner.source == "batch":
            own |= terms(OF_BATCHES, -3.0) | {"apart": 2.0, "offsets": 2.0}
        if learner.source == "prior_proba":
            own |= {"guessed": 0.0, "trust": 1.0, "coherence": 0.0}
        return terms(gate + features) | own

    return {
        "statistics": {
            name: {"floor": np.log(floors.get(name, 0.02)), "centre": centres.get(name, -2.0)}
            for name in task
        },
        "sharpness": 1.5,
        "coherence": -3.0,
        "trust": {"odds": 1.0, "hits": 0.5, "sharpness": 1.0, "least": -5.0},
        "learners": {
            name: {"saturation": -1.5, "gate": gate_of(LEARNERS[name])} for name in learners
        },
        "total weight": terms([*task, "doubt", *outside, "by estimator", *batches], 1.0),
        "label worth": {"intercept": 1.5, "clumping": -2.0, "apart": 0.0, "strangers": 0.0},
        "prior variance": {"weight": -1.0, "all weights": -1.5, "noise": 0.5}
        | dict.fromkeys(["by scores", "by estimator"], 0.0),
        "bias precision": terms([*size, "clumping", *outside, "by estimator", "strangers"], 1.0),
        "noise": terms([*size, *quality, "doubt"], -2.5),
        "EM pseudo-counts": terms([*size, *outside], -0.5),
        "evenness": 0.7,
        "shift": terms(counts, -1.0),
        "label pseudo-counts": terms(counts),
        "remoteness floor": -2.0,
        "rarity": terms(["flags"], -1.5),
        "firmness": terms(counts),
        "floor": terms([*size, *outside, *batches], -4.0),
        "exponent": terms(
            [*size, "evenness", "skew", "misses", "clumping", *outside, "strangers"], -1.0
        ),
        "batch shares": {
            "row worth": 1.0,
            "label worth": 0.0,
            "pseudo-counts": terms([*size, "misses", "apart", "offsets"], 2.5) | {"skew": -1.0},
        },
        "copy worth": 1.5,
    }


def each_number(function, tree):
    if isinstance(tree, dict):
        return {name: each_number(function, branch) for name, branch in tree.items()}
    return function(tree)


class Minibatch:
    """Examples that have the same kinds of evidence and as many classes, as tensors."""

    def __init__(self, examples):
        self.examples, self.learners = examples, examples[0].learners
        evidence = Evidence(*zip(*(each.evidence for each in examples), strict=True))
        statistics = {name: joined([s[name] for s in evidence[-1]]) for name in evidence[-1][0]}
        self.evidence = Evidence(*map(joined, evidence[:-1]), statistics)
        self.rows = tasks.Rows(*map(joined, zip(*(each.rows for each in examples), strict=True)))

    @cached_property
    def to_beat(self):
        """Return the better accuracy of any outside evidence alone, and of a plain fit."""
        rows, present = self.rows, each_number(torch.tensor, fitted_coefficients())
        plain = [name for name in LEARNERS if LEARNERS[name].source == "labels"]
        if self.evidence.statistics["untold"].any() or rows.members.shape[-1] > 1:
            return self.without_batches().judge(present, plain, SHARPNESS)[1]
        if not (outside := {"prior_proba", "estimator"} & {*self.learners}):
            return torch.zeros(len(self.examples))
        found = softmax(1e4 * rows.scores[:, self.learners.index(min(outside))])
        alone = ((found * rows.truth).sum(axis=2) * rows.weights).sum(axis=1)
        has_labels = self.evidence.guessed.sum(axis=1) == 0
        return torch.maximum(alone, has_labels * self.judge(present, plain, SHARPNESS)[1])

    def without_batches(self):
        """Return the same examples, as a fit would see them that knew of no batch."""
        twin, statistics = copy(self), self.evidence.statistics
        zeros = {name: 0 * statistics[name] for name in OF_BATCHES}
        twin.evidence = self.evidence._replace(statistics=statistics | zeros)
        twin.rows = self.rows._replace(members=self.rows.members[..., :1])
        return twin

    def judge(self, coefficients, learners, sharpness, pin_labels=True):
        """Return the figures of `judge` for each example, by some of the learners."""
        names = [name for name in self.learners if name in learners]
        evidence, rows = self.evidence, self.rows
        if len(names) < len(self.learners):
            kept = [self.learners.index(name) for name in names]
            rows = rows._replace(scores=rows.scores.mT[:, kept].mT)
            evidence = evidence._replace(
                left_out=evidence.left_out.mT[:, kept].mT,
                overlaps=evidence.overlaps[:, kept][:, :, kept],
                statistics={name: values[:, kept] for name, values in evidence.statistics.items()},
            )
        return torch.vmap(partial(judge, coefficients, names, sharpness, pin_labels))(
            evidence, rows
        )


def joined(arrays):
    """Pad the arrays with zeros and stack them. Long axes are stored last, which is faster."""
    shape = np.max([np.shape(each) for each in arrays], axis=0)
    stacked = torch.zeros(len(arrays), *shape.astype(int))
    if len(shape) > 1:
        stacked = stacked.mT.contiguous().mT
    for target, each in zip(stacked, arrays, strict=True):
        target[tuple(map(slice, np.shape(each)))] = torch.tensor(each)
    return stacked


def judge(coefficients, names, sharpness, pin_labels, evidence, rows):
    """Label as a fit does, without the scheme. Return log loss, accuracy, F1, seeds' loss."""
    stacked = stack(names, evidence, coefficients, None, pin_labels)
    logits, weights, truth = stacked.logits(rows.scores), rows.weights, rows.truth
    calibration, _ = estimate_shares(
        logits, weights, rows.count, stacked, evidence.totals, coefficients
    )
    if rows.members.shape[1] > 1:
        terms = rows.count, rows.members, rows.batch_labels, calibration, stacked, coefficients
        by_batch, calibration = shares_by_batch(logits, weights, *terms)
        logits = logits + rows.members @ by_batch
    probabilities = calibration.probabilities(logits)
    probabilities = with_labels(probabilities, rows.labels_of_copies, coefficients)
    found = softmax(sharpness * calibration.decisions(probabilities))
    right, sizes = weights @ (found * truth), weights @ truth
    f1 = (2 * right / (sizes + weights @ found + 1e-9)).sum() / (sizes > 0).sum()
    log_loss = -weights @ torch.log((probabilities * truth).sum(axis=1) + 1e-4)
    beliefs = weigh_labels(rows.seed_labels, stacked.logits(evidence.left_out), stacked)
    at_seeds = -(rows.seed_truth * torch.log(beliefs + 1e-4)).sum() / (rows.seed_truth.sum() + 1)
    return log_loss, right.sum(), f1, at_seeds


def in_batches(examples):
    alike, batches = defaultdict(list), []
    for position in np.random.default_rng(0).permutation(len(examples)):
        each = examples[position]
        origins = each.rows.members.shape[1] > 1, each.evidence.statistics["untold"][0]
        alike[each.learners, len(each.evidence.totals), origins].append(each)
    for members in alike.values():
        count = -(-len(members) // BATCH_SIZE)
        batches += [Minibatch(members[start::count]) for start in range(count)]
    return batches


def losses(batch, coefficients, learners, pin_labels=True):
    log_loss, accuracy, f1, at_seeds = batch.judge(coefficients, learners, SHARPNESS, pin_labels)
    shortfall = (batch.to_beat - accuracy).clip(min=0) if len(learners) > len(FEATURELESS) else 0
    score = (accuracy + f1) / 2 - SHORTFALL_WEIGHT * shortfall
    return log_loss + SEED_WEIGHT * at_seeds - SCORE_WEIGHT * score


def updated(tree, present):
    """Return the tree with those of its numbers that `present` has."""
    if not isinstance(tree, dict):
        return present
    return {k: updated(each, present[k]) if k in present else each for k, each in tree.items()}


def without(tree, terms):
    """Return the tree without the branches that have these names."""
    if not isinstance(tree, dict):
        return tree
    return {key: without(each, terms) for key, each in tree.items() if key not in terms}


def as_variables(tree, terms, numbers, path=()):
    """Return tensors. Those under the named `terms`, or else all, join the `numbers` to fit."""
    if isinstance(tree, dict):
        return {key: as_variables(each, terms, numbers, (*path, key)) for key, each in tree.items()}
    number = torch.tensor(float(tree), requires_grad=not terms or bool({*path} & {*terms}))
    numbers += [number] * number.requires_grad
    return number


def fit(examples, learners, n_epochs, present, terms=()):
    """Minimise the log loss less the smoothed score, by Adam, from any `present` coefficients."""
    initial = updated(initial_coefficients(learners), present)
    pace = REFIT_PACE if initial == present else 1
    # A group of sets counts by the fourth root of their number, so that no one kind decides.
    n_sets = Counter(group for group, _ in {(each.group, each.data) for each in examples})
    n_examples = Counter(each.group for each in examples)

    def worth(each):
        return each.weight * n_sets[each.group] ** 0.25 / n_examples[each.group]

    batches, numbers = in_batches(examples), []
    scale = len(batches) / sum(map(worth, examples))

    coefficients = as_variables(initial, terms, numbers)
    start, rng = torch.stack(numbers).detach(), np.random.default_rng(0)
    featureless = [name for name in learners if name in FEATURELESS]
    order = np.concatenate([rng.permutation(len(batches)) for _ in range(n_epochs)])
    steps = np.array_split(order, -(-len(order) // BATCHES_A_STEP))
    optimizer = torch.optim.Adam(numbers, betas=(0.9, 0.99), foreach=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, pace * LEARNING_RATE, len(steps) + 20, pct_start=0.1, cycle_momentum=False
    )
    for step in steps:
        optimizer.zero_grad()
        for batch in (batches[position] for position in step):
            weights = torch.tensor([worth(each) for each in batch.examples])
            is_noisy = torch.tensor(["noisy" in each.regime for each in batch.examples])
            loss = PENALTY / pace**2 * ((torch.stack(numbers) - start) ** 2).sum()
            loss = loss + scale * weights @ losses(batch, coefficients, learners)
            if rng.random() < SIDE_STEPS:
                loss = loss + scale * weights @ losses(batch, coefficients, featureless)
            if rng.random() < SIDE_STEPS:
                weights *= torch.where(is_noisy, DOUBT, 1 / DOUBT)
                loss = loss + scale * weights @ losses(batch, coefficients, learners, False)
            loss.backward()
        torch.nn.utils.clip_grad_norm_(numbers, 3.0, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
    return each_number(lambda number: round(number.item(), 3), coefficients)


def fit_without(left_out, learners, present, examples, n_epochs, terms=()):
    """Return the coefficients, and their figures on the sets that were `left_out`."""
    kept = [each for each in examples if each.data not in left_out]
    coefficients = fit(kept, learners, n_epochs, present, terms)
    tensors, rows = each_number(torch.tensor, coefficients), []
    for batch in in_batches([each for each in examples if each.data in left_out]):
        figures = zip(batch.examples, *batch.judge(tensors, learners, 1e4)[:3], strict=True)
        rows += [
            (e.group, e.regime, float(loss), float(50 * (a + f1))) for e, loss, a, f1 in figures
        ]
    return coefficients, pd.DataFrame(rows, columns=["group", "regime", "log loss", "score"])


def cached_examples(cache, sources, examples_of, data, n_draws):
    """Run the learners, unless they have run on these rows since their `sources` changed."""
    path = cache / f"{data.name}-{joblib.hash((sources, examples_of, data, n_draws))}.joblib"
    if not path.exists():
        joblib.dump(examples_of(data, n_draws), path)
    return joblib.load(path)


def gather(kinds, paths, sets, args, processes):
    """Return the examples of all sets. They are cached until one of the `paths` changes."""
    (cache := args.out / "scores").mkdir(parents=True, exist_ok=True)
    paths = [*paths, *PACKAGE.glob("_learners/*.py"), *PACKAGE.glob("_input/*.py")]
    paths += [PACKAGE / "_constants.py", *Path(__file__).parent.glob("*tasks.py")]
    sources = [path.read_text("utf-8") for path in sorted(paths)]
    n_sets = Counter(data.group for data in sets)
    n_draws = [1 if args.tiny else int(np.clip(120 / n_sets[data.group], 2, 5)) for data in sets]
    examples = []
    for examples_of in kinds:
        parts = processes.map(partial(cached_examples, cache, sources, examples_of), sets, n_draws)
        examples += [each for part in parts for each in part]
    print(f"{len(examples):,} tasks from {dict(n_sets)}", flush=True)
    return examples


def save(coefficients, args):
    """Keep those that were not fitted now."""
    path = args.out / COEFFICIENTS.name if args.tiny else COEFFICIENTS
    present = json.loads(COEFFICIENTS.read_text())
    path.write_text(
        json.dumps({"intervals": present.get("intervals")} | coefficients, indent=1) + "\n"
    )


def fit_intervals(sets, folds, args, processes):
    """Fit those of `estimate_shares`, on whole fits by the present coefficients."""
    paths = [*PACKAGE.glob("_model/*.py"), PACKAGE / "model_selection/_shares.py"]
    counts = gather([share_tasks.examples_of], paths, sets, args, processes)
    save(json.loads(COEFFICIENTS.read_text()) | {"intervals": share_tasks.fit(counts)}, args)
    runs = []
    for fold in folds:
        intervals = share_tasks.fit([each for each in counts if each.data not in fold])
        runs.append(share_tasks.judge([each for each in counts if each.data in fold], intervals))
    for figure in ("holds", "width") if folds else ():
        table = pd.concat(runs).pivot_table(figure, "regime", "group", margins=True)
        report(table, f"left_out_intervals_{figure}", args.out)


def fit_stacking(sets, folds, args, processes):
    paths = [PACKAGE / f"_model/{name}.py" for name in ("alignment", "origins", "posing")]
    examples = gather([TASKS[kind] for kind in args.tasks], paths, sets, args, processes)
    variants = {"all": list(LEARNERS)}
    if "ablation" in args.parts:
        variants |= {f"no {out}": [name for name in LEARNERS if name != out] for out in LEARNERS}
    options = {"examples": examples, "n_epochs": args.epochs, "terms": args.terms}
    run = partial(processes.submit, fit_without, **options)
    present = json.loads(COEFFICIENTS.read_text())
    del present["intervals"]
    anew = without(present, args.terms) if args.terms else {}
    final = (
        run([], variants["all"], anew if args.anew else present) if "fit" in args.parts else None
    )
    # These start anew, since the present coefficients have seen the sets that are left out.
    jobs = {name: [run(fold, own, anew) for fold in folds] for name, own in variants.items()}
    if final:
        save(final.result()[0], args)
    if not folds:
        return
    runs = pd.concat(job.result()[1].assign(model=name) for name in jobs for job in jobs[name])
    left_out = [(fold, job.result()[0]) for fold, job in zip(folds, jobs["all"], strict=True)]
    (args.out / "coefficients_by_fold.json").write_text(json.dumps(left_out))
    for figure, digits in ("score", 1), ("log loss", 3):
        name, whole = figure.replace(" ", "_"), runs[runs.model == "all"]
        report(whole.pivot_table(figure, "regime", "group"), f"left_out_{name}", args.out, digits)
        if len(variants) > 1:
            means = runs.pivot_table(figure, "model", "group", sort=False)
            report(means.drop("all") - means.loc["all"], f"learners_{name}", args.out, digits)


def set_up():
    quietly()
    torch.set_num_threads(1)


if __name__ == "__main__":
    parser = options(__doc__, ["fit", "left_out", "ablation", "intervals"])
    parser.add_argument("--sets", nargs="+", default=list(MAIN_SETS), metavar="NAME")
    parser.add_argument("--folders", nargs="+", default=[], help="of further sets, as .npz or .csv")
    parser.add_argument("--folds", type=int, default=2, help="of whole sets, each left out in turn")
    parser.add_argument("--epochs", type=int, default=13)
    parser.add_argument("--anew", action="store_true", help="not from the present coefficients")
    parser.add_argument("--terms", nargs="+", default=[], help="fit only these terms and learners")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.set_defaults(parts=["fit", "left_out", "intervals"])
    args = parser.parse_args()
    if args.tiny:
        args.sets, args.folds, args.epochs = ["iris", "wine"], 2, 1
    if args.parts == ["fit"]:
        args.folds = 0
    warnings.simplefilter("ignore")
    sets = tasks.data_sets(args.sets, args.folders)
    names = list(dict.fromkeys(data.name for data in sets))  # a table may come raw and encoded
    folds = [names[start :: args.folds] for start in range(args.folds)]
    if args.parts != ["intervals"]:
        with ProcessPoolExecutor(initializer=set_up) as processes:
            fit_stacking(sets, folds, args, processes)
    if "intervals" in args.parts:  # in new processes, which read the new coefficients
        with ProcessPoolExecutor(initializer=set_up) as processes:
            fit_intervals(sets, folds, args, processes)

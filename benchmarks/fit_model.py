"""Fit all coefficients of the model together, and report on whole sets that were left out.

It needs PyTorch, which differentiates the package's own stacking and share estimate.
"""

import json
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import tasks
import torch
from measure import options, quietly, report
from sources import MAIN_SETS

import skmbo
from skmbo._learners import LEARNERS
from skmbo._model.shares import estimate_shares, with_labels
from skmbo._model.stacking import Evidence, softmax, stack, weigh_labels

PACKAGE = Path(skmbo.__file__).parent
SCORE_WEIGHT = 12.0  # of the mean of accuracy and macro-F1, beside the log loss
SEED_WEIGHT = 2.0  # of the log loss of the labelled rows' true classes, which teaches the noise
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
    counts = [*task, "gain", "evenness", "skew", "noise"]
    gate = [*size, *quality, "clumping", *(f"mean {name}" for name in quality)]
    floors = {"cut": 1e-3, "flags": 0.1, "network": 1.0, "clumping": 0.2}
    centres = {"classes": -1.2, "labels": -2.3, "misses": -0.7, "network": 0.0, "clumping": -1.6}
    centres["flags"] = np.log(floors["flags"])  # so that its terms vanish where there are no flags
    return {
        "statistics": {
            name: {"floor": np.log(floors.get(name, 0.02)), "centre": centres.get(name, -2.0)}
            for name in task
        },
        "sharpness": 1.5,
        "learners": {
            name: {
                "saturation": -1.5,
                "gate": terms(gate + features * LEARNERS[name].uses_features),
            }
            for name in learners
        },
        "total weight": terms([*task, "doubt"], 1.0),
        "label worth": {"intercept": 1.5, "clumping": -2.0},
        "prior variance": {"weight": -1.0, "all weights": -1.5, "noise": 0.5},
        "bias precision": terms([*size, "clumping"], 1.0),
        "noise": terms([*size, *quality, "doubt"], -2.5),
        "EM pseudo-counts": terms(size, -0.5),
        "evenness": 0.7,
        "shift": terms(counts, -1.0),
        "label pseudo-counts": terms(counts),
        "remoteness floor": -2.0,
        "rarity": terms(["flags"], -1.5),
        "firmness": terms(counts),
        "floor": terms(size, -4.0),
        "exponent": terms([*size, "evenness", "skew", "misses", "clumping"], -1.0),
        "copy worth": 1.5,
    }


def each_number(function, tree):
    if isinstance(tree, dict):
        return {name: each_number(function, branch) for name, branch in tree.items()}
    return function(tree)


class Batch:
    """Examples that have the same learners and as many classes, as tensors."""

    def __init__(self, examples):
        self.examples, self.learners = examples, examples[0].learners
        evidence = Evidence(*zip(*(each.evidence for each in examples), strict=True))
        statistics = {name: joined([s[name] for s in evidence[-1]]) for name in evidence[-1][0]}
        self.evidence = Evidence(*map(joined, evidence[:-1]), statistics)
        self.rows = tasks.Rows(*map(joined, zip(*(each.rows for each in examples), strict=True)))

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
        alike[each.learners, len(each.evidence.totals)].append(each)
    for members in alike.values():
        count = -(-len(members) // BATCH_SIZE)
        batches += [Batch(members[start::count]) for start in range(count)]
    return batches


def losses(batch, coefficients, learners, pin_labels=True):
    log_loss, accuracy, f1, at_seeds = batch.judge(coefficients, learners, SHARPNESS, pin_labels)
    return log_loss + SEED_WEIGHT * at_seeds - SCORE_WEIGHT * (accuracy + f1) / 2


def updated(tree, present):
    """Return the tree with those of its numbers that `present` has."""
    if not isinstance(tree, dict):
        return present
    return {k: updated(each, present[k]) if k in present else each for k, each in tree.items()}


def as_variables(tree, terms, numbers, name=""):
    """Return tensors. Those of the named `terms`, or else all, join the `numbers` to fit."""
    if isinstance(tree, dict):
        return {key: as_variables(each, terms, numbers, key) for key, each in tree.items()}
    number = torch.tensor(float(tree), requires_grad=not terms or name in terms)
    numbers += [number] * number.requires_grad
    return number


def fit(examples, learners, n_epochs, present, terms=()):
    """Minimise the log loss less the smoothed score, by Adam, from any `present` coefficients."""
    initial, pace = updated(initial_coefficients(learners), present), REFIT_PACE if present else 1
    # A group of sets counts by the fourth root of their number, so that no one kind decides.
    n_sets = Counter(group for group, _ in {(each.group, each.data) for each in examples})
    n_examples = Counter(each.group for each in examples)

    def worth(each):
        return tasks.WEIGHTS[each.regime] * n_sets[each.group] ** 0.25 / n_examples[each.group]

    batches, numbers = in_batches(examples), []
    scale = len(batches) / sum(map(worth, examples))

    coefficients = as_variables(initial, terms, numbers)
    start, rng = torch.stack(numbers).detach(), np.random.default_rng(0)
    on_graph = [name for name in learners if not LEARNERS[name].uses_features]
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
                loss = loss + scale * weights @ losses(batch, coefficients, on_graph)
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


def cached_examples(cache, sources, data, n_draws):
    """Run the learners, unless they have run on these rows since their `sources` changed."""
    path = cache / f"{data.name}-{joblib.hash((sources, data, n_draws))}.joblib"
    if not path.exists():
        joblib.dump(tasks.examples_of(data, n_draws), path)
    return joblib.load(path)


def main(args, processes):
    sets, cache = tasks.data_sets(args.sets, args.folders), args.out / "scores"
    cache.mkdir(parents=True, exist_ok=True)
    paths = [*PACKAGE.glob("_learners/*.py"), *PACKAGE.glob("_input/*.py")]
    paths += [PACKAGE / "_constants.py", Path(tasks.__file__)]
    sources = [path.read_text("utf-8") for path in sorted(paths)]
    n_sets = Counter(data.group for data in sets)
    n_draws = [1 if args.tiny else int(np.clip(120 / n_sets[data.group], 2, 5)) for data in sets]
    parts = processes.map(partial(cached_examples, cache, sources), sets, n_draws)
    examples = [each for part in parts for each in part]
    print(f"{len(examples):,} tasks from {dict(n_sets)}", flush=True)

    names = list(dict.fromkeys(data.name for data in sets))  # a table may come raw and encoded
    folds = [names[start :: args.folds] for start in range(args.folds)]
    variants = {"all": list(LEARNERS)}
    if "ablation" in args.parts:
        variants |= {f"no {out}": [name for name in LEARNERS if name != out] for out in LEARNERS}
    run = partial(processes.submit, fit_without, examples=examples, n_epochs=args.epochs)
    present = {} if args.anew else json.loads((PACKAGE / "_model/coefficients.json").read_text())
    final = run([], variants["all"], present, terms=args.terms) if "fit" in args.parts else None
    # These start anew, since the present coefficients have seen the sets that are left out.
    jobs = {name: [run(fold, own, {}) for fold in folds] for name, own in variants.items()}
    if final:
        path = args.out if args.tiny else PACKAGE / "_model"
        (path / "coefficients.json").write_text(json.dumps(final.result()[0], indent=1) + "\n")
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
    parser = options(__doc__, ["fit", "left_out", "ablation"])
    parser.add_argument("--sets", nargs="+", default=list(MAIN_SETS), metavar="NAME")
    parser.add_argument("--folders", nargs="+", default=[], help="of further sets, as .npz or .csv")
    parser.add_argument("--folds", type=int, default=2, help="of whole sets, each left out in turn")
    parser.add_argument("--epochs", type=int, default=13)
    parser.add_argument("--anew", action="store_true", help="not from the present coefficients")
    parser.add_argument("--terms", nargs="+", default=[], help="fit only these statistics' terms")
    parser.set_defaults(parts=["fit", "left_out"])
    args = parser.parse_args()
    if args.tiny:
        args.sets, args.folds, args.epochs = ["iris", "wine"], 2, 1
    if args.parts == ["fit"]:
        args.folds = 0
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(initializer=set_up) as processes:
        main(args, processes)

"""Time fits on a GPU, and on more and more cores. Run it with nothing else running."""

import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from measure import accuracy, draw_labels, options, report, seconds, stage_times
from sources import mixture

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.graph import nearest_neighbors

N_NEIGHBORS = MBO().n_neighbors
MOST_ROWS_FOR_EXACT = 100_000  # on the CPU
GROUP_SIZE, SPARE_GROUPS, QUERIES_AT_ONCE = 64, 5, 2048


def gpu(args):
    shapes = [(700, 16)] if args.tiny else [(70_000, 784), (1_000_000, 384)]
    table = {}
    for n_rows, n_features in shapes:
        table[f"{n_rows:,} x {n_features}"] = compare_paths(n_rows, n_features, args)
        report(pd.DataFrame(table), "gpu", args.out, 3)  # a run that is cut short keeps its figures


def compare_paths(n_rows, n_features, args):
    import torch

    X, truth = mixture(n_rows, n_features)
    y, queries = draw_labels(truth, "5 a class", seed=0), mixture(n_rows // 10, n_features, seed=1)
    on_device, on_cpu, figures = MBO(device=args.device), MBO(), {}
    for name, model in {"device": on_device, "CPU": on_cpu}.items():
        times = time_fit(model, X, y, args.repeats)
        times[f"predict {n_rows // 10:,} rows"] = seconds(model.predict, queries[0])
        times["predict them again"] = seconds(model.predict, queries[0])
        figures |= {f"{name}: {what}, s": time for what, time in times.items()}
        figures[f"{name}: accuracy, %"] = accuracy(model.transduction_, truth, y)
    figures["CPU's fit over the device's"] = figures["CPU: fit, s"] / figures["device: fit, s"]

    from_tensor = partial(MBO(device=args.device).fit, torch.from_numpy(X).to(args.device), y)
    figures["device: fit from a tensor, s"] = seconds(from_tensor, repeats=args.repeats)
    del from_tensor
    if n_rows <= MOST_ROWS_FOR_EXACT:
        exact = MBO(neighbors_algorithm="exact").fit_predict(X, y)
        figures["labels as by the CPU's exact fit, %"] = agreement(on_device.transduction_, exact)
    return figures | compare_searches(X, args)


def time_fit(model, X, y, repeats):
    """Return the seconds of the quickest fit, and of its stages."""
    runs = []
    for _ in range(repeats):
        with stage_times() as stages:
            total = seconds(model.fit, X, y)
        runs.append({"fit": total, **stages, "outside the stages": total - stages.total()})
    return min(runs, key=lambda run: run["fit"])


def agreement(labels, others):
    return 100 * np.mean(labels == others)


def compare_searches(X, args):
    search = partial(nearest_neighbors, X, N_NEIGHBORS, device=args.device)
    bare_search = partial(search_barely, X, args.device)
    exact, found = search().indices, bare_search()
    ours, bare = (seconds(each, repeats=args.repeats) for each in (search, bare_search))
    return {
        "nearest_neighbors on the device, s": ours,
        "bare search, s": bare,
        "ours over the bare search": ours / bare,
        "recall of the bare search": (exact[:, :, None] == found[:, None]).any(axis=2).mean(),
    }


def search_barely(X, device):
    """Return each row's neighbours by plain PyTorch, with no guard against rounding.

    Products in half precision pick the best groups of rows, which single precision ranks again.
    """
    import torch
    from torch.nn.functional import pad

    rows = torch.from_numpy(X).to(device)
    rows = (rows - rows.mean(dim=0)) / (rows.std() * X.shape[1] ** 0.5)
    n_filling, n_extra = -len(rows) % GROUP_SIZE, 8 - X.shape[1] % 8
    points = pad(rows.half(), (0, n_extra, 0, n_filling))
    points[:, -1] = pad(rows.square().sum(dim=1) / -2, (0, n_filling), value=-1e4)
    members, found = torch.arange(GROUP_SIZE, device=device), []
    for queries in rows.split(QUERIES_AT_ONCE):
        scores = pad(queries.half(), (0, n_extra), value=1) @ points.T
        scores = scores.view(len(queries), -1, GROUP_SIZE)
        best = scores.amax(dim=2).topk(min(N_NEIGHBORS + 1 + SPARE_GROUPS, scores.shape[1])).indices
        listed = scores.gather(1, best[:, :, None].expand(-1, -1, GROUP_SIZE)).flatten(1)
        places = listed.topk(2 * N_NEIGHBORS).indices
        candidates = (best[:, :, None] * GROUP_SIZE + members).flatten(1).gather(1, places)
        distances = (rows[candidates] - queries[:, None]).square().sum(dim=2)
        found.append(candidates.gather(1, distances.topk(N_NEIGHBORS + 1, largest=False).indices))
    return torch.cat(found)[:, 1:].cpu().numpy()


def cores(args):
    X, truth = mixture(2000) if args.tiny else mixture(300_000, 384)
    y, n_cores = draw_labels(truth, "5 a class", seed=0), joblib.cpu_count()
    counts = sorted({2**power for power in range(n_cores.bit_length())} | {n_cores})
    table = pd.DataFrame({n: time_fit(MBO(n_jobs=n), X, y, args.repeats) for n in counts})
    table["speed-up"] = table[1] / table[n_cores]
    report(table.rename_axis(columns="seconds, by threads"), "cores", args.out)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gpu, cores)}
    parser = options(__doc__, list(parts))
    parser.add_argument("--device", default="cuda", help="of PyTorch's; cpu only checks the script")
    parser.add_argument("--repeats", type=int, default=2, help="of which the first also warms up")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args)

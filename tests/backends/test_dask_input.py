import pickle
from copy import deepcopy
from io import BytesIO
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from dask.base import tokenize
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._backends.dask_rows import DaskRows
from skmbo.graph._build import knn_graph
from skmbo.graph._index.exact import ExactIndex
from skmbo.model_selection import TransductiveGridSearchCV
from tests.chunks import TRUTH, X, Y, chunked
from tests.data import accuracy, blobs
from tests.devices import spy


def test_a_fit_equals_the_in_memory_fit(Classifier):
    rows, y = np.r_[X[:590], X[:10]], np.r_[Y[:590], np.full(10, -1)]
    model = Classifier().fit(da.from_array(rows, chunks=(7, 40)), da.from_array(y, chunks=99))
    expected = Classifier().fit(rows, y)
    assert_array_equal(model.label_distributions_, expected.label_distributions_)
    assert_array_equal(model.predict_proba(X[:9] + 1), expected.predict_proba(X[:9] + 1))
    assert model.score(chunked(X), TRUTH) == expected.score(X, TRUTH)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_unreached_and_blank_rows_fare_as_in_memory(metric):
    rows, y, truth = blobs(spread=0.3)
    rows[np.flatnonzero(y < 0)[0]], y[truth == 2] = 0, -1
    rows[truth == 2] *= 3
    with pytest.warns(UserWarning, match="no path"):
        model, expected = (MBO(metric=metric).fit(given, y) for given in (chunked(rows, 25), rows))
    assert_array_equal(model.label_distributions_, expected.label_distributions_)
    assert_array_equal(model.predict_proba(rows), expected.predict_proba(rows))
    assert np.mean((model.transduction_ == truth)[truth < 2]) > 0.95


@pytest.mark.parametrize("fit_on", [np.asarray, chunked])
def test_prediction_is_lazy(Classifier, fit_on):
    names = np.array([*"abcdefghij", None])[Y]
    model, expected = Classifier().fit(fit_on(X), names), Classifier().fit(X, names)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        probabilities, classes = model.predict_proba(chunked(X + 1)), model.predict(chunked(X + 1))
    assert probabilities.shape == (600, 10)
    assert_array_equal(probabilities.compute(), expected.predict_proba(X + 1))
    assert_array_equal(classes.compute(), expected.predict(X + 1))


@pytest.mark.parametrize("container", [chunked, lambda rows: dd.from_array(rows, 100)])
def test_the_training_collection_is_predicted_without_a_search(container, monkeypatch):
    rows = np.r_[X[:10], X[:590]]
    model = MBO().fit(container(rows), np.r_[Y[:10], Y[:590]])
    expected = model.predict_proba(rows)
    monkeypatch.delattr(DaskRows, "meet")
    assert_array_equal(model.predict_proba(container(rows)).compute(), expected)


def test_a_subclass_may_compute_the_probabilities_at_once():
    class Eager(MBO):
        def predict_proba(self, X):
            return super().predict_proba(X).compute()

    assert np.mean(Eager().fit(X, Y).predict(chunked(X + 1)) == TRUTH) > 0.85


def test_a_collection_changed_in_place_is_searched():
    rows = chunked(X)
    model = MBO().fit(rows, Y)
    rows[:] = X[::-1]
    assert_array_equal(model.predict(rows).compute(), model.transduction_[::-1])
    assert accuracy(model, TRUTH) > 0.85


def test_a_frame_from_parquet(tmp_path):
    frame = pd.DataFrame(X).add_prefix("x").astype({"x3": "Int64"})
    frame["y"] = pd.Series(Y, dtype="Int64").mask(Y < 0)
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    features = stored.drop(columns="y")
    model = MBO().fit(features, stored["y"])
    assert_array_equal(model.transduction_, MBO().fit_predict(X, Y))
    assert_array_equal(model.predict(features).compute(), model.transduction_)
    assert model.score(features, stored["y"]) == 1
    assert accuracy(model, TRUTH) > 0.85
    with pytest.raises(ValueError, match="same order"):
        model.predict(features[list(features.columns[::-1])])


def test_bad_input_gets_the_usual_errors():
    rows = X.copy()
    rows[300, 2] = np.inf
    with pytest.raises(ValueError, match="contains infinity"):
        MBO().fit(chunked(rows), Y)
    with pytest.raises(ValueError, match="contains infinity"):
        MBO().fit(X, Y).predict(chunked(rows)).compute()
    with pytest.raises(ValueError, match="inconsistent numbers"):
        MBO().fit(chunked(X), Y[1:])
    with pytest.raises(ValueError, match="features"):
        MBO().fit(X, Y).predict(chunked(X[:, 1:]))
    with pytest.raises(ValueError, match="in memory"):
        MBO(metric="precomputed").fit(da.ones((600, 600)), Y)


def test_edges_to_new_rows_may_be_on_dask():
    model = MBO(affinity="precomputed").fit(edges := knn_graph(X).toarray(), Y)
    assert_array_equal(model.predict(chunked(edges**2)).compute(), model.predict(edges**2))


def test_a_saved_model_holds_rows_and_no_recipe(monkeypatch):
    model = MBO().fit(chunked(X), Y)
    saved = pickle.dumps(model)
    assert b"dask" not in saved
    for twin in pickle.loads(saved), deepcopy(model):
        assert_array_equal(twin.predict_proba(X + 1), model.predict_proba(X + 1))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=X.nbytes))
    with pytest.raises(MemoryError, match=r"do not fit.*Save transduction_"):
        pickle.dump(model, file := BytesIO())
    assert file.getvalue() == b""


def test_a_frame_with_an_empty_partition_is_predicted():
    frame = dd.from_array(X + 1, 100)
    model = MBO().fit(X, Y)
    found = model.predict(frame[frame.index.to_series() >= 100]).compute()
    assert_array_equal(found, model.predict(X[100:] + 1))


def test_the_training_frame_takes_its_predictions_though_a_partition_is_empty():
    frame = dd.from_pandas(pd.DataFrame(X).rename(columns=str), npartitions=3)
    frame = frame[(frame.index.to_series() // 200) != 1]
    model = MBO().fit(frame, np.r_[Y[:200], Y[400:]])
    assert_array_equal(frame.assign(y=model.predict(frame)).compute().y, model.transduction_)


def test_a_frame_with_dummy_columns_is_scored():
    table = pd.get_dummies(pd.DataFrame(X).rename(columns=str).assign(kind=["u", "v"] * 300))
    frame = dd.from_pandas(table, npartitions=3)
    assert MBO().fit(frame, Y).score(frame, TRUTH) == MBO().fit(table, Y).score(table, TRUTH)


def test_dask_names_a_model_without_reading_its_rows():
    model, other = (MBO().fit(chunked(X), y) for y in (Y, TRUTH))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert tokenize(model) == tokenize(model) != tokenize(other)
        assert tokenize(model.predict) != tokenize(other.predict)
        assert tokenize(make_pipeline(model)) != tokenize(make_pipeline(other))


def test_the_transductive_search_takes_chunks():
    search = TransductiveGridSearchCV(MBO(), {"tau": [1, 5]})
    assert search.fit(chunked(X), Y).best_score_ == search.fit(X, Y).best_score_ > 0.7


def test_a_pipeline_of_lazy_steps():
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), MBO())
    found = pipeline.fit(chunked(X), Y).predict(chunked(X + 1)).compute()
    assert_array_equal(found, pipeline.fit(X, Y).predict(X + 1))


@pytest.mark.parametrize("container", [chunked, lambda rows: dd.from_array(rows, 100)])
def test_score_predicts_only_the_labelled_rows(container, monkeypatch):
    model, y = MBO().fit(X, Y), np.where(np.arange(600) % 7, -1, TRUTH)
    expected = model.score(X + 1, y, np.arange(600))
    calls = spy(monkeypatch, ExactIndex, "query")
    assert model.score(container(X + 1), y, np.arange(600)) == expected > 0.8
    assert sum(len(queries) for _, queries, *_ in calls) == np.sum(y >= 0)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        model.score(container(X), y[1:])


@pytest.mark.parametrize("date", [0, 20240101])
@pytest.mark.parametrize("change", [np.flipud, lambda rows: rows + 0.01, lambda rows: 2 * rows])
def test_a_source_that_changes_is_an_error(change, date):
    steps = [np.asarray]
    source = chunked(X + date * np.eye(1, 64)).map_blocks(lambda rows: steps[-1](rows), meta=X[:0])
    model = MBO().fit(source, Y)
    steps.append(change)
    with pytest.raises(ValueError, match="other rows than it first did"):
        model.predict(X[:5])
    with pytest.raises(ValueError, match="other rows than it first did"):
        model.predict(source).compute()
    with pytest.raises(ValueError, match="other rows than it first did"):
        pickle.dumps(model)


def test_a_source_that_is_gone_is_explained(tmp_path):
    np.save(path := tmp_path / "rows.npy", X)
    model = MBO().fit(da.from_delayed(dask.delayed(np.load)(path), X.shape, float), Y)
    path.unlink()
    for use in pickle.dumps, lambda model: model.predict(X):
        with pytest.raises(FileNotFoundError, match="reads its training rows again"):
            use(model)


@pytest.mark.parametrize(
    "reorder",
    [
        lambda frame: frame.drop_duplicates("id"),
        lambda frame: frame.merge(frame[["id"]], on="id"),
        lambda frame: frame.merge(frame[["id"]], on="id", broadcast=True),
        lambda frame: frame.groupby("id").first(split_out=2),
    ],
)
def test_rows_without_a_fixed_order_are_refused_as_a_frame_or_an_array(reorder):
    table = pd.DataFrame(X).add_prefix("x").assign(id=np.arange(600), y=Y, truth=TRUTH)
    frame, columns = reorder(dd.from_pandas(table, npartitions=4)), list(table.columns[:64])
    for convert in lambda part: part, lambda part: part.to_dask_array(lengths=True):
        with pytest.raises(ValueError, match=r"X comes from .* no fixed row order"):
            MBO().fit(convert(frame[columns]), Y)
        with pytest.raises(ValueError, match=r"y comes from .* no fixed row order"):
            MBO().fit(X, convert(frame["y"]))
    model = MBO().fit(X, Y)
    with pytest.warns(UserWarning, match="no fixed row order"):
        model.predict(frame[columns].to_dask_array())
    frame = frame.persist()
    assert MBO().fit(frame[columns], frame["y"]).score(frame[columns], frame["truth"]) > 0.85


def test_a_series_is_matched_with_a_dask_frame_by_the_index():
    index = 5 * np.arange(600)
    frame, y = pd.DataFrame(X, index).add_prefix("x"), pd.Series(Y, index)[::-1]
    frame, y = (dd.from_pandas(part, npartitions=3, sort=False) for part in (frame, y))
    assert_array_equal(MBO().fit_predict(frame, y), MBO().fit_predict(frame, Y))


def test_labels_merged_in_from_a_small_table():
    frame = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(id=range(600)), npartitions=4)
    labels = pd.DataFrame({"id": np.flatnonzero(Y >= 0), "y": Y[Y >= 0]})
    frame = frame.merge(labels, on="id", how="left")
    found = MBO().fit_predict(frame.drop(columns=["id", "y"]), frame["y"])
    assert_array_equal(found, MBO().fit_predict(X, Y))
    assert np.mean(found == TRUTH) > 0.85


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (dask.delayed(X), "Dask array or frame"),
        (chunked(X, 100).map_blocks(lambda rows: rows[1:]), "declare its chunks"),
        (chunked(X, 100).map_blocks(lambda rows: rows[:, 1:]), "declare its chunks"),
        (dd.from_array(X[:, 0]), "two dimensions"),
    ],
)
def test_a_malformed_collection_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(rows, Y)


def test_a_source_may_round_differently_each_time():
    rng = np.random.default_rng(0)
    source = chunked(X).map_blocks(
        lambda rows: rows * (1 + 1e-7 * rng.standard_normal(rows.shape)), meta=X[:0]
    )
    found = MBO().fit_predict(source, Y)
    assert np.mean(found == MBO().fit_predict(X, Y)) > 0.98  # the rounding breaks tied distances
    assert np.mean(found == TRUTH) > 0.85


def test_labels_can_be_updated_on_the_graph_alone_once_the_source_is_gone():
    source = {"rows": X}
    rows = chunked(X).map_blocks(lambda block: block + 0 * len(source["rows"]), meta=X[:0])
    model = MBO().fit(rows, Y)
    assert_array_equal(model.update_labels(Y).state_, MBO().fit(X, Y).state_)
    source.clear()
    with pytest.warns(UserWarning, match="cannot be read again"):
        model.update_labels(Y)
    assert_array_equal(model.state_, MBO(feature_weight=0).fit(X, Y).state_)

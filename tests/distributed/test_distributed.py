"""Dask, on a cluster of real worker processes that listen on loopback only."""

import os
import signal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pymc_binreg as br
from pymc_binreg import distributed
from pymc_binreg.distributed._blocks import RemoteRegression
from tests.support import assert_same_fit, simulate

pytestmark = pytest.mark.slow

X, Y = simulate(2000, 3)
FRAME = pd.DataFrame({"a": X[:, 0], "year": 2000 + X[:, 1], "flag": X[:, 2] > 0, "y": Y})
LIMIT = 900 * 10**6


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=LIMIT,
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("name", ["fit_ep", "fit_laplace", "sample_importance"])
def test_parquet_files_give_the_answer_in_memory(client, tmp_path, name):
    dd.from_pandas(FRAME, npartitions=3).to_parquet(tmp_path)
    options = {"particles": 2048} if name == "sample_importance" else {}
    result = getattr(distributed, name)(
        dd.read_parquet(tmp_path), "y", 50, client=client, random_seed=1, **options
    )
    expected = getattr(br, name)(
        50, model=br.build_model(FRAME.drop(columns="y"), Y), random_seed=1, **options
    )
    assert type(result) is type(expected)
    assert_same_fit(result, expected)
    np.testing.assert_allclose(
        *(br.predict(r, FRAME[:5])["mean"] for r in (result, expected)), atol=1e-3
    )
    assert len(br.compare_evidence({"dask": result, "memory": expected})) == 2


def test_arrays_and_model_options(client):
    options = {"link": "probit", "prior": "gaussian", "intercept": False, "standardize": False}
    result = distributed.fit_ep(da.from_array(X, (700, 2)), da.from_array(Y, 300), 5, **options)
    assert_same_fit(result, br.fit_ep(5, model=br.build_model(X, Y, **options)))


@pytest.mark.parametrize(
    ("frame", "pattern"),
    [
        (FRAME.assign(a=FRAME.a.mask(FRAME.index % 1000 == 0)), "'a' in 2 rows"),
        (FRAME.assign(y=2 * Y), "not 0 or 1"),
        (FRAME.assign(site="north"), "'site'"),
    ],
)
def test_bad_data_are_refused(client, frame, pattern):
    with pytest.raises(br.UnsupportedModelError, match=pattern):
        distributed.fit_ep(dd.from_pandas(frame, npartitions=3), "y", client=client)


COUNTS = FRAME.assign(n=np.arange(2000) % 5, w=np.arange(2000) % 3 / 2, o=np.sin(np.arange(2000)))
COUNTS["y"] = np.random.default_rng(0).binomial(COUNTS.n, 0.3 + 0.4 * Y)


@pytest.mark.parametrize("kind", ["names", "series", "arrays"])
def test_trials_weights_and_offsets(client, kind):
    names, table = {"y": "y", "trials": "n", "weights": "w", "offset": "o"}, FRAME.drop(columns="y")
    frame = dd.from_pandas(COUNTS, npartitions=3)
    if kind == "names":
        result = distributed.fit_ep(frame, **names, draws=5)
    elif kind == "series":
        series = {option: frame[name] for option, name in names.items()}
        result = distributed.fit_ep(frame[list(table)], **series, draws=5)
    else:
        vectors = {o: da.from_array(COUNTS[name].to_numpy(), 300) for o, name in names.items()}
        result = distributed.fit_ep(da.from_array(table := X, 700), **vectors, draws=5)
    columns = {option: COUNTS[name] for option, name in names.items()}
    expected = br.fit_ep(5, model=br.build_model(table, **columns))
    assert_same_fit(result, expected)
    assert len(br.compare_evidence({"dask": result, "memory": expected})) == 2
    with pytest.raises(ValueError, match="has an offset"):
        br.predict(result, table[:5])
    low, high = (br.predict(result, table[:5], offset=offset)["mean"] for offset in (0, 1))
    assert (low < high).all()


def test_one_number_serves_every_row(client):
    options = {"trials": 3, "weights": 0.5, "offset": -1}
    expected = br.fit_ep(5, model=br.build_model(X, Y, **options))
    arrays = da.from_array(X, 700), da.from_array(Y, 700)
    frame = dd.from_pandas(pd.DataFrame(X, columns=["x0", "x1", "x2"]).assign(y=Y), npartitions=2)
    for data in (arrays, (frame, "y")):
        assert_same_fit(distributed.fit_ep(*data, 5, **options), expected)


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"n": COUNTS.n + 0.5}, "`trials` is negative or not a whole number in 2000"),
        ({"w": COUNTS.w - 0.1}, "`weights` is negative in 667"),
        ({"y": COUNTS.y / COUNTS.n.clip(1)}, "a count up to its `trials`"),
        ({"y": COUNTS.n + 1}, "a count up to its `trials`"),
        ({"o": COUNTS.o.mask(COUNTS.index == 1900)}, "'offset' in 1 row"),
        ({"w": 0}, "The data are empty"),
    ],
)
def test_bad_counts_are_refused(client, changes, pattern):
    frame = dd.from_pandas(COUNTS.assign(**changes), npartitions=3)
    with pytest.raises(br.UnsupportedModelError, match=pattern):
        distributed.fit_ep(frame, "y", trials="n", weights="w", offset="o")


def test_partitions_are_read_by_column_name(client):
    def fit(*parts):
        frame = dd.from_map(lambda part: part, parts, meta=FRAME[:0], enforce_metadata=False)
        return distributed.fit_ep(frame, "y", 5, client=client)

    expected = br.fit_ep(5, model=br.build_model(FRAME.drop(columns="y"), Y))
    assert_same_fit(fit(FRAME[:900], FRAME.iloc[900:, ::-1]), expected)
    with pytest.raises(br.UnsupportedModelError, match="partitions lack the columns 'a'"):
        fit(FRAME[:900], FRAME[900:].rename(columns={"a": "A"}))
    with pytest.warns(UserWarning, match="'a' has -999"):
        fit(FRAME[:1500], FRAME[1500:].assign(a=FRAME.a.mask(FRAME.index == 1700, -999)))


def test_masked_entries_are_missing(client):
    masked = da.from_array(np.ma.masked_array(X, np.eye(2000, 3)), (700, 3), asarray=False)
    with pytest.raises(br.UnsupportedModelError, match="'x0' in 1 row"):
        distributed.fit_ep(masked, da.from_array(Y, 700), client=client)


@pytest.mark.slowest
def test_a_worker_killed_in_mid_fit(client, monkeypatch):
    fold, calls = RemoteRegression.fold, []
    own_workers = list(client.run(os.getpid).values())

    def fold_and_kill(self, visit, states=None):
        calls.append(states is not None)
        if sum(calls) == 2 and states is not None:  # the second EP sweep, when sites are remote
            os.kill(own_workers[0], signal.SIGKILL)
        return fold(self, visit, states)

    monkeypatch.setattr(RemoteRegression, "fold", fold_and_kill)
    result = distributed.fit_ep(dd.from_pandas(FRAME, npartitions=6), "y", 5, client=client)
    assert own_workers[0] not in client.run(os.getpid).values()
    assert_same_fit(result, br.fit_ep(5, model=br.build_model(FRAME.drop(columns="y"), Y)))


@pytest.mark.slowest
def test_data_larger_than_the_workers_memory(client):
    """Each block repeats the same rows, so weights give the answer in memory."""
    rows, y = simulate(50_000, 48, size=0.1)
    copies = 2 * LIMIT // rows.nbytes + 1

    def block(_, which):
        return simulate(50_000, 48, size=0.1)[which]

    blocks = da.arange(copies, chunks=1)
    big_x = blocks.map_blocks(block, 0, chunks=rows.shape, new_axis=1, dtype=float)
    big_y = blocks.map_blocks(block, 1, chunks=y.shape, dtype=int)
    assert big_x.nbytes > 2 * LIMIT
    result = distributed.fit_ep(big_x, big_y, 5, client=client, link="probit")
    assert_same_fit(
        result, br.fit_ep(5, model=br.build_model(rows, y, link="probit", weights=copies)), 1e-3
    )

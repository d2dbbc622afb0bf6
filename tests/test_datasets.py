"""The loaders, on small synthetic files served from loopback. No test knows a real address."""

import gzip
import hashlib
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcov import datasets
from bmcov.datasets import data_directory, fetch_hess, fetch_leukemia

LEUKEMIA = "leukemia_small.csv"
PROBES = ["other_at", *reversed(datasets._PREDICTOR_PROBES)]


def expression(patients):
    """A file in which probe i of patient number j holds 100 j + i."""
    rows = [",".join(['""', *(f'"{name}"' for name in patients)])]
    for i, probe in enumerate(PROBES):
        rows.append(",".join([f'"{probe}"', *(str(100 * j + i) for j in patients.values())]))
    return "\n".join(rows).encode()


CONTENT = {
    LEUKEMIA: b"ALL,AML,ALL\n0.5,1.5,2.5\n-1,-2,-3\n",
    "hess/MDA133_L.csv": "\ufeffidtext,pCRtxt,pCR\r\nB,RD,0\r\nC,pCR,1\r\nA-1,RD,0\r\n".encode(),
    "hess/PCR_Test_log2_genedata_lfdr1400.csv": expression({"C": 1}),
    "hess/RD_Test_log2_genedata_lfdr1400.csv": expression({"A.1": 2, "B": 0}),
}


def point_at(monkeypatch, port):
    files = {
        name: (f"http://127.0.0.1:{port}/{name}", hashlib.sha256(content).hexdigest())
        for name, content in CONTENT.items()
    }
    monkeypatch.setattr(datasets, "_FILES", files)


@pytest.fixture(autouse=True)
def site(monkeypatch, tmp_path):
    """A server, an empty data directory and an empty cache, with the loaders pointed at them."""
    site = SimpleNamespace(content=dict(CONTENT), requests=[], withheld=0, cut=set())
    site.data, site.cache = tmp_path.resolve() / "data", tmp_path.resolve() / "cache"

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path[1:])
            body = site.content.get(self.path[1:])
            if body is None:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            withheld = len(body) // 2 if self.path[1:] in site.cut else site.withheld
            self.wfile.write(body[: len(body) - withheld])

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(monkeypatch, server.server_port)
        monkeypatch.setattr(datasets, "_cache", lambda: site.cache)
        monkeypatch.setenv("BMCOV_DATA", str(site.data))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield site
        server.shutdown()


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.*"))


def place(folder, content=CONTENT[LEUKEMIA]):
    folder.mkdir(exist_ok=True)
    (folder / LEUKEMIA).write_bytes(content)


def make_read_only(monkeypatch, *folders):
    """Permission bits do not bind root, so answer for the operating system."""
    for folder in folders:
        folder.mkdir(exist_ok=True)
    access = os.access
    monkeypatch.setattr(
        os,
        "access",
        lambda path, mode, **kw: Path(path) not in folders and access(path, mode, **kw),
    )


def test_downloads_once_with_progress(site, capsys, terminal):
    bunch = fetch_leukemia()
    assert "100%" in capsys.readouterr().err
    assert bunch.data.tolist() == [[0.5, -1], [1.5, -2], [2.5, -3]]
    assert bunch.target_names[bunch.target].tolist() == ["ALL", "AML", "ALL"]
    assert bunch.feature_names.tolist() == ["gene_0", "gene_1"]
    assert bunch.data.flags.writeable and bunch.target.flags.writeable
    fetch_leukemia()
    assert site.requests == files_in(site.data) == [LEUKEMIA]


def test_hess_follows_the_patient_list_and_the_predictor(monkeypatch):
    monkeypatch.setattr(datasets, "_HESS_TRAINING_SIZE", 2)
    bunch = fetch_hess()
    assert bunch.feature_names.tolist() == datasets._PREDICTOR_PROBES
    assert np.array_equal(bunch.data, 100 * np.arange(3)[:, None] + np.arange(30, 0, -1))
    assert bunch.target_names[bunch.target].tolist() == ["RD", "pCR", "RD"]
    assert (bunch.train.tolist(), bunch.test.tolist()) == ([0, 1], [2])
    frame = fetch_hess(probes="all", as_frame=True)
    assert frame.data.columns.tolist() == PROBES
    assert frame.data.index.tolist() == frame.target.index.tolist() == ["B", "C", "A-1"]


@pytest.mark.parametrize("probes", ["some", 30, None, np.array(["a", "b"])])
def test_bad_probes_are_refused_before_any_download(site, probes):
    with pytest.raises(ValueError, match="probes must be 'predictor' or 'all'"):
        fetch_hess(probes=probes)
    assert not site.requests


def test_corrupt_download_is_discarded(site):
    site.content[LEUKEMIA] = CONTENT[LEUKEMIA].replace(b"0.5", b"0.6")
    with pytest.raises(OSError, match="checksum and was discarded"):
        fetch_leukemia()
    assert not list(site.data.iterdir())


def test_interrupted_download_leaves_nothing_and_can_be_repeated(site):
    site.withheld = 5
    with pytest.raises(OSError, match=LEUKEMIA):
        fetch_leukemia()
    assert not list(site.data.iterdir())
    site.withheld = 0
    assert fetch_leukemia().data.shape == (3, 2)


def test_file_gone_from_the_server(site):
    del site.content[LEUKEMIA]
    with pytest.raises(OSError, match=r"Could not download .*404"):
        fetch_leukemia()


@pytest.mark.parametrize("first", ["absent", "wrong", "cut", "good"])
@pytest.mark.parametrize("fetch", [name for name in vars(datasets) if name.startswith("fetch_")])
def test_the_second_address_is_tried_only_if_the_first_fails(site, prices, fetch, first):
    for name, (url, sha256) in datasets._FILES.items():
        host, good = url.split("/", 3)[2:]
        datasets._FILES[name] = (f"http://{host}/first/{good}", url, sha256)
        body = site.content[good]
        site.content[f"first/{good}"] = {"absent": None, "wrong": body.replace(b"1", b"7")}.get(
            first, body
        )
        if first == "cut":
            site.cut.add(f"first/{good}")

    fetched = getattr(datasets, fetch)()
    values = fetched.get("data", fetched)
    assert (
        np.asarray(values)[1, 0]
        == {"fetch_leukemia": 1.5, "fetch_hess": 130, "fetch_stock_returns": 0.25}[fetch]
    )
    tried = [path for path in site.requests if path.startswith("first/")]
    in_turn = [path for each in tried for path in (each, each.removeprefix("first/"))]
    assert site.requests == (tried if first == "good" else in_turn)
    kept = [path for path in site.data.rglob("*") if path.name not in ("hess", "extra")]
    assert len(kept) == len(tried) > 0


def test_the_error_names_every_address(site):
    url, sha256 = datasets._FILES[LEUKEMIA]
    datasets._FILES[LEUKEMIA] = (url + "1", url + "2", sha256)
    with pytest.raises(OSError, match=r"csv1.*404.*csv2.*404"):
        fetch_leukemia()


@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077])
def test_a_download_has_the_mode_of_any_new_file(site, umask):
    before = os.umask(umask)
    try:
        fetch_hess()
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in site.data.rglob("*.csv")} == {0o666 & ~umask}


def test_a_colleagues_private_copy_is_passed_over(site, monkeypatch):
    place(site.data, b"theirs")
    access = os.access
    monkeypatch.setattr(os, "access", lambda p, mode: p != site.data / LEUKEMIA and access(p, mode))
    assert fetch_leukemia().data.shape == (3, 2)
    assert (site.data / LEUKEMIA).read_bytes() == b"theirs" and files_in(site.cache) == [LEUKEMIA]


def test_failed_connection_says_where_to_put_the_file(site, monkeypatch):
    with socket.socket() as deaf:  # bound, so that the port is ours, but not listening
        deaf.bind(("127.0.0.1", 0))
        point_at(monkeypatch, deaf.getsockname()[1])
        with pytest.raises(OSError, match="Could not download") as error:
            fetch_leukemia()
    assert str(site.data / LEUKEMIA) in str(error.value)


def test_any_altered_file_is_reported_and_left_alone(site):
    original = CONTENT[LEUKEMIA]

    @given(st.integers(0, len(original)), st.integers(0, 3), st.binary(max_size=3))
    def check(start, length, insert):
        altered = original[:start] + insert + original[start + length :]
        place(site.data, altered if altered != original else b"")
        before = (site.data / LEUKEMIA).read_bytes()
        with pytest.raises(OSError, match="does not have the expected checksum"):
            fetch_leukemia()
        assert (site.data / LEUKEMIA).read_bytes() == before

    check()
    assert not site.requests


def test_download_can_be_forbidden(site):
    with pytest.raises(FileNotFoundError, match=LEUKEMIA):
        fetch_leukemia(download_if_missing=False)
    assert not site.requests and not site.data.exists()


def test_cache_is_read_when_the_data_directory_lacks_the_file(site):
    place(site.cache)
    assert fetch_leukemia().data.shape == (3, 2)
    assert not site.requests


def test_read_only_directory_is_read_and_the_cache_takes_the_rest(site, monkeypatch):
    place(site.data)
    make_read_only(monkeypatch, site.data)
    fetch_leukemia()
    assert not site.requests
    fetch_hess()
    assert files_in(site.data) == [LEUKEMIA]
    assert files_in(site.cache) == sorted(set(CONTENT) - {LEUKEMIA})


def test_nowhere_to_write(site, monkeypatch):
    make_read_only(monkeypatch, site.data, site.cache)
    with pytest.raises(PermissionError, match="Set BMCOV_DATA to a writable folder"):
        fetch_leukemia()


def test_data_directory(site, monkeypatch):
    monkeypatch.chdir(site.data.parent)
    monkeypatch.setenv("HOME", str(site.data.parent))
    for value in ("data", "./cache/../data/", "~/data"):
        monkeypatch.setenv("BMCOV_DATA", value)
        assert data_directory() == site.data
    monkeypatch.setenv("BMCOV_DATA", "")
    assert data_directory() == site.cache
    monkeypatch.delenv("BMCOV_DATA")
    fetch_leukemia()
    assert files_in(site.cache) == [LEUKEMIA]


def test_data_directory_that_is_a_file(site, monkeypatch):
    place(site.data)
    monkeypatch.setenv("BMCOV_DATA", str(site.data / LEUKEMIA))
    with pytest.raises(NotADirectoryError, match="must name a folder"):
        fetch_leukemia()


PRICES = b"date,A,B\n2008-05-06,3,\n2008-05-07,4,2\n2008-05-08,5,1\n2018-04-12,9,9\n"
RETURNS = b"date,A,B\n2008-05-07,0.3333333,\n2008-05-08,0.25,-0.5\n"


@pytest.fixture
def prices(site):
    """The path of the returns, whose prices the server offers."""
    url = datasets._FILES[LEUKEMIA][0].replace(LEUKEMIA, "prices.csv")
    datasets._FILES[datasets._RETURNS] = url, hashlib.sha256(RETURNS).hexdigest()
    site.content["prices.csv"] = PRICES
    return site.data / datasets._RETURNS


def test_returns_are_made_from_the_prices_once(site, prices):
    for _ in range(2):
        assert datasets.fetch_stock_returns().loc["2008-05-08"].tolist() == [0.25, -0.5]
    assert site.requests == ["prices.csv"] and gzip.decompress(prices.read_bytes()) == RETURNS


@pytest.mark.parametrize(
    "served", [None, PRICES.replace(b"5,1", b"5,2"), b"<html>", b"date,A\nx,y"]
)
def test_prices_that_cannot_be_had_may_be_saved_by_hand(site, prices, served):
    site.content["prices.csv"] = served
    with pytest.raises(OSError, match=r"prices\.csv.*elsewhere and save it as .*listed_stocks"):
        datasets.fetch_stock_returns()
    assert not prices.exists()
    prices.write_bytes(PRICES)
    assert datasets.fetch_stock_returns().shape == (2, 2)

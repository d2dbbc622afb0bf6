"""How much memory is left, and where progress bars go."""

import subprocess
import sys

import pytest
from scipy.linalg import lapack

from bmcov import BMCovariance
from bmcov.paper import bootstrap
from bmcov.study import Study, run_study, scenario_grid
from bmcov.tables import limits

V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
SYSTEMS = {
    "the machine": {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:    4 kB\n"},
    "a container": {"proc/self/cgroup": "0::/\n", f"{V2}/memory.max": "4096\n"},
    "the job around a step": {
        "proc/self/cgroup": "0::/batch/job/step\n",
        f"{V2}/batch/memory.max": "90000\n",
        f"{V2}/batch/job/memory.max": "5096\n",
        f"{V2}/batch/job/memory.stat": "anon_thp 7\nanon 900\nfile 3000\nshmem 100\n",
        f"{V2}/batch/job/step/memory.max": "max\n",
    },
    "version 1, nested": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:hugetlb,memory:/job/step\n0::/\n",
        f"{V1}/other/memory.limit_in_bytes": "1\n",
        f"{V1}/job/memory.limit_in_bytes": "5096\n",
        f"{V1}/job/memory.stat": "rss 5\ntotal_cache 3000\ntotal_rss 1000\ntotal_rss_huge 7\n",
        f"{V1}/job/step/memory.limit_in_bytes": "9223372036854771712\n",
    },
    "version 1, mounted at its own group": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        f"{V1}/memory.limit_in_bytes": "4096\n",
    },
    "ulimit -d": {
        "proc/self/limits": "Max data size  5120  9999  bytes\nMax address space  unlimited  1\n",
        "proc/self/status": "VmSize:\t  90 kB\nVmData:\t   1 kB\n",
    },
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_counts(system, tmp_path):
    for name, text in SYSTEMS[system].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.available_memory(tmp_path) == 4096


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_is_seen():
    program = """
import resource, psutil
from bmcov.tables.limits import available_memory
limit = psutil.Process().memory_info().vms + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(available_memory())
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert float(printed.stdout) == pytest.approx(1e8, rel=0.1)


@pytest.fixture
def slow_work(monkeypatch, rng):
    """A fit, a bootstrap and a study, which all count as long."""
    monkeypatch.setattr(limits, "PATIENCE", -1)
    monkeypatch.setattr(limits, "_FLICKER", 0)
    monkeypatch.setattr(bootstrap, "_PATIENCE", 0)

    def work():
        BMCovariance().fit(rng.standard_normal((20, 30_000)))
        BMCovariance("bootstrap", n_bootstrap=2).fit(rng.standard_normal((5, 8)))
        run_study(Study(scenario_grid("sigma3", p=20, ratios=2), ["oas"], repetitions=2), n_jobs=1)

    return work


def test_long_work_shows_progress_in_a_terminal(slow_work, terminal, capsys, monkeypatch):
    slow_work()
    shown = capsys.readouterr().err
    assert "Reading columns" in shown and "Bootstrap" in shown and "spent" in shown
    monkeypatch.setenv("TQDM_DISABLE", "1")
    slow_work()
    assert capsys.readouterr().err == ""


def test_no_bar_is_written_to_a_log(slow_work, capsys):
    slow_work()
    assert capsys.readouterr().err == ""


def test_short_work_shows_no_progress(terminal, capsys):
    assert list(limits.track(range(3), "Counting", 3)) == [0, 1, 2]
    assert capsys.readouterr().err == ""


def test_lapack_can_count_its_workspace_at_the_largest_side():
    m = limits.MAX_SIDE
    svd, _ = lapack.dgesdd_lwork(m, m)  # only a query; an overflow gives a small or negative count
    eigh, *_ = lapack.dsyevd_lwork(m)
    assert 2 * m**2 < eigh < 3 * m**2 < svd < 2**31 < 3 * (m + 1) ** 2 + 7 * (m + 1)

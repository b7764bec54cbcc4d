"""Jobs: submitting, reading, failing, pausing and surviving."""

import contextlib
import json
import random
import re
import resource
import sqlite3
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import tensord as td
from serving import eventually, serve

SOURCE = """
.const $table float32[4] 10 20 30 40
.func look_up(x: tensor<int64>[n, 2], y: tensor) -> (found: tensor, doubled: tensor)
    .reg found: tensor
    .reg both: tuple<tensor, tensor>
    TensorTake found, $table, x, 0
    TensorBinop y, add, y, y
    Pack both, found, y
    Ret both
.end
.func slow(x: tensor) -> tensor
    .reg top: tensor
    .reg left, zero: int
    TensorReduce top, max, x, [], false
    TensorItem left, top
    LoadI zero, 0
again:
    Dec left, left
    JmpGt left, zero, again
    TensorBinop x, add, x, 1
    Ret x
.end
.func widen(x: tensor) -> tensor
    TensorUnsqueeze x, x, [1]
    TensorBroadcast x, x, [1, 1000]
    Ret x
.end
.func total(x: tensor) -> tensor
    TensorReduce x, sum, x, [], false
    Ret x
.end
.func product(x: tensor) -> tensor
    TensorMatmul x, x, $table
    Ret x
.end
.func count(n: int) -> int
    Ret n
.end
"""
CODE = td.assemble(SOURCE)
FOR_EVER = 1 << 60
X, Y = np.arange(2000).reshape(-1, 2) % 4, np.arange(1000, dtype=np.int16)


@pytest.fixture
def owner(team):
    team.start("state = state")
    return team.connect("owner")


def submit(client, function, *inputs, **options):
    return client.submit_job(client.load(CODE)[function], *inputs, **options)


@pytest.mark.parametrize("form", ["array", "list", "generator", "memmap", "resident"])
def test_results_come_in_input_order(client, tmp_path, form):
    np.save(tmp_path / "x.npy", X)
    x = {
        "array": np.asfortranarray(X),
        "list": X.tolist(),
        "generator": (row for row in X),
        "memmap": np.load(tmp_path / "x.npy", mmap_mode="r"),
        "resident": client.asarray(X),
    }[form]
    job = submit(client, "look_up", x, Y, batch_size=7)
    found, doubled = job.result()
    np.testing.assert_array_equal(found, (10 * X + 10).astype(np.float32), strict=True)
    np.testing.assert_array_equal(doubled, 2 * Y, strict=True)
    assert (job.state, job.done, job.total, job.failures) == ("done", 1000, 1000, [])
    later = list(job.batches(500))
    assert later[0][0] == 500
    np.testing.assert_array_equal(np.concatenate([pair[1] for _, pair in later]), 2 * Y[500:])
    job.delete()


def test_failing_items_are_isolated(client):
    x, bad = X.copy(), [0, 63, 64, 500, 999]
    x[bad, 1] = 9
    job = submit(client, "look_up", x, Y)
    found, doubled = job.result()
    assert [failure.index for failure in job.failures] == bad
    assert all(isinstance(failure.error, IndexError) for failure in job.failures)
    assert (job.state, job.done) == ("done", 1000)
    assert np.isnan(found[bad]).all()
    np.testing.assert_array_equal(doubled, np.where(np.isin(Y, bad), 0, 2 * Y))


def test_an_item_that_never_ends_fails_at_the_budget(client):
    x = np.array([1, 2, FOR_EVER, 4])
    job = client.submit_job(client.load(CODE)["slow"].options(budget=10**5), x)
    assert job.result().tolist() == [2, 3, 0, 5]
    assert isinstance(job.failures[0].error, td.LimitExceeded)


@pytest.mark.parametrize(
    ("function", "inputs", "error", "words"),
    [
        ("look_up", [X], td.InvalidArgument, "needs 2 arrays"),
        ("look_up", [X, Y[1:]], td.ShapeError, "different numbers"),
        ("look_up", [X.astype(np.float32), Y], td.ShapeError, "must be int64"),
        ("count", [Y], td.InvalidArgument, "takes tensors"),
        ("slow", [3], td.InvalidArgument, "array or an iterable"),
        ("slow", [(1 // (2 - i) for i in range(3))], ZeroDivisionError, "zero"),
    ],
)
def test_a_bad_submission_leaves_nothing(owner, team, function, inputs, error, words):
    with pytest.raises(error, match=words):
        submit(owner, function, *inputs)
    with contextlib.closing(sqlite3.connect(team.folder / "state/jobs.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM jobs").fetchone() == (0,)


@pytest.mark.parametrize(("function", "words"), [("total", "first axis"), ("product", "inner")])
def test_a_function_that_fits_no_item_fails_the_job(client, function, words):
    job = submit(client, function, X)
    with pytest.raises(td.ShapeError, match=words):
        job.result()
    assert job.state == "failed"


def test_an_empty_job_is_done(client):
    assert submit(client, "slow", Y[:0]).result().shape == (0,)


def test_results_can_be_read_while_it_runs_and_after_cancelling(owner):
    job = submit(owner, "slow", np.array([1, 2, 3, 4, FOR_EVER, 6]), batch_size=2)
    eventually(lambda: job.done == 4)
    assert (job.state, job.result(partial=True).tolist()) == ("running", [2, 3, 4, 5])
    with pytest.raises(td.DeadlineExceeded):
        job.wait(0.01)
    assert owner.load(CODE)["slow"](np.array([1])) == 2
    job.cancel()
    with pytest.raises(td.Cancelled):
        job.result()
    assert (job.state, job.result(partial=True).tolist()) == ("cancelled", [2, 3, 4, 5])
    job.delete()
    with pytest.raises(td.NotFound):
        owner.job(job.id)


def test_jobs_run_by_priority_and_users_see_only_their_own(team, owner):
    alice, bob = team.connect("alice"), team.connect("bob")
    endless = np.full(8, FOR_EVER)
    blocker = submit(alice, "slow", endless, batch_size=1, priority=9)
    jobs = [submit(alice, "slow", endless, batch_size=1, priority=p) for p in (0, 5, 1)]
    jobs[2].priority = 7
    assert [job.state for job in jobs] == ["queued"] * 3
    assert bob.jobs() == owner.jobs() == []
    for action in (td.Job.info, td.Job.cancel, td.Job.delete, td.Job.result):
        with pytest.raises(td.NotFound):
            action(td.Job(bob, blocker.id))
    blocker.cancel()
    for place in (2, 1, 0):
        eventually(lambda job=jobs[place]: job.state == "running")
        assert [job.state for job in jobs[:place]] == ["queued"] * place
        jobs[place].cancel()
    assert [job.id for job in team.connect("alice").jobs()] == [j.id for j in (blocker, *jobs)]


def test_the_quota_refuses_inputs_and_pauses_results(team):
    team.start("state = state", "disk = 3MB")
    alice = team.connect("alice")
    with pytest.raises(td.LimitExceeded, match="quota"):
        submit(alice, "slow", np.zeros(10**6))
    first = submit(alice, "widen", Y).wait()
    second = submit(alice, "widen", Y)
    eventually(lambda: second.state == "paused")
    assert "quota" in second.message
    assert submit(team.connect("bob"), "widen", Y).wait().state == "done"
    first.delete()
    eventually(lambda: second.state == "done")
    np.testing.assert_array_equal(second.result()[:, -1], Y)


def test_a_full_disk_pauses_the_job(team, owner):
    resource.prlimit(team.process.pid, resource.RLIMIT_FSIZE, (1 << 20, resource.RLIM_INFINITY))
    job = submit(owner, "widen", np.arange(1000))
    eventually(lambda: job.state == "paused")
    with pytest.warns(UserWarning, match="disk .* is full"), pytest.raises(td.DeadlineExceeded):
        job.wait(0)
    resource.prlimit(team.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: job.state == "done")
    np.testing.assert_array_equal(job.result()[:, 0], np.arange(1000))


def test_old_jobs_are_removed(team):
    team.start("state = state", "retention = 0.2")
    owner = team.connect("owner")
    submit(owner, "slow", Y)
    eventually(lambda: owner.jobs() == [])


def test_a_later_format_is_refused(team):
    (team.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(team.folder / "state/jobs.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    result = team.run("serve", "--config", team.configure("state = state"))
    assert (result.returncode, "version 99" in result.stderr) == (1, True)


def test_private_servers_share_the_users_jobs(tmp_path, monkeypatch):
    monkeypatch.setenv("TENSORD_STATE", str(tmp_path))
    x = np.arange(500) + 10**5
    with td.connect() as client:
        job_id = submit(client, "slow", x, batch_size=1).id
    with td.connect() as first, td.connect() as second:
        jobs = first.job(job_id), second.job(job_id)
        first.close()
        np.testing.assert_array_equal(jobs[1].result(), x + 1)


def test_sigkill_at_any_moment_changes_no_result(tensord_program, tmp_path):
    rng, endpoint = random.Random(8), f"ipc://{tmp_path}/s"
    x = np.random.default_rng(0).integers(1, 200_000, (6000, 256))
    x[[17, 4000]] = FOR_EVER
    job_id, kills, in_submission = None, 0, 0

    def items():
        for index, row in enumerate(x):
            if index % 500 == 0:
                time.sleep(0.004)
            yield row

    while True:
        arguments = "--listen", endpoint, "--state", tmp_path / "state", "--log-level=error"
        with (
            serve(tensord_program, *arguments) as (server, _),
            td.connect(endpoint, timeout=0.5) as client,
        ):
            function = client.load(CODE)["slow"].options(budget=10**7)
            known = [job.id for job in client.jobs()]
            job_id = job_id or next(iter(known), None)
            assert known == [job_id] * bool(job_id)
            if kills >= 20 and job_id:
                job = client.job(job_id)
                result, failed = job.result(), [failure.index for failure in job.failures]
                assert (job.done, job.total) == (6000, 6000)
                break
            killer = threading.Timer(rng.uniform(0, 0.05), server.kill)
            if job_id or kills < 5:
                killer.start()
            try:
                job_id = job_id or client.submit_job(function, items(), batch_size=4).id
            except td.ConnectionLost:
                in_submission += 1
            if not killer.ident:
                killer.start()
            killer.join()
            kills += 1
    expected = x + 1
    expected[[17, 4000]] = 0
    np.testing.assert_array_equal(result, expected)
    assert (failed, in_submission > 0) == ([17, 4000], True)


def test_the_command_line(team, owner):
    def job(*arguments):
        return team.run("job", *arguments, "--server", team.socket)

    folder, x = team.folder / "parts", X.copy()
    x[5] = 9
    folder.mkdir()
    for number, part in enumerate(np.array_split(x, 12)):
        np.save(folder / f"part{number}.npy", np.asfortranarray(part) if number % 2 else part)
    np.save(team.folder / "y.npy", Y)
    module = team.folder / "m.vasm"
    module.write_text(SOURCE)
    job_id = job(
        "submit", module, "look_up", folder, f"--input=y={team.folder}/y.npy"
    ).stdout.strip()
    waited = job("wait", job_id)
    assert (waited.returncode, "item 5 failed: Trap" in waited.stderr) == (0, True)
    shown = json.loads(job("show", job_id, "--json").stdout)
    assert [failure["index"] for failure in shown.pop("failures")] == [5]
    assert [shown] == json.loads(job("list", "--json").stdout) == [owner.job(job_id).info()]
    assert re.search(f"{job_id} +done +1000 +1000 +1 ", job("list").stdout)
    assert job("fetch", job_id, "--output", team.folder / "out").returncode == 0
    for name, expected in zip(("found", "doubled"), owner.job(job_id).result(), strict=True):
        np.testing.assert_array_equal(
            np.load(team.folder / f"out/{name}.npy"), expected, strict=True
        )
    assert job("delete", job_id).returncode == 0
    assert "no job" in job("cancel", job_id).stderr
    assert "needs --input y=" in job("submit", module, "look_up", folder).stderr
    assert (
        "numbers of items" in job("submit", module, "look_up", folder / "part0.npy", folder).stderr
    )
    assert (job("dance").returncode, job("wait").returncode, owner.jobs()) == (2, 2, [])


def test_the_documented_examples(tmp_path, capsys):
    page = (Path(__file__).parents[3] / "docs/jobs.md").read_text()
    path = tmp_path / "jobs.py"
    path.write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    names = {"__name__": "jobs"}
    exec(compile(path.read_text(), str(path), "exec"), names)
    assert names["accuracy"] > 0.78
    assert "10.0k/10.0k" in capsys.readouterr().err
    expected = (names["pixels"][:100] @ names["weights"]).argmax(1)
    np.testing.assert_array_equal(np.concatenate(names["rows"]).argmax(1), expected)

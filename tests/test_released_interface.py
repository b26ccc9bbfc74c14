"""What has been released keeps working. A release adds to these tables, and never takes away.

They hold the interface of 31aabbc and of 307f434.
"""

import inspect
import json
from functools import reduce

import numpy as np
import pytest
import typer

import daskdual as dd
from daskdual.cli import app

RANDOMIZED = (
    "A rank= oversampling= power_iterations= method= seed= "
    "* tol= max_rank= accuracy= max_sweeps= derivative= dual_omega= scratch= checkpoint= progress="
)
SIGNATURES = {  # a parameter with = may be left out
    "DualArray": "standard infinitesimal",
    "DualArray.compute": "self",
    "DualArray.persist": "self",
    "DualArray.to_zarr": "self path * chunks= compress= overwrite= storage_options=",
    "DualNumber": "standard infinitesimal",
    "DualSVD": "U S V form errors norms parameters source=",
    "DualSVD.compute": "self",
    "DualSVD.persist": "self",
    "DualSVD.reconstruct": "self",
    "DualSVD.to_field": "self modes=",
    "DualSVD.to_xarray": "self",
    "DualSVD.to_zarr": "self path * overwrite= storage_options=",
    "DualSVD.transform": "self x",
    "DualSVD.update": "self x",
    "Errors": "re1 re2 floor",
    "Errors.describe": "self value",
    "Plan.to_dict": "self",
    "RelativeErrors": "re1 re2",
    "Wave.maps": "self variable=",
    "Wave.reconstruct": "self",
    "Wave.to_xarray": "self",
    "ccdsvd": "A rank= * P=",
    "cdsvd": "A rank=",
    "expected_error_bound": "singular_values rank oversampling=",
    "find_waves": "f min_score=",
    "from_timeseries": "x time= dt= scheme= center= * weights= variable= anomalies= "
    "detrend= standardize= gaps= mask= max_step= mask_invalid= storage_options=",
    "norm": "A",
    "open_dual": "path infinitesimal= * variable= mask_invalid= storage_options=",
    "open_svd": "path * storage_options=",
    "plan": "A rank oversampling= power_iterations= method= * max_sweeps= derivative= scratch=",
    "plot.amplitude_phase": "wave into=",
    "plot.animation": "wave frames= into=",
    "plot.frequencies": "f into=",
    "plot.hovmoller": "source along= into=",
    "plot.mode": "f index= into= * variable=",
    "plot.pairing": "f into=",
    "plot.spectrum": "f into=",
    "plot.wave": "wave into=",
    "qr": "A",
    "quasi_metric": "A B",
    "rccdsvd": RANDOMIZED,
    "rcdsvd": RANDOMIZED,
    "relative_errors": "A f",
}
ATTRIBUTES = {
    "DualArray": "standard infinitesimal shape ndim dtype T H __getitem__ __neg__ __add__ __sub__ "
    "__mul__ __truediv__ __matmul__ __radd__ __rsub__ __rmul__ __rtruediv__ __rmatmul__",
    "DualSVD": "U S V form rank shape errors norms variance_fraction time_unit parameters source "
    "residuals separated",
    "Errors": "re1 re2 floor",
    "Plan": "passes bytes_read tasks memory scratch tall copy",
    "RelativeErrors": "re1 re2 dual_norm quasi_metric residuals",
    "Wave": "modes period growth unit variance_fraction score cosines period_interval p_value "
    "travelling_index steady",
}
EXCEPTIONS = {
    "DaskDualError": [Exception],
    "InputError": [dd.DaskDualError, ValueError],
    "ExistenceError": [dd.InputError],
    "TooLargeError": [dd.InputError, MemoryError],
    "PathNotFoundError": [dd.DaskDualError, FileNotFoundError],
    "OutputExistsError": [dd.DaskDualError, FileExistsError],
    "RunError": [dd.DaskDualError, RuntimeError],
    "RankWarning": [UserWarning],
    "ConvergenceWarning": [UserWarning],
}

ALGORITHM = (
    "--rank --tol --max-rank --form --method --oversampling --power-iterations --seed "
    "--accuracy --max-sweeps --derivative"
)
READING = (
    "--infinitesimal --variable --time --dt --scheme --center --weights --storage-options "
    "--anomalies --detrend --standardize --gaps --mask --max-step --mask-invalid"
)
CLUSTER = "--workers --memory-limit --scheduler --scheduler-file --timeout"
SCRATCH = "--checkpoint --no-checkpoint --scratch"
COMMANDS = {  # the arguments in order, and the flags
    "svd": (
        "INPUT OUTPUT",
        f"{ALGORITHM} {READING} {CLUSTER} {SCRATCH} --overwrite --skip-existing --update --json",
    ),
    "plan": ("INPUT", f"{ALGORITHM} {READING} {CLUSTER} {SCRATCH} --json"),
    "info": ("PATH", f"{READING} --json"),
    "verify": ("INPUT RESULT", f"{READING} {CLUSTER} --max-re1 --max-re2 --json"),
    "waves": ("RESULT", "--storage-options --min-score --json"),
    "report": ("RESULT PAGE", "--storage-options --modes --overwrite"),
    "export": ("RESULT FILE", "--storage-options --overwrite"),
    "demo": ("DIRECTORY", f"{CLUSTER} --json"),
}

RESULT = (
    "shape dtype rank form singular_values singular_values_infinitesimal variance_fraction re1 re2 "
    "error_floor tolerance_met time_unit input.shape input.dtype input.paths input.fingerprint "
    "input.reading.variable input.reading.time input.reading.dt input.reading.scheme "
    "input.reading.center input.reading.weights parameters.rank parameters.oversampling "
    "parameters.power_iterations parameters.method parameters.seed parameters.dual_omega "
    "parameters.tol parameters.max_rank parameters.accuracy parameters.max_sweeps "
    "parameters.derivative residuals separated unconverged sweeps updates filled input.labels "
    "input.reading.anomalies input.reading.detrend input.reading.standardize input.reading.gaps "
    "input.reading.mask input.reading.max_step input.reading.mask_invalid"
)
KEYS = {
    "svd x.npy new --time 0 --rank 2": f"{RESULT} input.files output skipped seconds",
    "demo --scheduler {scheduler}": f"{RESULT} output skipped seconds",
    "info out": f"{RESULT} kind",
    "info x.npy --time 0": "kind shape dtype chunks bytes",
    "plan x.npy --time 0 --rank 2": "shape dtype workers threads memory_limit panels panel_length "
    "reads_per_sweep fan_in passes.name passes.parts passes.bytes passes.tasks bytes_read tasks "
    "memory scratch tall copy space_for_a_copy notes",
    "verify x.npy out": "re1 max_re1 re2 max_re2 dual_norm quasi_metric passed "
    "residual max_residual residuals",
    "waves out": "time_unit waves.modes waves.period waves.growth waves.variance_fraction "
    "waves.score waves.cosines waves.period_interval waves.p_value waves.travelling_index "
    "waves.steady candidates",
}


@pytest.fixture
def wave():
    t, x = np.ogrid[:100, :40]
    return np.cos(2 * np.pi * (x / 8 - t / 25))


@pytest.mark.parametrize(("name", "released"), SIGNATURES.items(), ids=SIGNATURES)
def test_every_released_call_still_binds(name, released):
    signature = inspect.signature(reduce(getattr, name.split("."), dd))
    in_order, _, named = (part.split() for part in released.partition("*"))
    every = {word.rstrip("="): word.rstrip("=") for word in in_order + named}
    bound = signature.bind(*(word.rstrip("=") for word in in_order))
    assert all(parameter == given for parameter, given in bound.arguments.items())
    assert signature.bind(**every).arguments == every
    signature.bind(**{word: word for word in in_order + named if "=" not in word})
    assert name.partition(".")[0] in dd.__all__


def test_released_objects_keep_their_attributes(wave):
    A = dd.from_timeseries(wave, time=0)
    f = dd.rcdsvd(A, 2)
    objects = [A, f, f.errors, dd.plan(A, 2), dd.relative_errors(A, f), *dd.find_waves(f)]
    for (name, attributes), thing in zip(ATTRIBUTES.items(), objects, strict=True):
        assert isinstance(thing, getattr(dd, name))
        assert not [attribute for attribute in attributes.split() if not hasattr(thing, attribute)]
    assert [len(tuple(thing)) for thing in (f, objects[4], dd.norm(A))] == [3, 2, 2]


@pytest.mark.parametrize(("name", "bases"), EXCEPTIONS.items(), ids=EXCEPTIONS)
def test_released_exceptions_are_caught_as_before(name, bases):
    assert all(issubclass(getattr(dd, name), base) for base in bases)


@pytest.mark.parametrize("name", COMMANDS)
def test_released_commands_keep_their_arguments_flags_and_variables(name):
    parameters = typer.main.get_command(app).commands[name].params
    arguments, flags = (words.split() for words in COMMANDS[name])
    found = [p.metavar for p in parameters if not p.opts[0].startswith("-")]
    assert found[: len(arguments)] == arguments
    variables = {flag: p.envvar for p in parameters for flag in (*p.opts, *p.secondary_opts)}
    for flag in flags:
        word = flag.removeprefix("--").removeprefix("no-")
        assert variables[flag] == "DASKDUAL_" + word.upper().replace("-", "_")
    assert all(p.metavar in arguments for p in parameters if p.required)


def keys(data, prefix=""):
    for item in data if isinstance(data, list) else [data]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield prefix + key
            yield from keys(inner, f"{prefix}{key}.")


@pytest.mark.parametrize(("line", "released"), KEYS.items(), ids=KEYS)
def test_released_json_keeps_its_keys(line, released, wave, cli, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASKDUAL_TINY", "1")  # which spares the demo its 4 GiB
    np.save("x.npy", wave)
    if " out" in line:
        assert cli("svd", "x.npy", "out", "--time", 0, "--rank", 2).code == 0
    outcome = cli(*line.format(scheduler=cluster.scheduler_address).split(), "--json")
    assert not set(released.split()) - set(keys(json.loads(outcome.out)))

"""The one way from an input to a result: identify, lock, check, compute and publish."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from daskdual.decompose.checks import warn_of_convergence, warn_of_rank
from daskdual.decompose.options import Options
from daskdual.decompose.randomized import randomized
from daskdual.dual import is_lazy
from daskdual.errors import InputError, PathNotFoundError
from daskdual.execution.executors import open_executor
from daskdual.execution.placement import Cluster
from daskdual.files.identity import Sight, digest
from daskdual.files.location import Location
from daskdual.jobs.guards import other_options, require_apart, require_shared, require_unchanged
from daskdual.jobs.inputs import Input
from daskdual.passes.scratch import Scratch
from daskdual.planning.plan import Plan
from daskdual.result import DualSVD, Form
from daskdual.stores.checkpoint import Checkpoint
from daskdual.stores.locks import Hold, locked
from daskdual.stores.output import Output
from daskdual.stores.results import open_svd, write_svd

log = logging.getLogger("daskdual")


@dataclass
class Job:
    """A randomized decomposition, whose options are checked before any data is read."""

    input: Input
    form: Form
    options: Options
    space: Location | None = None  # for scratch files; by default beside the output, if any
    checkpoint: bool = False
    cluster: Cluster = field(default_factory=Cluster)

    def __post_init__(self) -> None:
        self.demands = self.options.demands(self.input.outline)
        self.cluster = self.cluster.suited(self.input.outline.standard.nbytes)

    @cached_property
    def sight(self) -> Sight:
        """Of the input's files as the job begins."""
        return self.input.origin.look()

    def plan(self) -> Plan:
        """How it would run: for a tolerance, its largest sketch."""
        A, scratch = self.input.outline, Scratch(self.space) if self.space else None
        if scratch:
            scratch.durable = self.checkpoint
        if (resources := self.cluster.local()) is None:
            with self.cluster.connect(is_lazy(A)), open_executor(is_lazy(A)) as executor:
                resources = executor.resources
        return self.input.plan(self.demands[-1], resources, scratch)

    def stored(self, output: Output) -> DualSVD | None:
        """The result at an output, if this job would only compute it again."""
        require_apart(self.input.origin.files, output, self.space)
        try:
            f = open_svd(output.target.url, storage_options=output.target.options)
        except (InputError, PathNotFoundError):
            return None
        if f._quality.updates:
            return None
        if self.sight.blind:
            log.warning("computing afresh, as a change would not show: %s", self.sight.blind)
            return None
        record = self.input.record(self.sight.fingerprint)
        same = record.items() <= self.input.completed(f.source).items()
        # Format 1 ran two power iterations by default, and its scheduled jobs must not fail.
        excused = "accuracy" not in f.parameters and self.options.power_iterations is None
        if not same or other_options(f, self.form, self.options) or (excused and output.overwrite):
            log.info("%s is of another input or other options", output.target)
            return None
        log.info("%s is up to date: skipping", output.target)
        if excused:
            log.warning("its modes were not made to converge: pass --overwrite to replace it")
        warn_of_rank(f)
        warn_of_convergence(f)
        return f

    def run(self, output: Output | None = None) -> DualSVD:
        """Compute the result, and store it if there is an output."""
        if output:
            require_apart(self.input.origin.files, output, self.space)
        record, lazy = self.input.record(self.sight.fingerprint), self.input.lazy
        record |= self.input.files()
        with self._claimed(output) as scratch:
            if lazy and (local := self.cluster.local()):  # refuse before starting anything
                self.input.plan(self.demands[0], local, scratch)
            with self.cluster.connect(lazy):
                if lazy:
                    require_shared(self.input.origin.files, scratch, output)
                f = randomized(self.input.matrix(scratch), self.form, self.options, scratch)
                require_unchanged(self.input.origin, self.sight)
                f = replace(f, source={**f.source, **record})
                if output:
                    write_svd(f, output)
        warn_of_rank(f)
        warn_of_convergence(f)
        return f

    def _scratch(self, space: Location, name: str | None) -> Scratch:
        if not (name and self.checkpoint):
            (scratch := Scratch(space, name)).close(None)
            return scratch
        source = digest(self.sight.fingerprint, self.input.origin.selection)
        return Checkpoint(space, name, source, digest(self.options), self.sight.blind)

    @contextmanager
    def _claimed(self, output: Output | None) -> Iterator[Scratch | None]:
        """Be the only run at this output or checkpoint, and clear up afterwards."""
        space, name, hold = self.space, None, Hold()
        with ExitStack() as stack:
            if output:
                hold = stack.enter_context(output.claimed())
                # One name for each output, so that the next run finds whatever this one leaves.
                space, name = space or output.work, f"daskdual-{digest(output.target.url)[:12]}"
            elif space and self.checkpoint:
                hold = stack.enter_context(locked(space / "daskdual-lock", space))
                name = "daskdual-checkpoint"
            if space is None:
                yield None
                return
            if not hold.alone:
                log.warning("another run is at work in %s, so this one keeps no checkpoint", space)
                name = None
            scratch = self._scratch(space, name)
            try:
                yield scratch
            except BaseException as failure:
                with suppress(OSError):
                    scratch.close(failure)
                raise
            if output:
                scratch.close(None)
            else:
                scratch.retire()

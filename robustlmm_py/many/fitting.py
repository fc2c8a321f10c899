"""`fit_many`: the same model for every response, in parallel, with a log to resume from."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._parallel import in_parallel
from .._progress import progress_bar
from .._typing import FilePath, TableLike, Unchecked
from ..design.linked import Latent, Related
from ..estimators import require_applicable, with_default_errors
from ..estimators.base import Options
from ..estimators.options import check_options
from ..exceptions import DataError
from ..reading.containers import Table
from ..reading.formulas import caller_namespace
from ..storage.codec import Writer
from ..storage.log import Log
from ..storage.state import correlation_state
from .batches import batch_size
from .outcomes import Outcome, fit_columns
from .responses import Responses, fingerprint
from .results import ManyResults
from .template import Template

_LOG_VERSION = 1
# A task holds about this many rows of responses, so that it lasts a second or so, and at most so many responses.
_ROWS_PER_TASK = 20_000
_RESPONSES_PER_TASK = 50


def fit_many(
    formula: str,
    data: TableLike,
    responses: TableLike | Sequence[str],
    *,
    estimator: str = "adaptive",
    cov_type: str | None = None,
    points: int | None = None,
    judge: str = "wide",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    path: FilePath | None = None,
    **model_arguments: Unchecked,
) -> ManyResults:
    """Fit one model to each of many responses, such as proteins, metabolites or voxels.

    Parameters
    ----------
    formula : str
        As for `mixedlm`, with nothing to the left of ~.
    data : table
        The predictors and groups.
    responses : table or list of str
        A frame that lines up with `data`, with one column for each response; or a list of columns of `data`. Each may
        have its own missing values.
    estimator, cov_type, points, judge : optional
        As for `fit`.
    n_jobs : int
        Processes, through joblib; -1 uses all cores. The numbers do not depend on it.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds.
    path : path, optional
        A file to which finished fits are appended. A later call fits only the responses that it lacks.
    **model_arguments
        The other arguments of `mixedlm`. `weights` may also be a table with a column for each response.

    Returns
    -------
    ManyResults
        The tables. A response that cannot be fitted is listed in `failures`, and the rest go on.

    Examples
    --------
    >>> from robustlmm_py import ctau, datasets
    >>> data = datasets.load("sleepstudy").assign(speed=lambda d: 1000 / d["Reaction"])
    >>> many = ctau.fit_many("~ Days + (Days | Subject)", data, ["Reaction", "speed"], estimator="reml", n_jobs=1)
    >>> many.table.xs("Days", level="term")["estimate"].round(2).to_dict()
    {'Reaction': 10.47, 'speed': -0.11}
    """
    options = check_options(estimator, cov_type=cov_type, points=points, judge=judge)
    table = Table.of(data)
    namespace = caller_namespace(model_arguments.pop("eval_env", 0))
    has_many_weights = np.shape(model_arguments.get("weights", 1))[1:] not in ((), (1,)) or isinstance(
        model_arguments.get("weights"), pd.DataFrame
    )
    weights = model_arguments.pop("weights") if has_many_weights else None
    template = Template(formula, table, model_arguments, namespace)
    if cov_type is None:
        options = with_default_errors(options, template.problem.design)
    if template.kind.family == "gaussian" and not template.kind.is_censored:
        require_applicable(template.problem.design, options)
    columns = Responses(responses, table, weights, template.kind.family in ("binomial", "ordinal"))
    log = (
        None
        if path is None
        else Log(path, "run of fit_many", _description(template, options), _LOG_VERSION, ("residuals", "judge"))
    )
    done: dict[str, Outcome] = log.read(_key_if_unchanged) if log else {}
    if log and "judge" in log.lacks:
        # It was begun before there was a choice, and goes on as it began.
        options = replace(options, judge="model")

    keys = []
    to_fit: dict[str, int] = {}
    for position in range(len(columns.names)):
        try:
            key = columns.key(position)
        except DataError as error:
            key = f"unreadable {position}"
            done[key] = {"key": key, "failure": str(error)}
        keys.append(key)
        if key not in done:
            to_fit.setdefault(key, position)

    with progress_bar(progress, "fitting responses", len(to_fit)) as tick:
        tasks = _tasks(template, options, columns, to_fit)
        # A single task is done before other processes have started.
        few = len(to_fit) <= _task_size(template, options) and n_jobs == -1
        for outcomes in in_parallel(fit_columns, tasks, 1 if few else n_jobs):
            if log:
                log.append(outcome | {"checksum": _checksum(outcome)} for outcome in outcomes)
            done |= {outcome["key"]: outcome for outcome in outcomes}
            tick(steps=len(outcomes))
    return ManyResults(template, options, columns, [done[key] for key in keys])


def _checksum(outcome: Outcome) -> int:
    return zlib.crc32(json.dumps(outcome).encode())


def _key_if_unchanged(logged: Outcome) -> str:
    """Take the checksum off a line of the log, and refuse the line if it was edited."""
    checksum = logged["checksum"]
    del logged["checksum"]
    if checksum != _checksum(logged):
        raise ValueError("A line does not match its checksum.")
    return str(logged["key"])


def _task_size(template: Template, options: Options) -> int:
    if not template.kind.given and (size := batch_size(template.problem, options)):
        return size
    return int(np.clip(_ROWS_PER_TASK // len(template.rows), 1, _RESPONSES_PER_TASK))


def _tasks(
    template: Template, options: Options, columns: Responses, to_fit: dict[str, int]
) -> Iterator[tuple[Any, ...]]:
    keys = list(to_fit)
    size = _task_size(template, options)
    for first in range(0, len(keys), size):
        chosen = keys[first : first + size]
        yield template, options, chosen, [columns.column(to_fit[key]) for key in chosen]


def _description(template: Template, options: Options) -> dict[str, Any]:
    """What must be the same for a log to be resumed. Responses are recognised by their values."""
    problem = template.problem
    structure = problem.structure
    residual = structure.residual
    arrays = [template.rows, problem.exog, problem.groups, structure.loadings(), residual.scale]
    arrays += [term.levels for term in structure.terms] + [term.basis for term in structure.terms]
    arrays += [array for array in (problem.offset, residual.weights) if array is not None]
    if residual.correlation is not None:
        arrays += [residual.correlation.series, residual.correlation.times]
    # What release 0.3.0 did not have is added only where it is used, so that its logs are still recognised.
    added = {
        name: value
        for name, value in template.kind.given.items()
        if name in ("family", "link", "zero_inflation", "boxcox", "held", "hurdle")
    }
    added |= {"points": options.points} if options.points else {}
    added |= {"cov_type": options.cov_type} if options.cov_type != check_options(options.estimator).cov_type else {}
    added |= {"prior": template.prior} if template.prior is not None else {}
    if template.kind.given:
        arrays += template.response_columns()
    for term in structure.terms:
        arrays += [term.nodes, term.relations.values] if isinstance(term, Related) else []
        arrays += [term.points] if isinstance(term, Latent) else []
    writer = Writer()
    residuals = json.dumps(
        writer([structure.occasions, residual.correlation and correlation_state(residual.correlation)])
    )
    return {
        "estimator": options.estimator,
        "judge": options.judge,
        "model": [
            *problem.names.params,
            residual.correlation and residual.correlation.name,
            *([added] if added else []),
        ],
        "predictors": fingerprint(*arrays),
        "residuals": fingerprint(np.array([zlib.crc32(residuals.encode())]), *writer.arrays),
    }

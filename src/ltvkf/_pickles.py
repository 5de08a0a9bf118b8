"""The paths by which pickles name classes and functions. Those paths must last for ever."""

import inspect
import sys
from types import ModuleType

#: Modules that older pickles name, and where their contents are now.
_MOVED = {
    "_kernels": "_core",
    "_kernels.layout": "_core.kalman.records",
    "continuous._assumptions": "continuous._gramians",
    "continuous._estimates": "continuous._filter",
    "diagnostics._innovations": "diagnostics",
    "filtering._estimates": "filtering",
    "filtering._forecast": "_core.run.forecast",
    "filtering._results": "filtering",
    "filtering._step_result": "filtering",
    "identification._lpv_result": "identification",
    "identification._result": "identification",
    "lemmas._traces": "lemmas._norms",
    "lemmas._verdict": "lemmas._order",
    "lyapunov._alarms": "lyapunov",
    "lyapunov._exponents": "lyapunov",
    "lyapunov._gramian": "lyapunov",
    "lyapunov._log": "lyapunov._dynamics",
    "mismatch._moments": "mismatch",
    "mismatch._stationary": "mismatch",
    "model._model": "_core.model.model",
    "plot._covariance": "plot",
    "plot._decay": "plot",
    "plot._modes": "plot",
    "smoothing._fixed_point": "smoothing",
    "smoothing._instability": "smoothing",
    "smoothing._lag_profile": "smoothing",
    "smoothing._stream_results": "smoothing",
    "stability._boundedness": "stability",
    "stability._gramians": "stability",
    "stability._transition": "stability",
    "stability.families._dropouts": "stability",
    "switching._noise": "switching._roots",
    "switching._paths": "switching._checks",
    "switching._polynomial": "switching._newton",
}


def use_public_paths(package: ModuleType) -> None:
    """Have pickles name each export of the package, or of a subpackage, by its public path."""
    exports = [getattr(package, name) for name in package.__all__]
    for export in exports:
        if "._" in getattr(export, "__module__", ""):
            if isinstance(export, type):
                # A class's annotations are looked up in `__module__`, which will lack their names.
                names = vars(package) | vars(sys.modules[export.__module__])
                export.__annotations__ = inspect.get_annotations(
                    export, locals=names, eval_str=True
                )
            export.__module__ = package.__name__
    for export in exports:
        if isinstance(export, ModuleType):
            use_public_paths(export)


def keep_former_paths() -> None:
    """Let `pickle` import the modules that have moved."""
    for former, present in _MOVED.items():
        sys.modules[f"ltvkf.{former}"] = sys.modules[f"ltvkf.{present}"]

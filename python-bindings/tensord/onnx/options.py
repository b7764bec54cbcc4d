"""Look-alikes of ONNX Runtime's options, so that a program need not import it to set them."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from tensord._client import current_client
from tensord.errors import InvalidArgument, NotFound

Providers: TypeAlias = Sequence[str | tuple[str, Mapping[str, Any]]]
ProviderOptions: TypeAlias = Sequence[Mapping[str, Any]]

# By kind of device.
PROVIDERS = {
    "opencl": "OpenCLExecutionProvider",
    "vulkan": "VulkanExecutionProvider",
    "cpu": "CPUExecutionProvider",
}


class GraphOptimizationLevel(enum.IntEnum):
    ORT_DISABLE_ALL = 0
    ORT_ENABLE_BASIC = 1
    ORT_ENABLE_EXTENDED = 2
    ORT_ENABLE_LAYOUT = 3
    ORT_ENABLE_ALL = 99


class ExecutionMode(enum.IntEnum):
    ORT_SEQUENTIAL = 0
    ORT_PARALLEL = 1


class ExecutionOrder(enum.IntEnum):
    DEFAULT = 0
    PRIORITY_BASED = 1
    MEMORY_EFFICIENT = 2


@dataclass
class _Options:
    log_severity_level: int = -1
    log_verbosity_level: int = 0
    logid: str = ""
    _entries: dict[str, str] = field(default_factory=dict, repr=False)

    def _add_entry(self, key: str, value: str) -> None:
        self._entries[key] = value

    def _get_entry(self, key: str) -> str:
        if key not in self._entries:
            raise NotFound(f"the options have no entry {key!r}")
        return self._entries[key]


@dataclass
class SessionOptions(_Options):
    """Only `intra_op_num_threads` has an effect. The rest tune what the server decides itself."""

    intra_op_num_threads: int = 0
    inter_op_num_threads: int = 0
    graph_optimization_level: GraphOptimizationLevel = GraphOptimizationLevel.ORT_ENABLE_ALL
    execution_mode: ExecutionMode = ExecutionMode.ORT_SEQUENTIAL
    execution_order: ExecutionOrder = ExecutionOrder.DEFAULT
    enable_cpu_mem_arena: bool = True
    enable_mem_pattern: bool = True
    enable_mem_reuse: bool = True
    enable_profiling: bool = False
    optimized_model_filepath: str = ""
    profile_file_prefix: str = "onnxruntime_profile_"
    use_deterministic_compute: bool = False
    use_per_session_threads: bool = True

    add_session_config_entry = _Options._add_entry
    get_session_config_entry = _Options._get_entry

    def add_free_dimension_override_by_name(self, name: str, size: int) -> None:
        """Has no effect: the server makes a plan for each shape that it meets."""

    add_free_dimension_override_by_denotation = add_free_dimension_override_by_name


@dataclass
class RunOptions(_Options):
    """Setting `terminate`, from any thread, cancels the runs that were given these options."""

    terminate: bool = False
    only_execute_path_to_fetches: bool = False

    add_run_config_entry = _Options._add_entry
    get_run_config_entry = _Options._get_entry


def device_of(providers: Providers | None, options: ProviderOptions | None) -> str:
    """The device of the first provider that stands for a GPU of ours, else "auto"."""
    if isinstance(providers, str):
        providers = [providers]
    if providers is None:
        return "auto"
    if options is not None and len(options) != len(providers):
        raise InvalidArgument("providers and provider_options must have the same length")
    for place, provider in enumerate(providers):
        match provider:
            case str(name):
                settings = options[place] if options else {}
            case (str(name), Mapping() as settings):
                pass
            case _:
                raise InvalidArgument(f"a provider is a name or a (name, dict), not {provider!r}")
        for kind in ("opencl", "vulkan"):
            if name == PROVIDERS[kind]:
                return f"{kind}:{settings.get('device_id', 0)}"
    return "auto"


def get_available_providers() -> list[str]:
    """Passing these on as `providers` must not choose a GPU driver that runs on the CPU."""
    kinds = {device.kind for device in current_client().devices() if not device.software}
    return [name for kind, name in PROVIDERS.items() if kind in kinds or kind == "cpu"]


def get_device() -> str:
    return "GPU" if len(get_available_providers()) > 1 else "CPU"


def disable_telemetry_events() -> None:
    """There are none."""


def set_default_logger_severity(level: int) -> None:
    """Sessions log nothing."""


set_default_logger_verbosity = set_default_logger_severity

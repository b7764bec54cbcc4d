"""A model on a server, with the methods of ONNX Runtime's InferenceSession."""

from __future__ import annotations

import concurrent.futures
import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tensord._callable import device_id
from tensord._client import Client, Device, client_with_threads
from tensord._module import Function
from tensord._report import Report
from tensord.errors import Cancelled, InvalidArgument, NotFound
from tensord.onnx import cache
from tensord.onnx.binding import IOBinding, OrtValue, as_ort_value
from tensord.onnx.interface import Interface, ModelMetadata, NodeArg, Port
from tensord.onnx.options import (
    PROVIDERS,
    ProviderOptions,
    Providers,
    RunOptions,
    SessionOptions,
    device_of,
)

_OUR_POSITIONS = ("device", "strict", "client")
_ORT_POSITIONS = ("sess_options", "providers", "provider_options")
_ORT_HINTS = ("disabled_optimizers", "enable_fallback", "read_config_from_model")
_MOST_VARIANTS = 4  # modules kept loaded for different sets of overridden initializers
_TERMINATE_SECONDS = 0.02  # between looks at RunOptions.terminate


class _Loaded(NamedTuple):
    main: Function
    inputs: list[Port]


def _load(client: Client, imported: cache.Imported) -> _Loaded:
    return _Loaded(client.load(imported.module)["main"], imported.interface.inputs)


def _load_variant(client: Client, model: cache.Model, overridden: frozenset[str]) -> _Loaded:
    return _load(client, cache.load(model, overridden))


def _check_not_terminated(options: RunOptions | None) -> None:
    if options is not None and options.terminate:
        raise Cancelled("the run's options have terminate set")


class InferenceSession:
    """Runs an ONNX model, given as a path, bytes or a ModelProto. Threads may share a session.

    After the model come either `device`, `strict` and `client`, or ONNX Runtime's `sess_options`,
    `providers` and `provider_options`. All six may be given by name.
    """

    _cached = True

    def __init__(self, path_or_bytes: cache.Source, *args: Any, **kwargs: Any) -> None:
        ours = args and isinstance(args[0], str | Device)
        positions = _OUR_POSITIONS if ours else _ORT_POSITIONS
        if len(args) > len(positions):
            raise InvalidArgument(f"InferenceSession takes a model, then {', '.join(positions)}")
        named = dict(zip(positions, args, strict=False))
        for name, value in kwargs.items():
            if name in named:
                raise InvalidArgument(f"InferenceSession got {name!r} twice")
            if name in (*_OUR_POSITIONS, *_ORT_POSITIONS):
                named[name] = value
            elif name not in _ORT_HINTS:
                raise InvalidArgument(f"InferenceSession has no argument {name!r}")
        self._open(cache.Model.of(path_or_bytes), **named)

    def _open(
        self,
        model: cache.Model,
        device: str | Device | None = "auto",
        strict: bool = False,
        client: Client | None = None,
        sess_options: SessionOptions | None = None,
        providers: Providers | None = None,
        provider_options: ProviderOptions | None = None,
    ) -> None:
        self._options = SessionOptions() if sess_options is None else sess_options
        if not hasattr(self._options, "intra_op_num_threads"):
            raise InvalidArgument(f"sess_options must be SessionOptions, not {sess_options!r}")
        imported = cache.load(model, cached=self._cached)
        self._interface: Interface = imported.interface
        self._client = client or client_with_threads(self._options.intra_op_num_threads)
        self._strict = strict
        self._named_device = device_id(device) or "auto"
        self._loaded = _load(self._client, imported)
        self.set_providers(providers, provider_options)

        self._input_names = {port.name for port in self._interface.inputs}
        self._overridable = {port.name for port in self._interface.overridable}
        self._output_places = {port.name: n for n, port in enumerate(self._interface.outputs)}
        # The file may be gone by the time that an initializer is overridden.
        kept = model._replace(content=model.read() if self._overridable else b"")
        self._variant = functools.lru_cache(_MOST_VARIANTS)(
            functools.partial(_load_variant, self._client, kept)
        )

    @property
    def client(self) -> Client:
        return self._client

    @property
    def device(self) -> str:
        return self._device

    def get_inputs(self) -> list[NodeArg]:
        return [port.describe() for port in self._interface.inputs]

    def get_outputs(self) -> list[NodeArg]:
        return [port.describe() for port in self._interface.outputs]

    def get_overridable_initializers(self) -> list[NodeArg]:
        return [port.describe() for port in self._interface.overridable]

    def get_modelmeta(self) -> ModelMetadata:
        return copy.deepcopy(self._interface.metadata)

    def get_session_options(self) -> SessionOptions:
        return self._options

    def get_providers(self) -> list[str]:
        return list(self.get_provider_options())

    def get_provider_options(self) -> dict[str, dict[str, str]]:
        kind, _, number = self._device.partition(":")
        gpu = {} if kind in ("auto", "cpu") else {PROVIDERS[kind]: {"device_id": number or "0"}}
        return {**gpu, PROVIDERS["cpu"]: {}}

    def set_providers(
        self, providers: Providers | None = None, provider_options: ProviderOptions | None = None
    ) -> None:
        """Chooses the device, unless the session was given one by name."""
        provided = device_of(providers, provider_options)
        device = provided if self._named_device == "auto" else self._named_device
        if device not in ("auto", "cpu"):
            known = [each.id for each in self._client.devices()]
            if device not in known and f"{device}:0" not in known:
                raise NotFound(f"there is no device {device!r}; there are {', '.join(known)}")
        self._device = device
        self._loaded = self._placed(self._loaded)

    def disable_fallback(self) -> None:
        """A failed run is never repeated elsewhere. `strict` decides where its steps may go."""

    enable_fallback = disable_fallback

    def end_profiling(self) -> str:
        """No profile is written, so there is no file to name. See `explain`."""
        return ""

    def run(
        self,
        output_names: Sequence[str] | None,
        input_feed: Mapping[str, Any],
        run_options: RunOptions | None = None,
    ) -> list[Any]:
        """The named outputs in that order, or all of them for None or an empty list."""
        places = self._places(output_names)
        main, arguments = self._bind(input_feed)
        if run_options is None:
            return self._select(places, main(*arguments))
        _check_not_terminated(run_options)
        future = main.submit(*arguments)
        try:
            while not concurrent.futures.wait([future], _TERMINATE_SECONDS).done:
                _check_not_terminated(run_options)
        finally:
            future.cancel()
        return self._select(places, future.result())

    def run_async(
        self,
        output_names: Sequence[str] | None,
        input_feed: Mapping[str, Any],
        callback: Callable[[list[Any], Any, str], object],
        user_data: object,
        run_options: RunOptions | None = None,
    ) -> None:
        """Starts a run, which ends in `callback(outputs, user_data, "" or the error's message)`."""
        places = self._places(output_names)
        main, arguments = self._bind(input_feed)
        _check_not_terminated(run_options)

        def finish(future: concurrent.futures.Future[Any]) -> None:
            if error := future.exception():
                callback([], user_data, str(error))
            else:
                callback(self._select(places, future.result()), user_data, "")

        main.submit(*arguments).add_done_callback(finish)

    def run_with_ort_values(
        self,
        output_names: Sequence[str] | None,
        input_dict_ort_values: Mapping[str, Any],
        run_options: RunOptions | None = None,
    ) -> list[OrtValue]:
        results = self.run(output_names, input_dict_ort_values, run_options)
        names = output_names or [port.name for port in self._interface.outputs]
        return list(map(as_ort_value, names, results))

    def io_binding(self) -> IOBinding:
        return IOBinding(self)

    def run_with_iobinding(
        self, iobinding: IOBinding, run_options: RunOptions | None = None
    ) -> None:
        wanted = iobinding._wanted()
        iobinding._deliver(self.run_with_ort_values(wanted, iobinding._feed, run_options))

    def explain(self, input_feed: Mapping[str, Any]) -> Report:
        """Makes a run, and reports each step's device, reason and time."""
        main, arguments = self._bind(input_feed)
        return main.explain(*arguments)

    def _placed(self, loaded: _Loaded) -> _Loaded:
        return loaded._replace(main=loaded.main.options(device=self._device, strict=self._strict))

    def _places(self, names: Sequence[str] | None) -> Sequence[int]:
        if isinstance(names, str):
            raise InvalidArgument(f"output_names is a list of names or None, such as [{names!r}]")
        try:
            places = [self._output_places[name] for name in (() if names is None else names)]
        except KeyError as error:
            known = list(self._output_places)
            raise InvalidArgument(f"invalid output name {error}; the model has {known}") from None
        return places or range(len(self._interface.outputs))

    def _bind(self, feed: Mapping[str, Any]) -> tuple[Function, list[object]]:
        if not isinstance(feed, Mapping):
            raise InvalidArgument(f"input_feed maps names to values; got a {type(feed).__name__}")
        loaded = self._loaded
        if feed.keys() != self._input_names:
            if missing := [p.name for p in loaded.inputs if p.name not in feed and not p.optional]:
                raise InvalidArgument(
                    f"the required inputs {missing} are missing from the feed, which has {[*feed]}"
                )
            extra = frozenset(feed.keys() - self._input_names)
            if unknown := [name for name in feed if name in extra - self._overridable]:
                known = [port.name for port in loaded.inputs]
                raise InvalidArgument(f"invalid input name {unknown[0]!r}; the model has {known}")
            if extra:
                loaded = self._placed(self._variant(extra))
        return loaded.main, [port.to_argument(feed.get(port.name)) for port in loaded.inputs]

    def _select(self, places: Sequence[int], results: Any) -> list[Any]:
        ports = self._interface.outputs
        results = (results,) if len(ports) == 1 else results
        return [ports[place].from_result(results[place]) for place in places]

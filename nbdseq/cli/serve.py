"""Serve a volume over NBD, and print how to attach to it. SIGTERM or Ctrl-C syncs and stops."""

import argparse
import asyncio
import copy
import gc
import logging
import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import uvloop

from ftl.core.errors import VolumeError
from ftl.core.runtime import ThreadRuntime
from ftl.core.units import BLOCK_BYTES, format_size
from ftl.devices.file import FileDevice
from ftl.devices.s3.settings import FETCHES_AHEAD, Location
from ftl.volume.directory import VolumeDirectory
from ftl.volume.opening import OpenVolume
from ftl.volume.outlook import shortfall
from ftl.volume.shedding import Shedder
from ftl.volume.warming import Warmer
from nbdseq.backup.agent import Agent
from nbdseq.cli import (
    agreement,
    cache_options,
    create,
    demotion,
    listening,
    provisions,
    s3_options,
    shape,
    systemd,
    tuning,
)
from nbdseq.cli import arguments as types
from nbdseq.cli.endpoints import Endpoints
from nbdseq.cli.heartbeat import Heartbeat
from nbdseq.control.desk import Desk
from nbdseq.control.job import Operation
from nbdseq.control.operations import OPERATIONS
from nbdseq.host import flusher
from nbdseq.host.contents import is_blank
from nbdseq.host.reporter import Reporter
from nbdseq.monitor import channel
from nbdseq.monitor.facts import Observer
from nbdseq.monitor.http import HttpServer, Response
from nbdseq.monitor.site import Site
from nbdseq.monitor.stand_in import StandIn
from nbdseq.routine.routine import Routine
from nbdseq.server import Server
from nbdseq.status.watch import Watch

log = logging.getLogger(__name__)

HELP = "serve a volume over NBD"
#: The options that change a volume that exists.
_REMEMBERED = re.compile("(drop_)?cache|compression")
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
#: These would kill the process. One that it was started to ignore, as by nohup, stays ignored.
_OTHER_STOP_SIGNALS = (
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGPWR,
    signal.SIGXCPU,
)
#: To object storage, besides those of reads and uploads: for the root, listing and deleting.
_OTHER_S3_CONNECTIONS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    types.add_volume(parser)
    parser.add_argument(
        "--size", type=types.size, help="create the volume with this size if it is missing"
    )
    create.add_data(parser)
    create.add_compression(parser)
    parser.add_argument("--read-only", action="store_true", help="refuse writes")
    parser.add_argument(
        "--record", type=Path, metavar="FILE", help="record the requests as a trace, for replay"
    )
    listening.add_arguments(parser)
    tuning.add_arguments(parser)
    shape.add_arguments(parser, "the shape of a volume that --size creates")
    cache_options.add_arguments(parser, can_drop=True)
    s3_options.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    signals = _StopSignals()
    # Under a mount on this host, our own writes must not wait for that mount's writeback.
    flusher.declare()
    provisions.allow_locking()
    provisions.share_one_heap()
    options = tuning.options(arguments, read_only=arguments.read_only)
    s3 = s3_options.settings(arguments)
    with closing(Endpoints(arguments)) as endpoints, Reporter(arguments.volume) as reporter:
        if endpoints.activated:
            # A client that has started the server may be writing the volume's bytes there.
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        reporter.created = _create_or_compare(arguments, endpoints)
        runtime = ThreadRuntime()
        with demotion.opening(arguments, endpoints, wanted=reporter.started_by_keeper):
            volume = OpenVolume(arguments.volume, runtime, options, s3)
        try:
            with reporter.closing(volume):
                agreement.check_flash(arguments, volume)
                agreement.note_size(arguments, volume.manifest.geometry)
                if not (reporter.created or arguments.read_only):
                    _warn_of_shortfall(volume.directory)
                uvloop.run(_serve(volume, runtime, endpoints, reporter, s3.uploads, signals))
        except (OSError, VolumeError):
            # A device that has been taken over refuses the last flush, and that is not the news.
            if not volume.device.revoked:
                raise
    if volume.device.revoked:
        raise VolumeError(volume.device.revoked)
    return 0


class _StopSignals:
    def __init__(self) -> None:
        self.have_come = False
        self.on_signal: Callable[[], object] | None = None
        others = [n for n in _OTHER_STOP_SIGNALS if signal.getsignal(n) != signal.SIG_IGN]
        for number in (*_STOP_SIGNALS, *others):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        self.have_come = True
        if self.on_signal:
            self.on_signal()


def _create_or_compare(arguments: argparse.Namespace, endpoints: Endpoints) -> bool:
    """Returns whether it has created the volume."""
    directory = VolumeDirectory(path := arguments.volume)
    if directory.manifest_path.exists():
        agreement.check_manifest(arguments, directory)
        if any(value for name, value in vars(arguments).items() if _REMEMBERED.match(name)):
            # A start that fails for want of a port must leave the volume as it was.
            endpoints.claim_outside(path)
        cache_options.apply(arguments)
    elif create.has_size(arguments):
        endpoints.claim_outside(path)
        create.create(arguments, force=False)
        return True
    elif not path.exists() or (path.is_dir() and not os.listdir(path)):
        raise VolumeError(f"there is no volume at {path}; add --size to create one")
    return False


def _warn_of_shortfall(directory: VolumeDirectory) -> None:
    """The volume may have been copied to a card that is too small for it."""
    if lack := shortfall(directory):
        log.warning("%s", types.printable(str(lack)))


def _provide(volume: OpenVolume, runtime: ThreadRuntime, uploads: int) -> provisions.Places:
    remote = Location.parse(volume.manifest.data) is not None
    provisions.load_code()
    provisions.lock_code()
    provisions.start_threads(runtime, remote=remote, cached=volume.cache is not None)
    if remote:
        provisions.keep_segment_buffers()
    s3_connections = runtime.READ_THREADS + FETCHES_AHEAD + uploads + _OTHER_S3_CONNECTIONS
    return provisions.share_descriptors(s3_connections if remote else 0)


async def _serve(
    volume: OpenVolume,
    runtime: ThreadRuntime,
    endpoints: Endpoints,
    reporter: Reporter,
    uploads: int,
    signals: _StopSignals,
) -> None:
    loop, engine, name = asyncio.get_running_loop(), volume.engine, volume.directory.name
    async with AsyncExitStack() as running:
        loop.add_reader(runtime.fileno(), runtime.poll)
        running.callback(loop.remove_reader, runtime.fileno())
        listener = endpoints.claim()
        # Before the volume's last sync, during which nobody would answer on these sockets.
        running.callback(endpoints.close)
        private = running.enter_context(channel.listening(volume.directory.path))
        places = _provide(volume, runtime, uploads)
        limits = provisions.limits(places.nbd)
        server = Server(engine, name, listener, endpoints.tls_context, limits, endpoints.recorder)
        desk = Desk(volume, server, OPERATIONS)
        backups = Agent(volume)
        background = reporter.started_by_keeper
        observer = Observer(volume, server, desk.figures, background, backups.facts)
        watch = Watch(volume, observer, reporter.has_keeper)
        site = Site(observer, watch.summary)
        heartbeat = _heartbeat(volume, server, desk, reporter, watch.tick)
        await running.enter_async_context(watch.running())
        await server.start()
        running.push_async_callback(server.stop)
        endpoints.keep_record()
        backups.start()
        running.push_async_callback(backups.stop)
        running.push_async_callback(desk.stop)
        routine = Routine(volume, partial(_perform, desk, heartbeat), watch.verdict)
        routine.start()
        running.push_async_callback(routine.stop)

        def take(head: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
            if taken := desk.take(head, reader, writer):
                heartbeat.rouse()
            return taken or backups.take(head, reader, writer)

        def respond_to_owner(path: str) -> Response:
            reporter.look_for_keeper()
            return site.respond(path)

        stand_in = StandIn(runtime, site.respond)
        public = endpoints.metrics and endpoints.metrics.socket
        for listening_socket, http in (
            (private, HttpServer(respond_to_owner, places.http, take, rests=False)),
            (public, HttpServer(site.respond, places.http)),
        ):
            if listening_socket:
                await http.start(listening_socket)
                running.push_async_callback(http.stop)
                stand_in.add(listening_socket, http)
        running.enter_context(stand_in.on_duty())
        # The collector need never look at what start-up made.
        gc.freeze()
        advise = not (reporter.started_by_keeper or endpoints.activated)
        _announce(volume, server, endpoints, advise=advise)
        running.enter_context(reporter.serving(volume, server))
        signals.on_signal = partial(loop.call_soon_threadsafe, heartbeat.wake)
        running.callback(setattr, signals, "on_signal", None)
        await heartbeat.run(lambda: not (signals.have_come or volume.device.revoked))
        systemd.notify("STOPPING=1")


async def _perform(
    desk: Desk, heartbeat: Heartbeat, operation: Operation, arguments: dict[str, Any]
) -> Any:
    heartbeat.rouse()
    return await desk.perform(operation, arguments)


def _heartbeat(
    volume: OpenVolume, server: Server, desk: Desk, reporter: Reporter, *others: Callable[[], None]
) -> Heartbeat:
    engine, stats = volume.engine, server.stats
    warmer = Warmer(volume.directory.map_path, engine.runtime)
    ticks = [engine.tick, reporter.tick, desk.tick, warmer.tick, *others]
    if isinstance(volume.device, FileDevice):
        ticks.append(Shedder(volume.device, engine.runtime).tick)

    def tick() -> None:
        for each in ticks:
            each()

    def activity() -> object:
        # A full disk is tried again at each tick.
        if desk.is_busy or warmer.is_busy or stats.in_flight_bytes or engine.gauges()["full"]:
            return None
        return sum(each.requests for each in stats.commands.values()), copy.copy(engine.counters)

    heartbeat: Heartbeat = Heartbeat(
        tick, activity, lambda: server.before_next_request(heartbeat.rouse)
    )
    return heartbeat


def _announce(volume: OpenVolume, server: Server, endpoints: Endpoints, *, advise: bool) -> None:
    engine = volume.engine
    lines = [f"Serving {format_size(engine.size_bytes)} at {server.uri}"]
    if metrics := endpoints.metrics:
        lines.append(f"Status page and /metrics at {listening.http_url(metrics.address)}")
    if advise:
        sector_bytes = volume.superblocks.current.sector_bytes
        lines.append(
            listening.attach_instructions(
                server.address,
                volume.directory.name,
                endpoints.tls,
                read_only=engine.read_only,
                large_sectors=sector_bytes == BLOCK_BYTES if sector_bytes else is_blank(engine),
            )
        )
    print(*lines, sep="\n", flush=True)
    systemd.notify("READY=1", f"STATUS={lines[0]}")

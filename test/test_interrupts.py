"""Ctrl-C at the worst moments: where a kernel calls back into Python, and in a finaliser."""

import signal
import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest

from opcm_ros import Events
from opcm_ros.cli import options
from opcm_ros.cli.main import main
from opcm_ros.cli.signals import Interrupted, interruptible
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.messages.packets import PacketDecoder


@contextmanager
def watching(package, on_call):
    """A signal's handler runs as a Python function starts, and so does `on_call`."""

    def profile(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith(package):
            on_call(frame.f_back)

    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)


def moments(work, package="numba.", most=10):
    """The numbers of the calls into a package that `work` makes: the first few from each line."""
    lines, seen = [], Counter()
    with watching(package, lambda caller: lines.append((caller.f_code, caller.f_lineno))):
        work()
    for number, line in enumerate(lines):
        seen[line] += 1
        if seen[line] <= most:
            yield number


def interrupt(work, moment, handler, package="numba."):
    calls = count()
    with watching(package, lambda _: next(calls) == moment and handler(signal.SIGINT, None)):
        return work()


@pytest.mark.parametrize(
    ("handler", "kind"),
    [(signal.default_int_handler, KeyboardInterrupt), (lambda *_: sys.exit(), SystemExit)],
)
def test_a_pipeline_raises_the_interrupt_and_can_run_again(flight, pipeline, handler, kind):
    items, solver = list(flight()), pipeline()

    def work():
        return [result.flow for result in islice(solver.run(items), 2)]

    before, tried = work(), list(moments(work, "opcm_ros.stream.span", most=2))
    assert not list(moments(work)), "a kernel returns an array, or is compiled in mid-stream"
    assert len(tried) > 3
    for moment in tried:
        with pytest.raises(kind):
            interrupt(work, moment, handler, "opcm_ros.stream.span")
    assert np.array_equal(work(), before)


@pytest.mark.parametrize("encoding", ["libcaer", "libcaer_cmp", "evt3", "mono"])
def test_a_decoder_never_calls_back_into_python(encoding):
    raw = PacketEncoder(346, 260, encoding).encode(Events([1000], [2], [3], [True]))
    assert len(PacketDecoder().decode(raw)) == 1  # Numba looks each new type up once.
    assert not list(moments(lambda: PacketDecoder().decode(raw)))


def test_scoring_stops_quietly(shared, capsys):
    def work():
        return main(["eval", str(shared / "cases/real-mvsec")])

    assert work() == 0  # Now all is compiled.
    for moment in list(moments(work))[-2:]:  # In the scorer's own kernel.
        capsys.readouterr()
        assert interrupt(work, moment, lambda number, _: signal.raise_signal(number)) == 130
        assert not capsys.readouterr().out


def signal_in_a_finaliser(number):
    weakref.finalize(set(), signal.raise_signal, number)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("command", ["flow", "convert", "info"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_dropped_at_start_up_still_stops(shared, tmp_path, monkeypatch, command, number):
    monkeypatch.setattr(options, "say", lambda _: signal_in_a_finaliser(number))
    out = [] if command == "info" else ["--out", str(tmp_path / "out")]
    assert main([command, str(shared / "cases/real-mvsec"), *out]) == 128 + number
    assert not list(tmp_path.iterdir())


def test_a_second_signal_follows_up_a_dropped_one_and_a_third_spares_the_clean_up():
    done = []

    def work():
        try:
            signal_in_a_finaliser(signal.SIGINT)
            done.append("went on")
            signal.raise_signal(signal.SIGINT)
            done.append("went too far")
        finally:
            signal.raise_signal(signal.SIGINT)
            done.append("cleaned up")

    with pytest.raises(Interrupted), interruptible():
        work()
    assert done == ["went on", "cleaned up"]


def test_a_bag_that_was_about_to_be_replaced_is_kept(shared, tmp_path, monkeypatch):
    (bag := tmp_path / "bag").mkdir()
    (bag / "metadata.yaml").write_text("precious")
    rename = Path.rename

    def rename_and_signal(path, target):
        rename(path, target)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Path, "rename", rename_and_signal)
    arguments = [str(shared / "cases/real-mvsec"), "--out", str(bag), "--overwrite"]
    assert main(["convert", *arguments]) == 128 + signal.SIGTERM
    assert [file.read_text() for file in bag.iterdir()] == ["precious"]

"""Our source against the real SDK, whose HAL reads RAW files through the calls that a camera takes."""

import itertools

import fake_hal
import numpy as np
import pytest
from live_streams import periods, phase_step, write_raw

from esl_jax import EslError
from esl_jax.device import doctor
from esl_jax.device.live.loop import Scanner
from esl_jax.device.sources.metavision import read_raw_file
from esl_jax.device.sources.opening import open_source
from esl_jax.events import Events, Triggers
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

hal = pytest.importorskip("metavision_hal", reason="the Metavision SDK (OpenEB) is not on this Python's path")


def through_sdk(path):
    with open_source(path, driver="metavision", speed=0) as source:
        return (source.width, source.height), *joined(list(source.chunks()))


def joined(chunks):
    return Events.concatenate([c.events for c in chunks]), Triggers.concatenate([c.triggers for c in chunks])


@pytest.mark.parametrize(
    ("name", "size", "expected"),
    [
        ("gen3_evt2", (640, 480), (539481, 367855, 1317888, 1367888, 171811022, 110162026, 0)),
        ("gen4_evt3", (1280, 720), (219596, 115532, 11718656, 11727457, 159113225, 85638051, 0)),
        ("evt3_triggers", (640, 480), (343474, 125183, 7139845, 9218023, 116731888, 80879209, 4157)),
    ],
)
def test_real_recordings(data, name, size, expected):
    found_size, events, triggers = through_sdk(data / "events" / f"{name}.raw")
    sums = events.x.sum(), events.y.sum()
    assert found_size == size
    assert (len(events), events.on.sum(), events.t_us[0], events.t_us[-1], *sums, len(triggers)) == expected


@pytest.mark.parametrize("encoding", ["evt2", "evt21", "evt3"])
def test_the_sdk_reads_what_we_write(tmp_path, encoding):
    chunks = list(itertools.islice(periods(), 3))
    with RawWriter(tmp_path / "é a.raw", 320, 240, encoding) as writer:
        for chunk in chunks:
            writer.write(chunk)
    size, events, triggers = through_sdk(tmp_path / "é a.raw")
    assert size == (320, 240) and len(list(tmp_path.iterdir())) == 1
    np.testing.assert_equal(vars(triggers), vars(joined(chunks)[1]))
    ours, theirs = (e[np.lexsort((e.on, e.x, e.y, e.t_us))] for e in (joined(chunks)[0], events))
    np.testing.assert_equal(vars(theirs), vars(ours))


def test_the_loop_gives_the_same_scans_through_the_sdk(tmp_path):
    def scans(driver):
        with open_source(path, driver=driver, speed=0) as source:
            return [scan.depth for scan in Scanner(source, phase_step())]

    path = write_raw(tmp_path / "a.raw", 10)
    ours = scans(None)
    assert len(ours) == 10
    np.testing.assert_allclose(scans("metavision"), ours, atol=1e-4)


@pytest.mark.parametrize("name", ["gen3_evt2", "gen4_evt3", "evt3_triggers"])
def test_the_words_that_the_sdk_logs_decode_to_its_own_events(data, name):
    path = data / "events" / f"{name}.raw"
    events, triggers = joined(list(read_raw_file(path, words=True)[0]))
    np.testing.assert_equal([vars(events), vars(triggers)], list(map(vars, through_sdk(path)[1:])))


def test_a_file_that_is_not_raw(tmp_path):
    (tmp_path / "a.raw").write_text("hello")
    with pytest.raises(EslError, match="SDK cannot open"):
        through_sdk(tmp_path / "a.raw")


def test_the_doctor_finds_the_sdk_and_its_plugins_sound():
    assert [finding.state for finding in doctor._sdk()] == ["ok", "ok"]


def test_the_stand_in_has_the_sdks_names():
    fakes = [item for item in vars(fake_hal).values() if getattr(item, "__module__", "") == "fake_hal"]
    fakes = [item for item in fakes if isinstance(item, type)]
    assert len(fakes) == 9
    for fake in fakes:
        for name, member in vars(fake).items():
            if not name.startswith("_"):
                real = getattr(getattr(hal, fake.__name__), name)
                for argument in (
                    member.__code__.co_varnames[1 : member.__code__.co_argcount]
                    if hasattr(member, "__code__")
                    else ()
                ):
                    assert f"{argument}: " in real.__doc__
    for module in (
        hal.I_AntiFlickerModule,
        hal.I_EventTrailFilterModule,
        hal.I_EventRateActivityFilterModule,
    ):
        assert ": bool)" in module.enable.__doc__
    assert hal.I_ROI.Window(1, 2, 3, 4).width == 3
    assert hal.I_ROI.Mode.ROI.name + hal.I_TriggerIn.Channel.MAIN.name == "ROIMAIN"
    assert "-> bool" in hal.I_ROI.set_window.__doc__ and "-> bool" in hal.I_ROI.enable.__doc__
    assert hasattr(hal.I_HW_Identification, "get_sensor_info")
